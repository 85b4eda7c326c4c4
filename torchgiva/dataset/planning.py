"""Checking items against their files, and grouping them into batches."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from torchgiva.blocks import STATIC_BLOCK_SECONDS
from torchgiva.dataset.reading.item import Item
from torchgiva.errors import Doubt, InputError
from torchgiva.io.output import distinct_file_names, talker_path
from torchgiva.io.recording import Recording
from torchgiva.io.turns import Turn
from torchgiva.io.values import Wiring
from torchgiva.meeting.files import rest_path
from torchgiva.meeting.turns import require_limits
from torchgiva.settings import AUTO, FOLLOWED
from torchgiva.spatial.locate import MAX_LOCATED
from torchgiva.spatial.track import Track

_WINDOW = 512  # items sorted at a time
_BYTES_PER_SAMPLE = 128  # working memory per input sample: eight times a spectrogram at 75% overlap
_MOST_PADDING = 1.2


@dataclass(frozen=True)
class Job:
    """An item whose headers have been read."""

    item: Item
    recording: Recording
    in_blocks: bool  # and so on its own
    number: int = 0  # of its row
    key: str = ""  # changes when the row or its files do

    @property
    def group(self) -> tuple[Any, ...]:
        """Equal for jobs that one call of one separator can serve."""
        item = self.item
        directions = len(item.doa) if isinstance(item.doa, tuple) else item.doa == AUTO and AUTO
        return item.mics, self.recording.sample_rate, item.sources, directions, item.doa_std is None

    def turn_paths(self, output: Path, turns: Sequence[Turn]) -> list[Path]:
        return [output / self.item.id / f"{name}.wav" for name in distinct_file_names([str(turn.id) for turn in turns])]

    def possible_outputs(self, output: Path) -> Iterable[Path]:
        if self.item.is_meeting:
            return [*self.turn_paths(output, self.item.turns or ()), rest_path(output, self.item.id)]
        count = max(
            len(self.recording.channels), count_directions(self.item), MAX_LOCATED * isinstance(self.item.doa, str)
        )
        return (talker_path(output, self.item.id, talker) for talker in range(count))


def count_directions(item: Item) -> int:
    if isinstance(item.doa, Track):
        return len(item.doa.azimuth[0])
    return len(item.doa) if isinstance(item.doa, tuple) else (item.sources or 0) if item.doa in (AUTO, FOLLOWED) else 0


def plan_job(item: Item, block_seconds: float | None, context: float = 0, number: int = 0, key: str = "") -> Job:
    is_meeting, is_counted = item.is_meeting, item.doa == FOLLOWED or (item.doa == AUTO and not item.sources)
    if item.mics is None and not is_meeting:
        raise InputError("no array is given for the directions: pass --mics, give the row a 'mics', or leave them out")
    if item.turns is not None and item.sources:
        raise InputError("the turns decide how many outputs there are: leave --sources out")
    for name, values in (("elevation", item.elevation), ("doa_std", item.doa_std)):
        if values is not None and (item.doa is None or len(values) not in (1, count_directions(item))):
            raise InputError(f"{name} has {len(values)} values: give one, or one for each direction in doa")
    require_limits([(turn.speaker, turn.start, turn.end) for turn in item.turns or ()])
    span, wiring = (item.offset, item.duration), Wiring(item.wiring, item.device_channels)
    recording = Recording(
        item.audio,
        item.channels,
        *span,
        context=context * (not is_meeting),
        wiring=wiring,
        is_ragged=is_meeting,
        is_joined=bool(item.is_joined),
    )
    if bad := item.bad_turns:
        skipped = f"skipped {len(bad)} line{'s' * (len(bad) > 1)} of its turns: {'; '.join(bad[:3])}"
        recording.note([Doubt.of("skipped turns", skipped)])
    recording.require_channels(len(item.mics or ()))
    is_long = (
        recording.n_samples > (STATIC_BLOCK_SECONDS if block_seconds is None else block_seconds) * recording.sample_rate
    )
    return Job(item, recording, is_long or is_meeting or is_counted or isinstance(item.doa, Track), number, key)


def batches(jobs: Iterable[Job], memory_bytes: float) -> Iterator[list[Job]]:
    """Jobs of one group and of similar length, within the budget. One that goes in blocks is alone."""
    remaining = iter(jobs)
    while window := list(islice(remaining, _WINDOW)):
        groups: dict[tuple[Any, ...], list[Job]] = {}
        for job in window:
            if job.in_blocks:
                yield [job]
            else:
                groups.setdefault(job.group, []).append(job)
        for group in groups.values():
            batch: list[Job] = []
            for job in sorted(group, key=lambda job: job.recording.n_samples):
                longest = job.recording.n_samples
                size = (len(batch) + 1) * len(job.recording.channels) * longest * _BYTES_PER_SAMPLE
                if batch and (size > memory_bytes or longest > _MOST_PADDING * batch[0].recording.n_samples):
                    yield batch
                    batch = []
                batch.append(job)
            yield batch
