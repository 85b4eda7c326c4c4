"""Taking a batch from disk to disk, so that a bad item fails alone."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchgiva.dataset.planning import Job
from torchgiva.dataset.running.on_device import Piece, Processor, directions_per_output
from torchgiva.dataset.running.separator_spec import SeparatorSpec
from torchgiva.dataset.running.turn_files import finished_turns
from torchgiva.errors import DISK_FULL, describe_error
from torchgiva.io.output import write_talkers
from torchgiva.io.values import try_number

Record = dict[str, Any]  # of a finished item

BATCHES_IN_FLIGHT = 3  # per worker: one being read, one computed, one written


@dataclass(frozen=True)
class WorkerSetup:
    spec: SeparatorSpec
    output: Path
    scratch: Path
    sample_format: str
    block_seconds: float | None


@dataclass(frozen=True)
class Outcome:
    number: int  # of the row
    id: str
    record: Record | None = None
    error: str | None = None


def failure(job: Job, error: BaseException) -> Outcome:
    error = getattr(error, "cause", None) or error  # Ray wraps a worker's error in one that has no errno
    if isinstance(error, OSError) and error.errno in DISK_FULL:
        raise error  # every other item would fail too
    return Outcome(job.number, job.item.id, error=describe_error(error))


class Worker:
    """Several threads call `process` at once. They read and write in parallel, and take turns on the device."""

    def __init__(self, setup: WorkerSetup, device: torch.device, device_thread: Executor) -> None:
        self.setup = setup
        self._processor = Processor(setup.spec, device, setup.block_seconds)
        self._device_thread = device_thread

    def process(self, jobs: list[Job]) -> list[Outcome]:
        outcomes, readable, waveforms = [], [], []
        for job in jobs:
            try:
                if job.item.turns is not None:
                    outcomes.append(self._store_turns(job))
                elif job.in_blocks:
                    pieces, doa = self._device_thread.submit(self._processor.separate_in_blocks, job).result()
                    outcomes.append(self._store(job, self._on_device_thread(pieces), doa))
                else:
                    waveforms.append(job.recording.read())
                    readable.append(job)
            except Exception as error:
                outcomes.append(failure(job, error))
        return outcomes + (self._separate(readable, waveforms) if readable else [])

    def _on_device_thread(self, pieces: Iterator[Piece]) -> Iterator[Piece]:
        while (piece := self._device_thread.submit(next, pieces, None).result()) is not None:
            yield piece

    def _separate(self, jobs: list[Job], waveforms: list[Tensor]) -> list[Outcome]:
        try:
            results = self._device_thread.submit(self._processor.separate_batch, jobs, waveforms).result()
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
        setup, recording = self.setup, job.recording
        try:
            paths, gain = write_talkers(
                pieces, setup.output, job.item.id, recording.sample_rate, setup.sample_format, setup.scratch
            )
            directions = directions_per_output(doa, len(paths))
            outputs = [self._entry(path, direction) for path, direction in zip(paths, directions, strict=True)]
        except Exception as error:
            return failure(job, error)
        record: Record = {"gain": gain, "samples": recording.kept.stop - recording.kept.start, "is_blind": doa is None}
        if job.item.said and outputs:
            record["said"] = _supervisions(job, directions, record["samples"] / recording.sample_rate)
        return self._outcome(job, outputs, record)

    def _store_turns(self, job: Job) -> Outcome:
        setup, recording, turns, outputs = self.setup, job.recording, job.item.turns or (), {}
        meeting, _, spans = self._device_thread.submit(self._processor.meeting, job).result()
        pieces = self._on_device_thread(self._processor.meeting_pieces(job, meeting))
        for index, spool in finished_turns(pieces, spans, setup.scratch):
            path, span = job.turn_path(setup.output, turns[index]), spans[index]
            gain, report = (
                spool.save([path], recording.sample_rate, setup.sample_format),
                meeting.report_for(span.speaker, span),
            )
            doa = report.doa.get(span.speaker)
            outputs[index] = self._entry(path, doa and round(doa, 2)) | {
                "turn": vars(turns[index]),
                "samples": spool.n_samples,
                "gain": gain,
                "ref_mic": recording.channels[report.ref_mic[span.speaker]],
                "left_out": sorted(recording.channels[fault.channel] for fault in report.left_out),
            }
        return self._outcome(job, [outputs[index] for index in range(len(turns))], {"samples": recording.n_samples})

    def _entry(self, path: Path, doa: Any) -> Record:
        return {"audio": path.relative_to(self.setup.output).as_posix(), "doa": doa, "bytes": path.stat().st_size}

    def _outcome(self, job: Job, outputs: list[Record], more: Record) -> Outcome:
        record = {"id": job.item.id, "key": job.key, "outputs": outputs, "warnings": job.recording.notes}
        return Outcome(job.number, job.item.id, record | {"sample_rate": job.recording.sample_rate} | more)


def _supervisions(job: Job, directions: list[Any], seconds: float) -> list[Record]:
    """What was said, timed from the item's start. Each goes to the output nearest its `doa`, or else the first."""
    carried = []
    for turn in job.item.said or ():
        custom = (turn.details or {}).get("custom")
        own = try_number(custom.get("doa", custom.get("azimuth"))) if isinstance(custom, dict) else None
        gaps = [
            abs((own - angle + 180) % 360 - 180) if own is not None and isinstance(angle, float) else 360
            for angle in directions
        ]
        start = max(0, turn.start - job.item.offset)
        end = seconds if turn.end is None else min(seconds, turn.end - job.item.offset)
        carried += [vars(turn) | {"start": start, "end": end, "output": gaps.index(min(gaps))}] * (start < end)
    if len({entry["speaker"] for entry in carried}) > len({entry["output"] for entry in carried}):
        job.recording.notes.append(
            "several speakers' supervisions are exported with one output: give each a custom doa, "
            "or leave the directions out to get a file per turn"
        )
    return carried
