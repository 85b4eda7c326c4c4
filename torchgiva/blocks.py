"""Long recordings and moving talkers: overlapping blocks, each warm-started from the last."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchgiva.errors import InputError, collected_warnings, is_out_of_memory, require_number, warn
from torchgiva.inputs.waveform import as_batch
from torchgiva.settings import Settings
from torchgiva.signal.stft import Stft
from torchgiva.spatial.track import Track
from torchgiva.tensors.shapes import on_own_device

Result = TypeVar("Result")

STATIC_BLOCK_SECONDS = 30.0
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
    stft: Stft
    positions: Any  # None without a geometry

    @property
    def separate(self) -> Callable[..., Any]: ...


class _Excerpt(NamedTuple):
    audio: Tensor  # (mics, samples)
    places: Tensor  # of its samples in the recording


def require_block_seconds(seconds: float) -> float:
    return require_number("block_seconds", seconds, 0.5, 1e6)


def block_spans(n_samples: int, sample_rate: int, block_seconds: float) -> list[tuple[int, int]]:
    """Overlapping spans of about equal length, so that the last is never too short to separate."""
    block = round(require_block_seconds(block_seconds) * sample_rate)
    overlap = min(block // 4, round(_LONGEST_OVERLAP_SECONDS * sample_rate))
    count = max(1, math.ceil((n_samples - overlap) / (block - overlap)))
    edges = [index * (n_samples - overlap) // count for index in range(count + 1)]
    return [(edges[index], edges[index + 1] + overlap) for index in range(count)]


def within_memory(
    run: Callable[[int, int], Result], start: int, stop: int, sample_rate: int
) -> Iterator[tuple[int, Result]]:
    """`run` on a span, or on its overlapping halves if the memory runs out. Each result comes with its start."""
    middle, reach = (start + stop) // 2, round(_LONGEST_OVERLAP_SECONDS * sample_rate / 2)
    try:
        result = run(start, stop)
    except Exception as error:
        if not is_out_of_memory(error) or stop - start <= 8 * reach:
            raise
    else:
        yield start, result
        return
    # Only here has the traceback let go of its tensors.
    yield from within_memory(run, start, middle + reach, sample_rate)
    yield from within_memory(run, middle - reach, stop, sample_rate)


def _joined(excerpts: list[Tensor]) -> Tensor:
    """End to end, each faded in and out so that no cut looks like a click."""
    length = excerpts[0].shape[-1]
    rise = (torch.arange(length).to(excerpts[0]) / (_EXCERPT_FADE * length)).clamp_max(1)
    return torch.cat([excerpt * rise * rise.flip(0) for excerpt in excerpts], -1)


def _clearest_spans(talkers: Tensor, reference: Tensor, n_old: int, length: int) -> list[slice]:
    """For each talker, the `length` samples where they most outweigh the rest.

    The first `n_old` samples are the last such choice. They count half, so that fresh speech replaces them.
    """
    if len(talkers) == 1:
        talkers = torch.cat([talkers, reference - talkers])
    hop = length // _EXCERPT_STEPS
    energy = talkers.double().cpu().square().unfold(-1, hop, hop).sum(-1)
    energy[:, : n_old // hop] /= 2
    lead = (2 * energy - energy.sum(0)).unfold(-1, _EXCERPT_STEPS, 1).sum(-1)
    return [slice(hop * step, hop * (step + _EXCERPT_STEPS)) for step in lead.argmax(-1).tolist()]


def fade_in(tail: Tensor, talkers: Tensor) -> None:
    """Cross-fade, in place, from the last block's `tail` to the start of this block's `talkers`."""
    overlap = tail.shape[-1]
    rise = torch.linspace(0, torch.pi / 2, overlap, dtype=tail.dtype, device=tail.device).sin().square()
    talkers[..., :overlap] = torch.lerp(tail, talkers[..., :overlap], rise)


def cross_faded(blocks: Iterable[tuple[int, Tensor]]) -> Iterator[Tensor]:
    """Consecutive pieces (talkers, samples), from overlapping blocks that each come with their start."""
    remaining = iter(blocks)
    start, talkers = next(remaining)
    for next_start, following in remaining:
        fade_in(talkers[..., next_start - start :], following)
        yield talkers[..., : next_start - start]
        start, talkers = next_start, following
    yield talkers


def _on_steps(activity: Tensor, places: Tensor, n_samples: int, hop: int) -> Tensor:
    """The activity of a whole recording, for audio whose samples come from `places`: one step per `hop`."""
    return activity[..., (places[::hop] * activity.shape[-1] // n_samples).to(activity.device)]


@torch.no_grad()
def separate_blocks(
    separator: Separator,
    read: Callable[[int, int], Tensor],
    n_samples: int,
    doa: Any,
    block_seconds: float | None,
    activity: Any = None,
    **cues: Any,
) -> Iterator[Tensor]:
    """Yield consecutive pieces (talkers, samples) of the result. `read(start, stop)` gives (mics, samples).

    A block in which only one talker speaks would be split into that talker's direct sound and reverberation. So,
    unless the talkers move, each block is separated together with an excerpt of every talker from earlier on. The
    first block gets excerpts from all over the recording instead.
    """
    rate = separator.sample_rate
    usual = separator.settings.method.moving_block_seconds if isinstance(doa, Track) else STATIC_BLOCK_SECONDS
    spans = block_spans(n_samples, rate, usual if block_seconds is None else block_seconds)
    remembers = len(spans) > 1 and not isinstance(doa, Track)
    length = min(round(_EXCERPT_SECONDS * rate), spans[0][1] // 2)
    places = np.linspace(0, n_samples - length // 2, _FIRST_EXCERPTS + 1, dtype=int)[1:].tolist() if remembers else []
    excerpts = [
        _Excerpt(read(place, place + length // 2), torch.arange(place, place + length // 2)) for place in places
    ]
    demix, learnt_at, warned = None, None, set()

    def separate_block(start: int, stop: int) -> Tensor:
        nonlocal demix, learnt_at, excerpts
        block, n_old = read(start, stop), sum(len(excerpt.places) for excerpt in excerpts)
        origins = torch.cat([*(excerpt.places for excerpt in excerpts), torch.arange(start, stop)])
        if activity is not None:
            whole = torch.as_tensor(activity)
            cues["activity"] = (
                whole if stop - start == n_samples else _on_steps(whole, origins, n_samples, separator.stft.hop)
            )
        directions = doa.at((start + stop) / (2 * rate)) if isinstance(doa, Track) else doa
        if isinstance(doa, Track) and learnt_at and np.abs(np.subtract(directions, learnt_at)).max() > _STALE_DEGREES:
            demix = None
        joined = torch.cat([_joined([excerpt.audio for excerpt in excerpts]), block], -1) if excerpts else block
        with collected_warnings() as doubts:
            result = separator.separate(joined, directions, start=demix, **cues)
        for _, doubt in doubts:
            if (doubt.kind, doubt.channels) not in warned:
                warned.add((doubt.kind, doubt.channels))
                warn(doubt.kind, f"from {start / rate:.0f} s, " if start else "", *doubt.parts)
        if block.any():  # digital silence teaches nothing
            demix, learnt_at = result.demix, directions
            if remembers:
                heard = torch.cat([*(excerpt.audio for excerpt in excerpts), block], -1)
                chosen = _clearest_spans(result.waveform, heard[separator.settings.ref_mic or 0], n_old, length)
                excerpts = [_Excerpt(heard[:, span], origins[span]) for span in chosen]
        return result.waveform[:, n_old:]

    yield from cross_faded(block for span in spans for block in within_memory(separate_block, *span, rate))


@on_own_device
def separate_long(
    separator: Separator, waveform: Tensor, doa: Any = None, *, block_seconds: float | None = None, **cues: Any
) -> Tensor:
    """Separate one recording block by block, without gradients.

    Args:
        separator: A `GuidedIVA`. For a track, `GuidedIVA.moving` suits.
        waveform: (mics, samples).
        doa: A list of azimuths in degrees, or a `Track`.
        block_seconds: The longest block. Unset, 30, or 2 with a track.
        **cues: `elevation`, `doa_std`, `steering`, or `activity`, whose steps span the whole recording evenly.

    Returns:
        (talkers, samples).

    Raises:
        InputError: For a batch, and as `GuidedIVA.forward` does.

    Examples:
        >>> separator = tg.GuidedIVA(tg.MicArray.linear(2, 0.2))
        >>> tg.separate_long(separator, torch.randn(2, 48000), [45, 135]).shape
        torch.Size([2, 48000])
    """
    batch = as_batch(waveform, None, None if separator.positions is None else len(separator.positions))
    if batch.shape:
        raise InputError(f"the waveform has shape {tuple(waveform.shape)}: pass one recording, (mics, samples)")
    if cues.get("lengths") is not None and int(cues.pop("lengths")) != batch.waveform.shape[-1]:
        raise InputError("a long recording takes no lengths: cut it to its length")
    signal = batch.waveform[0]
    pieces = separate_blocks(
        separator, lambda start, stop: signal[:, start:stop], signal.shape[-1], doa, block_seconds, **cues
    )
    return torch.cat(list(pieces), -1)
