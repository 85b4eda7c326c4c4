"""Long recordings and moving talkers: overlapping blocks, each warm-started from the last."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchgiva.errors import InputError, require_number
from torchgiva.settings import Settings
from torchgiva.spatial.track import Track
from torchgiva.stages.inputs import as_batch

STATIC_BLOCK_SECONDS = 30.0
MOVING_BLOCK_SECONDS = 4.0
_LONGEST_OVERLAP_SECONDS = 2.0
_EXCERPT_SECONDS = 4.0
_EXCERPT_STEPS = 8
_EXCERPT_FADE = 0.03  # of an excerpt, at each end
_FIRST_EXCERPTS = 8
_STALE_DEGREES = 3.0  # once a talker has moved this far, the new direction is a better start than the old filters


class Separator(Protocol):
    """What the blocks need of `GuidedIVA`."""

    sample_rate: int
    settings: Settings
    positions: Tensor

    def separate(self, waveform: Tensor, doa: Any = None) -> Any: ...


def require_block_seconds(seconds: float) -> float:
    return require_number("block_seconds", seconds, 0.5, 1e6)


def block_spans(n_samples: int, sample_rate: int, block_seconds: float) -> list[tuple[int, int]]:
    """Overlapping spans of about equal length, so that the last is never too short to separate."""
    block = round(require_block_seconds(block_seconds) * sample_rate)
    overlap = min(block // 4, round(_LONGEST_OVERLAP_SECONDS * sample_rate))
    count = max(1, math.ceil((n_samples - overlap) / (block - overlap)))
    edges = [index * (n_samples - overlap) // count for index in range(count + 1)]
    return [(edges[index], edges[index + 1] + overlap) for index in range(count)]


def block_length(doa: Any, block_seconds: float | None) -> float:
    if block_seconds is not None:
        return block_seconds
    return MOVING_BLOCK_SECONDS if isinstance(doa, Track) else STATIC_BLOCK_SECONDS


def _joined(excerpts: list[Tensor]) -> Tensor:
    """End to end, each faded in and out so that no cut looks like a click."""
    length = excerpts[0].shape[-1]
    rise = (torch.arange(length).to(excerpts[0]) / (_EXCERPT_FADE * length)).clamp_max(1)
    return torch.cat([excerpt * rise * rise.flip(0) for excerpt in excerpts], -1)


def _clearest_excerpts(heard: Tensor, talkers: Tensor, reference: Tensor, n_old: int, length: int) -> list[Tensor]:
    """For each talker, the `length` samples of `heard` where they most outweigh the rest.

    The first `n_old` samples are the last such choice. They count half, so that fresh speech replaces them.
    """
    if len(talkers) == 1:
        talkers = torch.cat([talkers, reference - talkers])
    hop = length // _EXCERPT_STEPS
    energy = talkers.double().cpu().square().unfold(-1, hop, hop).sum(-1)
    energy[:, : n_old // hop] /= 2
    lead = (2 * energy - energy.sum(0)).unfold(-1, _EXCERPT_STEPS, 1).sum(-1)
    return [heard[:, hop * step : hop * (step + _EXCERPT_STEPS)] for step in lead.argmax(-1).tolist()]


@torch.no_grad()
def separate_blocks(
    separator: Separator,
    read: Callable[[int, int], Tensor],
    n_samples: int,
    doa: Any,
    block_seconds: float | None,
    **cues: Any,
) -> Iterator[Tensor]:
    """Yield consecutive pieces (talkers, samples) of the result. `read(start, stop)` gives (mics, samples).

    A block in which only one talker speaks would be split into that talker's direct sound and reverberation. So,
    unless the talkers move, each block is separated together with an excerpt of every talker from earlier on. The
    first block gets excerpts from all over the recording instead.
    """
    rate = separator.sample_rate
    spans = block_spans(n_samples, rate, block_length(doa, block_seconds))
    remembers = len(spans) > 1 and not isinstance(doa, Track)
    length = min(round(_EXCERPT_SECONDS * rate), spans[0][1] // 2)
    places = np.linspace(0, n_samples - length // 2, _FIRST_EXCERPTS + 1, dtype=int)[1:].tolist() if remembers else []
    excerpts = [read(place, place + length // 2) for place in places]
    demix, tail, learnt_at = None, None, None
    for (start, stop), (next_start, _) in zip(spans, [*spans[1:], (n_samples, n_samples)], strict=True):
        block, n_old = read(start, stop), sum(excerpt.shape[-1] for excerpt in excerpts)
        directions = doa.at((start + stop) / (2 * rate)) if isinstance(doa, Track) else doa
        if isinstance(doa, Track) and learnt_at and np.abs(np.subtract(directions, learnt_at)).max() > _STALE_DEGREES:
            demix = None
        result = separator.separate(
            torch.cat([_joined(excerpts), block], -1) if excerpts else block, directions, start=demix, **cues
        )
        talkers = result.waveform[:, n_old:]
        if block.any():  # digital silence teaches nothing
            demix, learnt_at = result.demix, directions
            if remembers:
                heard = torch.cat([*excerpts, block], -1)
                excerpts = _clearest_excerpts(
                    heard, result.waveform, heard[separator.settings.ref_mic or 0], n_old, length
                )
        if tail is not None:
            overlap = tail.shape[-1]
            rise = torch.linspace(0, torch.pi / 2, overlap, dtype=tail.dtype, device=tail.device).sin().square()
            talkers[..., :overlap] = torch.lerp(tail, talkers[..., :overlap], rise)
        tail = talkers[..., next_start - start :]
        yield talkers[..., : next_start - start]


def separate_long(
    separator: Separator, waveform: Tensor, doa: Any = None, *, block_seconds: float | None = None, **cues: Any
) -> Tensor:
    """Separate (mics, samples) block by block, without gradients. `doa` is a list of azimuths or a `Track`.

    Blocks last up to 30 s, or 4 s with a track, which `GuidedIVA.moving` suits.
    `cues` are `elevation`, `doa_std` or `steering`.
    """
    batch = as_batch(waveform, None, len(separator.positions))
    if batch.shape:
        raise InputError(f"the waveform has shape {tuple(waveform.shape)}: pass one recording, (mics, samples)")
    signal = batch.waveform[0]
    pieces = separate_blocks(
        separator, lambda start, stop: signal[:, start:stop], signal.shape[-1], doa, block_seconds, **cues
    )
    return torch.cat(list(pieces), -1)
