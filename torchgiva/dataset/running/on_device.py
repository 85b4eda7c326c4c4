"""Separating planned jobs on one device."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchgiva.dataset.planning import Job, count_directions
from torchgiva.dataset.reading.item import AUTO
from torchgiva.dataset.running.separator_spec import SeparatorSpec
from torchgiva.errors import InputError
from torchgiva.io.audio import Recording
from torchgiva.separator import GuidedIVA
from torchgiva.spatial.array import MicArray
from torchgiva.spatial.locate import pick_directions
from torchgiva.spatial.steering import SPEED_OF_SOUND
from torchgiva.spatial.track import Track
from torchgiva.stages.blocks import STATIC_BLOCK_SECONDS, separate_blocks
from torchgiva.stages.localization import localize, spatial_votes


def resolve_devices(name: str) -> list[torch.device]:
    """`auto` and `cuda` mean every local GPU; `auto` falls back to the CPU. Several can be given with commas."""
    n_gpus = torch.cuda.device_count()
    if name in ("auto", "cuda") and n_gpus:
        return [torch.device("cuda", index) for index in range(n_gpus)]
    try:
        devices = [torch.device(part.strip()) for part in ("cpu" if name == "auto" else name).split(",")]
        for device in devices:
            torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(
            f"the device {name!r} is not available here: use auto, cpu, or a GPU such as cuda:0"
        ) from error
    return devices


def recording_votes(
    recording: Recording, mics: MicArray, device: torch.device, speed_of_sound: float = SPEED_OF_SOUND
) -> Tensor:
    """The spatial spectrum of a recording of any length: (1, azimuths)."""
    size = round(STATIC_BLOCK_SECONDS * recording.sample_rate)
    blocks = (recording.read(at, min(at + size, recording.n_samples)) for at in range(0, recording.n_samples, size))
    votes = [spatial_votes(block.to(device), mics, recording.sample_rate, None, speed_of_sound) for block in blocks]
    return torch.stack(votes).sum(0, keepdim=True)


class Processor:
    def __init__(self, spec: SeparatorSpec, device: torch.device, block_seconds: float | None) -> None:
        self.device, self.block_seconds = device, block_seconds
        self._build = lru_cache(16)(lambda mics, *more: spec.build(MicArray(mics), *more).to(device))

    def _separator(self, job: Job) -> GuidedIVA:
        return self._build(job.item.mics, job.recording.sample_rate, job.item.sources, isinstance(job.item.doa, Track))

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
            speed = separator.settings.speed_of_sound
            found = localize(padded, MicArray(first.mics), separator.sample_rate, count, speed_of_sound=speed, **cues)
            doa, cues["doa_std"] = found.azimuth.tolist(), found.std
        if first.doa is not None:
            cues |= {"doa": doa, "elevation": [per_talker(job.item.elevation) for job in jobs]}
        if first.doa_std is not None:
            cues["doa_std"] = [per_talker(job.item.doa_std) for job in jobs]
        talkers = separator(padded, **cues).cpu()
        return [(talkers[index, :, :length], doa[index]) for index, length in enumerate(lengths)]

    def separate_in_blocks(self, job: Job) -> tuple[Iterator[Tensor], Any]:
        """The talkers piece by piece, as the recording is read, and the directions."""
        item, recording, separator = job.item, job.recording, self._separator(job)
        doa: Any = item.doa
        std: Any = item.doa_std
        if doa == AUTO:
            votes = recording_votes(recording, MicArray(item.mics), self.device, separator.settings.speed_of_sound)
            found = pick_directions(votes, count_directions(item))
            doa, std = found.azimuth[0].tolist(), std or found.std[0].tolist()

        def read(start: int, stop: int) -> Tensor:
            return recording.read(start, stop).to(self.device)

        cues = {"elevation": item.elevation, "doa_std": std}
        return separate_blocks(separator, read, recording.n_samples, doa, self.block_seconds, **cues), doa


def directions_per_output(doa: Any, n_outputs: int) -> list[float | str | None]:
    """An azimuth, "track", or None for an unguided output."""
    given = ["track"] * len(doa.azimuth[0]) if isinstance(doa, Track) else [round(angle, 2) for angle in doa or ()]
    return [*given, *[None] * (n_outputs - len(given))]
