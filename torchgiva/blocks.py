"""Long recordings and moving talkers: overlapping blocks, each warm-started from the last."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgiva.errors import InputError
from torchgiva.separator import GuidedIVA
from torchgiva.settings import require_number
from torchgiva.spatial.array import as_real_tensor

STATIC_BLOCK_SECONDS = 30.0
MOVING_BLOCK_SECONDS = 4.0
_LONGEST_OVERLAP_SECONDS = 2.0


@dataclass(frozen=True)
class Track:
    """Directions over time: `azimuth` (steps, talkers) in degrees at rising `times` (steps,) in seconds.

    Between the steps a talker moves the short way round, and beyond them stays still.
    """

    times: Any
    azimuth: Any

    def __post_init__(self) -> None:
        times, azimuth = (as_real_tensor(values, "a track").detach().cpu() for values in (self.times, self.azimuth))
        if times.ndim != 1 or azimuth.ndim != 2 or len(times) != len(azimuth) or not azimuth.numel():
            raise InputError("a track needs times (steps,) and azimuths (steps, talkers): give one row for each time")
        if not (times.isfinite().all() and azimuth.isfinite().all() and (times.diff() > 0).all()):
            raise InputError("a track's times must rise, and all its values be finite: sort it, and drop the gaps")
        object.__setattr__(self, "times", times.tolist())
        object.__setattr__(self, "azimuth", azimuth.tolist())

    def at(self, seconds: float) -> list[float]:
        return [float(np.interp(seconds, self.times, path)) for path in np.unwrap(self.azimuth, period=360, axis=0).T]


def block_spans(n_samples: int, sample_rate: int, block_seconds: float) -> list[tuple[int, int]]:
    """Overlapping spans of about equal length, so that the last is never too short to separate."""
    block = round(require_number("block_seconds", block_seconds, 0.5, 1e6) * sample_rate)
    overlap = min(block // 4, round(_LONGEST_OVERLAP_SECONDS * sample_rate))
    count = max(1, math.ceil((n_samples - overlap) / (block - overlap)))
    edges = [index * (n_samples - overlap) // count for index in range(count + 1)]
    return [(edges[index], edges[index + 1] + overlap) for index in range(count)]


def block_length(doa: Any, block_seconds: float | None) -> float:
    if block_seconds is not None:
        return block_seconds
    return MOVING_BLOCK_SECONDS if isinstance(doa, Track) else STATIC_BLOCK_SECONDS


@torch.no_grad()
def separate_blocks(
    separator: GuidedIVA,
    read: Callable[[int, int], Tensor],
    n_samples: int,
    doa: Any,
    block_seconds: float | None,
    **cues: Any,
) -> Iterator[Tensor]:
    """Yield consecutive pieces (talkers, samples) of the result. `read(start, stop)` gives (mics, samples)."""
    rate = separator.sample_rate
    spans = block_spans(n_samples, rate, block_length(doa, block_seconds))
    demix, tail = None, None
    for (start, stop), (next_start, _) in zip(spans, [*spans[1:], (n_samples, n_samples)], strict=True):
        block = read(start, stop)
        directions = doa.at((start + stop) / (2 * rate)) if isinstance(doa, Track) else doa
        result = separator.separate(block, directions, start=demix, **cues)
        if result.waveform.any():  # digital silence teaches nothing
            demix = result.demix
        talkers = result.waveform
        if tail is not None:
            overlap = tail.shape[-1]
            rise = torch.linspace(0, torch.pi / 2, overlap, dtype=tail.dtype, device=tail.device).sin().square()
            talkers[..., :overlap] = torch.lerp(tail, talkers[..., :overlap], rise)
        tail = talkers[..., next_start - start :]
        yield talkers[..., : next_start - start]


def separate_long(
    separator: GuidedIVA, waveform: Tensor, doa: Any = None, *, block_seconds: float | None = None, **cues: Any
) -> Tensor:
    """Separate (mics, samples) block by block, without gradients. `doa` is a list of azimuths or a `Track`.

    Blocks last up to 30 s, or 4 s with a track. `cues` are `elevation`, `doa_std` or `steering`.
    """
    pieces = separate_blocks(
        separator, lambda start, stop: waveform[..., start:stop], waveform.shape[-1], doa, block_seconds, **cues
    )
    return torch.cat(list(pieces), -1)
