"""Separating planned jobs on one device."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchgiva.blocks import separate_blocks
from torchgiva.dataset.planning import Job, count_directions
from torchgiva.dataset.running.devices import resolve_devices as resolve_devices
from torchgiva.errors import Doubt, InputError, collected_warnings
from torchgiva.inputs.localization import Survey, localize, survey
from torchgiva.io.recording import Recording
from torchgiva.live.following import follow_talkers
from torchgiva.machine.workers import WorkerPools
from torchgiva.meeting.separator_spec import SeparatorSpec
from torchgiva.separator import GuidedIVA
from torchgiva.settings import AUTO, FOLLOWED
from torchgiva.spatial.array import MicArray
from torchgiva.spatial.shape import shape_of
from torchgiva.spatial.steering import SPEED_OF_SOUND
from torchgiva.spatial.track import Track

Piece = TypeVar("Piece")
_MOST_FOLLOWED = 4  # talkers, unless their number is given


def load_linalg(device: torch.device) -> None:
    """PyTorch loads its CUDA solvers at their first use, which threads must not race for."""
    torch.linalg.solve_ex(*[torch.eye(3, dtype=torch.complex64, device=device)] * 2)


def survey_recording(
    recording: Recording, mics: MicArray, device: torch.device, speed_of_sound: float = SPEED_OF_SOUND
) -> Survey:
    blocks = (block.to(device) for block in recording.blocks())
    return survey(blocks, shape_of(mics.positions), recording.sample_rate, speed_of_sound)


def noting(pieces: Iterator[Piece], recording: Recording) -> Iterator[Piece]:
    """Put the warnings that computing the pieces gives among the recording's notes."""
    while True:
        with recording.noting():
            piece = next(pieces, None)
        if piece is None:
            return
        yield piece


def _cut_to(pieces: Iterator[Tensor], kept: slice) -> Iterator[Tensor]:
    start = 0
    for piece in pieces:
        yield piece[:, max(0, kept.start - start) : max(0, kept.stop - start)]
        start += piece.shape[1]


class Processor:
    def __init__(self, spec: SeparatorSpec, pools: WorkerPools, block_seconds: float | None) -> None:
        self.spec, self.pools, self.device, self.block_seconds = spec, pools, pools.device, block_seconds
        self._build = lru_cache(16)(lambda mics, *more, **own: spec.build(MicArray(mics), *more, **own).to(self.device))

    def _separator(self, job: Job, **settings: Any) -> GuidedIVA:
        item = job.item
        if self.spec.chooses_mics:
            raise InputError("ref_mic is auto, which needs speaker turns: pass --rttm, or give a channel's number")
        n_sources = None if item.sources == count_directions(item) else item.sources
        is_moving = item.doa == FOLLOWED or isinstance(item.doa, Track)
        return self._build(item.mics, job.recording.sample_rate, n_sources, is_moving, **settings)

    def reader(self, job: Job) -> Callable[[int, int], Tensor]:
        return lambda start, stop: job.recording.read(start, stop).to(self.device)

    @torch.no_grad()
    def separate_batch(self, jobs: list[Job], waveforms: list[Tensor]) -> list[tuple[Tensor, Any]]:
        """Each job's talkers (on the CPU) and directions. The jobs are of one group."""
        separator, first = self._separator(jobs[0]), jobs[0].item
        lengths = [waveform.shape[-1] for waveform in waveforms]
        padded = torch.empty(len(jobs), len(waveforms[0]), max(lengths), dtype=waveforms[0].dtype, device=self.device)
        for row, waveform in zip(padded, waveforms, strict=True):
            row[:, : waveform.shape[-1]] = waveform  # `lengths` hides the rest
        cues: dict[str, Any] = {"lengths": lengths if len(set(lengths)) > 1 else None}
        doa: list[Any] = [job.item.doa for job in jobs]
        count = count_directions(first)

        def per_talker(values: tuple[float, ...] | None) -> list[float]:
            return list(values) * (count // len(values)) if values else [0.0] * count

        if first.doa == AUTO:
            spans = [row[:, job.recording.kept] for row, job in zip(padded, jobs, strict=True)]
            found = localize(
                pad_sequence([span.T for span in spans], batch_first=True).mT,
                MicArray(first.mics),
                separator.sample_rate,
                count,
                lengths=[span.shape[1] for span in spans],
                speed_of_sound=separator.settings.speed_of_sound,
            )
            doa, cues["doa_std"] = found.azimuth.tolist(), found.std
        if first.doa is not None:
            cues |= {"doa": doa, "elevation": [per_talker(job.item.elevation) for job in jobs]}
        if first.doa_std is not None:
            cues["doa_std"] = [per_talker(job.item.doa_std) for job in jobs]
        with collected_warnings() as doubts:
            talkers = separator(padded, **cues).cpu()
        for index, job in enumerate(jobs):
            own = (doubt for item, doubt in doubts if item in (None, index))
            # Directions that we found ourselves are not the user's mistake.
            job.recording.note(doubt for doubt in own if not (doubt.kind == "radians" and first.doa == AUTO))
        return [(talkers[index, :, job.recording.kept], doa[index]) for index, job in enumerate(jobs)]

    def separate_in_blocks(self, job: Job) -> tuple[Iterator[Tensor], Any]:
        """The talkers piece by piece, as the recording is read, and the directions."""
        item, recording, separator = job.item, job.recording, self._separator(job)
        doa: Any = item.doa
        std: Any = item.doa_std
        if doa == AUTO:
            heard = survey_recording(recording, MicArray(item.mics), self.device, separator.settings.speed_of_sound)
            found = heard.talkers(item.sources)
            doa, std = found.azimuth.tolist(), std or found.std.tolist()
        if doa == FOLLOWED:
            blocks, shape = (block.to(self.device) for block in recording.blocks()), shape_of(separator.positions)
            count = item.sources or min(_MOST_FOLLOWED, len(recording.channels))
            doa = follow_talkers(blocks, shape, recording.sample_rate, separator.settings.speed_of_sound, count) or []
        if isinstance(doa, Track) and recording.kept.start:
            doa = Track([time + recording.kept.start / recording.sample_rate for time in doa.times], doa.azimuth)
        if doa == []:
            remedy = "check the recording, or pass --sources N"
            recording.note([Doubt.of("nobody", f"no talker was found, so nothing is written: {remedy}")])
            return iter(()), doa
        cues = {"elevation": item.elevation, "doa_std": std}
        pieces = separate_blocks(separator, self.reader(job), recording.n_samples, doa, self.block_seconds, **cues)
        return noting((piece.cpu() for piece in _cut_to(pieces, recording.kept)), recording), doa


def directions_per_output(doa: Any, n_outputs: int) -> list[float | str | None]:
    """An azimuth, "track", or None for an unguided output."""
    given = ["track"] * len(doa.azimuth[0]) if isinstance(doa, Track) else [round(angle, 2) for angle in doa or ()]
    return [*given, *[None] * (n_outputs - len(given))]
