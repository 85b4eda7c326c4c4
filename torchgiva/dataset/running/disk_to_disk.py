"""Taking a batch from disk to disk, so that a bad item fails alone."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from torchgiva.dataset.planning import Job
from torchgiva.dataset.running.heard_turns import HeardTurns
from torchgiva.dataset.running.meeting_job import separate_meeting, turns_with_files
from torchgiva.dataset.running.on_device import Piece, Processor, directions_per_output
from torchgiva.dataset.running.transcripts import Transcripts
from torchgiva.dataset.running.turn_files import finished_turns
from torchgiva.diarization.enrolled import Voices
from torchgiva.errors import DISK_FULL, describe_error, warn
from torchgiva.io.output import Spool, warn_about_stale, write_talkers
from torchgiva.machine.workers import WorkerPools
from torchgiva.meeting.files import rest_path
from torchgiva.meeting.naming import voiceprints
from torchgiva.meeting.separator_spec import SeparatorSpec
from torchgiva.meeting.tracks import REST, MeetingTracks

Record = dict[str, Any]  # of a finished item
Step = Callable[..., Any]  # a method of `Worker`
Task = tuple[Any, ...]  # its arguments, of which the first is a job
Share = Callable[[Step, list[Task]], list[Any]]

BATCHES_IN_FLIGHT = 3  # per worker: one being read, one computed, one written


@dataclass(frozen=True)
class WorkerSetup:
    spec: SeparatorSpec
    output: Path
    scratch: Path
    sample_format: str
    block_seconds: float | None
    hears_turns: bool = False  # in a separation by directions, for the RTTM
    keeps_rest: bool = False  # even where it holds no speech
    voices: Voices | None = None
    describes_voices: bool = False  # of the speakers without a name, so that they can be linked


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
    """Several threads call `process` at once. They read and write, and leave the computing to the worker pools.

    `share` does what `each` does, but elsewhere. It gets the steps that need no device.
    """

    def __init__(self, setup: WorkerSetup, pools: WorkerPools, share: Share | None = None) -> None:
        self.setup, self._processor = setup, Processor(setup.spec, pools, setup.block_seconds)
        self._on_device, self._share = pools.compute.run, share

    def each(self, step: Step, tasks: list[Task]) -> list[Any]:
        """An `Outcome` for a task that fails."""
        results = []
        for job, *more in tasks:
            try:
                results.append(step(self, job, *more))
            except Exception as error:
                results.append(failure(job, error))
            finally:
                job.recording.close()  # a batch may have more items than a process may have open files
        return results

    def process(self, jobs: list[Job]) -> list[Outcome]:
        alone = self.each(Worker._in_blocks, [(job,) for job in jobs if job.in_blocks])
        read = (self._share or self.each)(Worker._read, [(job,) for job in jobs if not job.in_blocks])
        failed, readable = ([own for own in read if isinstance(own, Outcome) == side] for side in (True, False))
        return alone + failed + (self._separate(readable) if readable else [])

    def _read(self, job: Job) -> tuple[Job, Tensor]:
        """The job comes back too, with what reading it has noted."""
        return job, job.recording.read()

    def _in_blocks(self, job: Job) -> Outcome:
        if job.item.is_meeting:
            return self._store_turns(job)
        pieces, doa = self._on_device(self._processor.separate_in_blocks, job)
        return self._store(job, self._each_on_device(pieces), doa)

    def _each_on_device(self, pieces: Iterator[Piece]) -> Iterator[Piece]:
        while (piece := self._on_device(next, pieces, None)) is not None:
            yield piece

    def _separate(self, read: list[tuple[Job, Tensor]]) -> list[Outcome]:
        jobs = [job for job, _ in read]
        try:
            results = self._on_device(self._processor.separate_batch, jobs, [waveform for _, waveform in read])
        except Exception as error:
            if len(jobs) == 1:
                return [failure(jobs[0], error)]
            results = None  # retried below, once the traceback has released its tensors
        if results is None:
            # Halving cures a lack of memory, and isolates an item that is at fault.
            return self._separate(read[: len(jobs) // 2]) + self._separate(read[len(jobs) // 2 :])
        each = self.each if self.setup.hears_turns else self._share or self.each  # turns are heard on the device
        return each(Worker._store, [(job, [talkers], doa) for job, (talkers, doa) in zip(jobs, results, strict=True)])

    def _store(self, job: Job, pieces: Iterable[Tensor], doa: Any) -> Outcome:
        setup, recording, said = self.setup, job.recording, Transcripts(job)
        with recording.noting():
            heard = HeardTurns(job, self._processor) if setup.hears_turns else None
        pieces = said.energies.listen(heard.listen(pieces) if heard else pieces)
        paths, gain = write_talkers(
            pieces, setup.output, job.item.id, recording.sample_rate, setup.sample_format, setup.scratch
        )
        directions = directions_per_output(doa, len(paths))
        outputs = [self._entry(path, direction) for path, direction in zip(paths, directions, strict=True)]
        with recording.noting():
            carried = said.carried(directions) if outputs else []
        record: Record = {"gain": gain, "samples": recording.kept.stop - recording.kept.start, "is_blind": doa is None}
        record |= {"heard": heard.by_output() if outputs else []} if heard else {}
        return self._outcome(job, outputs, record | ({"said": carried} if carried else {}))

    def _store_turns(self, job: Job) -> Outcome:
        setup, recording, outputs, rate = self.setup, job.recording, {}, job.recording.sample_rate
        with recording.noting():
            result = separate_meeting(job, self._processor, setup.voices, setup.scratch)
            turns, spans = turns_with_files(job, result)
            paths = job.turn_paths(setup.output, turns)
            for index, spool in finished_turns(result.pieces(), spans, setup.scratch):
                turn, span, gain = turns[index], spans[index], spool.save([paths[index]], rate, setup.sample_format)
                if not spool.peak and turn.text is not None:
                    warn("lost text", f"the text of {turn.id!r} is left out, since nothing was recorded then")
                report = result.report_for(span.speaker, span)
                doa, start = report.doa.get(span.speaker), round(turn.start + recording.first / rate, 9)
                outputs[index] = self._entry(paths[index], doa and round(doa, 2)) | {
                    "turn": vars(turn) | {"start": start} | ({} if spool.peak else {"text": None}),
                    "samples": spool.n_samples,
                    "gain": gain,
                    "ref_mic": recording.channels[report.ref_mic[span.speaker]],
                    "left_out": sorted(n for channel, n in enumerate(recording.channels) if channel not in report.used),
                }
            rest = self._store_rest(job, result)
            result.warn(f"{job.item.id}.rest.wav")
            warn_about_stale((setup.output / job.item.id).glob("*.wav"), paths)
        recorders = [*result.channels.timeline.recorders, *result.strangers()]
        more = {"samples": recording.n_samples, "labels": job.item.labels} | rest
        more |= {"voices": voiceprints(result)} if setup.describes_voices else {}
        more["recorders"] = [recorder.summary(rate, recording.channels) for recorder in recorders]
        return self._outcome(job, [outputs[index] for index in range(len(paths))], more)

    def _store_rest(self, job: Job, result: MeetingTracks) -> Record:
        setup, path = self.setup, rest_path(self.setup.output, job.item.id)
        if not (result.left or setup.keeps_rest):
            return {}
        with Spool(setup.scratch) as spool:
            for piece in result.whole([REST]):
                spool.add(piece)
            spool.save([path], job.recording.sample_rate, setup.sample_format)
        return {"rest": {"audio": path.relative_to(setup.output).as_posix(), "speech": result.left}}

    def _entry(self, path: Path, doa: Any) -> Record:
        return {"audio": path.relative_to(self.setup.output).as_posix(), "doa": doa, "bytes": path.stat().st_size}

    def _outcome(self, job: Job, outputs: list[Record], more: Record) -> Outcome:
        record = {
            "id": job.item.id,
            "key": job.key,
            "outputs": outputs,
            "warnings": list(map(str, job.recording.notes)),
        }
        offset = (job.recording.first + job.recording.kept.start) / job.recording.sample_rate
        record["source"] = {"audio": [str(path) for path in job.item.audio], "offset": offset}  # type: ignore[assignment]
        return Outcome(job.number, job.item.id, record | {"sample_rate": job.recording.sample_rate} | more)
