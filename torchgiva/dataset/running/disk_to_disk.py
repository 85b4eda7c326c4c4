"""Taking a batch from disk to disk, so that a bad item fails alone."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from torchgiva.dataset.planning import Job
from torchgiva.dataset.running.heard_turns import HeardTurns
from torchgiva.dataset.running.meeting_job import MeetingJob
from torchgiva.dataset.running.on_device import Piece, Processor, directions_per_output
from torchgiva.dataset.running.separator_spec import SeparatorSpec
from torchgiva.dataset.running.transcripts import Transcripts
from torchgiva.dataset.running.turn_files import finished_turns
from torchgiva.errors import DISK_FULL, describe_error
from torchgiva.io.output import stale_note, write_talkers
from torchgiva.machine.workers import Crew

Record = dict[str, Any]  # of a finished item

BATCHES_IN_FLIGHT = 3  # per worker: one being read, one computed, one written


@dataclass(frozen=True)
class WorkerSetup:
    spec: SeparatorSpec
    output: Path
    scratch: Path
    sample_format: str
    block_seconds: float | None
    hears_turns: bool = False  # in a separation by directions, for the RTTM


@dataclass(frozen=True)
class Outcome:
    number: int  # of the row
    id: str
    record: Record | None = None
    error: str | None = None


def failure(job: Job, error: BaseException) -> Outcome:
    error = getattr(error, "cause", None) or error  # Ray wraps a worker's error in one that has no errno
    if isinstance(error, KeyboardInterrupt) or (isinstance(error, OSError) and error.errno in DISK_FULL):
        raise error  # every other item would fail too
    return Outcome(job.number, job.item.id, error=describe_error(error))


class Worker:
    """Several threads call `process` at once. They read and write, and leave the computing to the crew."""

    def __init__(self, setup: WorkerSetup, crew: Crew) -> None:
        self.setup, self._processor, self._on_device = (
            setup,
            Processor(setup.spec, crew, setup.block_seconds),
            crew.compute.run,
        )

    def process(self, jobs: list[Job]) -> list[Outcome]:
        outcomes, readable, waveforms = [], [], []
        for job in jobs:
            try:
                if job.item.is_meeting:
                    outcomes.append(self._store_turns(job))
                elif job.in_blocks:
                    pieces, doa = self._on_device(self._processor.separate_in_blocks, job)
                    outcomes.append(self._store(job, self._each_on_device(pieces), doa))
                else:
                    waveforms.append(job.recording.read())
                    readable.append(job)
            except Exception as error:
                outcomes.append(failure(job, error))
        return outcomes + (self._separate(readable, waveforms) if readable else [])

    def _each_on_device(self, pieces: Iterator[Piece]) -> Iterator[Piece]:
        while (piece := self._on_device(next, pieces, None)) is not None:
            yield piece

    def _separate(self, jobs: list[Job], waveforms: list[Tensor]) -> list[Outcome]:
        try:
            results = self._on_device(self._processor.separate_batch, jobs, waveforms)
        except Exception as error:
            if len(jobs) == 1:
                return [failure(jobs[0], error)]
            results = None  # retried below, once the traceback has released its tensors
        if results is None:
            # Halving cures a lack of memory, and isolates an item that is at fault.
            half = len(jobs) // 2
            return self._separate(jobs[:half], waveforms[:half]) + self._separate(jobs[half:], waveforms[half:])
        return [self._store(job, [talkers], doa) for job, (talkers, doa) in zip(jobs, results, strict=True)]

    def _store(self, job: Job, pieces: Iterable[Tensor], doa: Any) -> Outcome:
        setup, recording, said = self.setup, job.recording, Transcripts(job)
        try:
            heard = HeardTurns(job, self._processor) if setup.hears_turns else None
            paths, gain = write_talkers(
                said.energies.listen(heard.listen(pieces) if heard else pieces),
                setup.output,
                job.item.id,
                recording.sample_rate,
                setup.sample_format,
                setup.scratch,
            )
            directions = directions_per_output(doa, len(paths))
            outputs = [self._entry(path, direction) for path, direction in zip(paths, directions, strict=True)]
            carried = said.carried(directions) if outputs else []
        except Exception as error:
            return failure(job, error)
        record: Record = {"gain": gain, "samples": recording.kept.stop - recording.kept.start, "is_blind": doa is None}
        record |= {"heard": heard.by_output() if outputs else []} if heard else {}
        return self._outcome(job, outputs, record | ({"said": carried} if carried else {}))

    def _store_turns(self, job: Job) -> Outcome:
        setup, recording, outputs = self.setup, job.recording, {}
        ready = MeetingJob(job, self._processor)
        paths = job.turn_paths(setup.output, ready.turns)
        for index, spool in finished_turns(ready.pieces(), ready.spans, setup.scratch):
            assert ready.meeting is not None
            turn, span = ready.turns[index], ready.spans[index]
            gain = spool.save([paths[index]], recording.sample_rate, setup.sample_format)
            if not spool.peak and turn.text is not None:
                recording.notes.append(f"the text of {turn.id!r} is left out, since nothing was recorded then")
            report = ready.meeting.report_for(span.speaker, span)
            doa, start = report.doa.get(span.speaker), round(turn.start + recording.first / recording.sample_rate, 9)
            outputs[index] = self._entry(paths[index], doa and round(doa, 2)) | {
                "turn": vars(turn) | {"start": start} | ({} if spool.peak else {"text": None}),
                "samples": spool.n_samples,
                "gain": gain,
                "ref_mic": recording.channels[report.ref_mic[span.speaker]],
                "left_out": sorted(recording.channels[fault.channel] for fault in report.left_out),
            }
        recording.notes += stale_note((setup.output / job.item.id).glob("*.wav"), paths)
        more = {"samples": recording.n_samples, "recorders": ready.recorders(), "labels": job.item.labels}
        return self._outcome(job, [outputs[index] for index in range(len(paths))], more)

    def _entry(self, path: Path, doa: Any) -> Record:
        return {"audio": path.relative_to(self.setup.output).as_posix(), "doa": doa, "bytes": path.stat().st_size}

    def _outcome(self, job: Job, outputs: list[Record], more: Record) -> Outcome:
        record = {"id": job.item.id, "key": job.key, "outputs": outputs, "warnings": job.recording.notes}
        return Outcome(job.number, job.item.id, record | {"sample_rate": job.recording.sample_rate} | more)
