"""Who spoke when in a separation by directions: the recording's turns, each with the output that holds it."""

from collections.abc import Iterable, Iterator

import numpy as np
from torch import Tensor

from torchgiva.dataset.planning import Job
from torchgiva.dataset.running.on_device import Processor
from torchgiva.dataset.running.transcripts import SpanEnergies
from torchgiva.errors import InputError, collected_warnings, warn
from torchgiva.meeting.pipeline import Pipeline
from torchgiva.meeting.separator_spec import SeparatorSpec
from torchgiva.recorders.timeline import Sound

_LEAST_SHARE = (
    0.1  # of the microphones' energy in a speaker's turns: with less on every output, they were not separated
)


class HeardTurns:
    """Listens to an item's outputs as they are written."""

    def __init__(self, job: Job, processor: Processor) -> None:
        recording, read, pools = job.recording, job.recording.read, processor.pools
        first, length, rate = recording.kept.start, recording.kept.stop - recording.kept.start, recording.sample_rate
        lengths = [length] * len(recording.channels)
        sound = Sound(lambda a, b, wanted: read(first + a, first + b, wanted), lengths, rate, is_excerpt=True)
        try:
            with collected_warnings():  # the directions have said how many there are
                self.turns: list[tuple[str, float, float]] = Pipeline(sound, SeparatorSpec(), pools).run().listed
        except InputError as error:
            self.turns = []
            warn("no turns", f"no turns are exported, since {error}")
        self.energies = SpanEnergies(recording, [(start, end) for _, start, end in self.turns])

    def listen(self, pieces: Iterable[Tensor]) -> Iterator[Tensor]:
        return self.energies.listen(pieces)

    def by_output(self) -> list[tuple[int, float, float]]:
        found = []
        for speaker in dict.fromkeys(name for name, _, _ in self.turns):
            own = [index for index, turn in enumerate(self.turns) if turn[0] == speaker]
            outputs = np.sum([self.energies.of_outputs[index] for index in own], 0)
            if outputs.max() > _LEAST_SHARE * sum(map(self.energies.of_microphones, own)):
                found += [(int(outputs.argmax()), *self.turns[index][1:]) for index in own]
        return found
