"""Taking a batch from disk to disk, so that a bad item fails alone."""

import errno
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchgiva.dataset.planning import Job
from torchgiva.dataset.running.on_device import Processor, directions_per_output
from torchgiva.dataset.running.separator_spec import SeparatorSpec
from torchgiva.errors import InputError
from torchgiva.io.output import write_talkers

Record = dict[str, Any]  # of a finished item

BATCHES_IN_FLIGHT = 3  # per worker: one being read, one computed, one written
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)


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


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error)


def describe_error(error: BaseException) -> str:
    if is_out_of_memory(error):
        return "out of memory: use a shorter --block-seconds, or a larger device"
    if isinstance(error, OSError) and error.errno in _DISK_FULL:
        return f"{error}: free some space and run the same command again"
    return str(error) if isinstance(error, InputError | OSError) else f"{type(error).__name__}: {error}"


def failure(job: Job, error: BaseException) -> Outcome:
    if isinstance(error, OSError) and error.errno in _DISK_FULL:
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
                if job.in_blocks:
                    pieces, doa = self._device_thread.submit(self._processor.separate_in_blocks, job).result()
                    outcomes.append(self._store(job, self._on_device_thread(pieces), doa))
                else:
                    waveforms.append(job.recording.read())
                    readable.append(job)
            except Exception as error:
                outcomes.append(failure(job, error))
        return outcomes + (self._separate(readable, waveforms) if readable else [])

    def _on_device_thread(self, pieces: Iterator[Tensor]) -> Iterator[Tensor]:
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
            outputs = [
                {"audio": path.relative_to(setup.output).as_posix(), "doa": direction, "bytes": path.stat().st_size}
                for path, direction in zip(paths, directions_per_output(doa, len(paths)), strict=True)
            ]
        except Exception as error:
            return failure(job, error)
        record = {"id": job.item.id, "key": job.key, "outputs": outputs, "gain": gain, "warnings": recording.notes}
        return Outcome(
            job.number, job.item.id, record | {"sample_rate": recording.sample_rate, "samples": recording.n_samples}
        )
