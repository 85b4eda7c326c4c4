"""A planned meeting, made ready on a device: its recorders in step, and its turns checked or found."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchgiva.dataset.planning import Job
from torchgiva.dataset.reading.turn_table import default_id
from torchgiva.dataset.running.on_device import Processor, noting
from torchgiva.diarization.turns import Found, diarize
from torchgiva.errors import collected_warnings, warn
from torchgiva.io.turns import Turn
from torchgiva.machine.workers import Crew
from torchgiva.meeting.separation import Meeting
from torchgiva.meeting.turns import checked_turns
from torchgiva.recorders.grouping import InStep
from torchgiva.separator import GuidedIVA
from torchgiva.settings import ROUNDING_SECONDS
from torchgiva.spatial.array import MicArray


class MeetingJob:
    """`turns` are those that get a file, and `spans` the same in samples. Without any turn, `meeting` is None."""

    def __init__(self, job: Job, processor: Processor) -> None:
        item, recording, rate = job.item, job.recording, job.recording.sample_rate
        self.recording, self.meeting, self.speakers, self.turns, self.spans = recording, None, [], [], []
        self.in_step = InStep(recording.read, len(recording.channels), recording.n_samples, rate, processor.crew.host)
        mics = MicArray(item.mics) if item.mics else None
        with collected_warnings() as doubts:
            turns, leads = self._found(job, processor.crew) if item.finds_turns else (list(item.turns or ()), [])
            listed = [(turn.speaker, turn.start, turn.end) for turn in (*turns, *(item.other_turns or ()))]
            last = round(max((end or 0 for _, _, end in listed), default=0) * rate)
            n_samples = self.in_step.n_samples
            n_samples = n_samples if item.finds_turns else max(recording.n_samples, min(last, n_samples))
            checked = checked_turns(listed, n_samples, rate, len(item.bad_turns or ())) if listed else None
        recording.notes += [message for _, message in doubts]
        if checked is None:
            recording.notes.append("no speaker was found, so nothing is written: check the recording")
            return
        self.speakers = checked.speakers
        for place, turn in enumerate(turns):
            if place in checked.spans:
                if place in checked.cut and turn.text is not None:
                    recording.notes.append(f"the text of {turn.id!r} is left out, since the recording lacks its end")
                self.turns.append(replace(turn, text=None) if place in checked.cut else turn)
                self.spans.append(checked.spans[place])

        def build(mics: MicArray, **more: Any) -> GuidedIVA:
            return processor.spec.build(mics, rate, **more).to(processor.device)

        how = mics, build, processor.block_seconds, processor.spec.chooses_mics, processor.crew
        self.meeting = Meeting(
            self.in_step, n_samples, list(checked.spans.values()), *how, checked.in_samples(leads, rate)
        )

    def _found(self, job: Job, crew: Crew) -> tuple[list[Turn], list[Found]]:
        """With the moments in which each speaker leads."""
        in_step = self.in_step
        is_led = in_step.lead > ROUNDING_SECONDS * in_step.sample_rate and not job.recording.first
        if is_led:
            warn(
                f"one recorder began {in_step.lead / in_step.sample_rate:.3f} s before the first file, so the times "
                "count from its start: to use these turns again, list it first"
            )
        if is_led or not (in_step.lead or job.recording.first):
            in_step.begin_with_the_earliest(job.recording.channel_lengths())
        found = diarize(in_step, in_step.n_samples, job.item.sources, crew)
        return [replace(Turn(*turn), id=default_id(Turn(*turn), job.item.id)) for turn in found.turns], found.leads

    def _noted(self, pieces: Iterator[Any]) -> Iterator[Any]:
        assert self.meeting is not None
        yield from noting(pieces, self.recording)
        self.recording.notes += self.meeting.notes(self.recording.channels)

    def pieces(self) -> Iterator[tuple[int, dict[int, Tensor]]]:
        return iter(()) if self.meeting is None else self._noted(self.meeting.pieces())

    def whole_tracks(self) -> Iterator[Tensor]:
        return iter(()) if self.meeting is None else self._noted(self.meeting.whole_tracks())

    def recorders(self) -> list[dict[str, Any]]:
        """What was found about those that are out of step."""
        named = [] if self.meeting is None else self.meeting.recorders()
        return [recorder.summary(self.recording.sample_rate, self.recording.channels) for recorder in named]
