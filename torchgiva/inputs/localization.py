"""Finding the talkers in a caller's waveform."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgiva.errors import InputError
from torchgiva.inputs.waveform import Batch, as_batch
from torchgiva.signal.level import normalize_level
from torchgiva.spatial.array import MicArray, as_array
from torchgiva.spatial.counting import clear_moments, counted_directions
from torchgiva.spatial.locate import Directions, pick_directions
from torchgiva.spatial.shape import Shape, shape_of
from torchgiva.spatial.steering import SPEED_OF_SOUND
from torchgiva.spatial.votes import cast_votes, tally
from torchgiva.tensors.shapes import on_own_device, restore_batch


class Survey(NamedTuple):
    """Where the sound of one recording comes from."""

    votes: Tensor  # (1, azimuths)
    moments: Tensor  # (azimuths,)
    shape: Shape

    def talkers(self, n_sources: int | None = None) -> Directions:
        """Each (talkers,). Without `n_sources`, they are counted."""
        found = counted_directions(*self) if n_sources is None else pick_directions(self.votes, n_sources)
        return Directions(*(values[0] for values in found))


def _votes(batch: Batch, shape: Shape, sample_rate: int, speed_of_sound: float) -> tuple[Tensor, Tensor]:
    if not sample_rate > 0:
        raise InputError(f"sample_rate is {sample_rate}: give the recording's rate in Hz")
    return cast_votes(normalize_level(batch.waveform.detach(), batch.lengths)[0], shape, sample_rate, speed_of_sound)


def survey(blocks: Iterable[Tensor], shape: Shape, sample_rate: int, speed_of_sound: float = SPEED_OF_SOUND) -> Survey:
    """Of a recording of any length, given as blocks (mics, samples)."""
    cast = (_votes(as_batch(block, None, len(shape.points)), shape, sample_rate, speed_of_sound) for block in blocks)
    parts = [(tally(places, weights), clear_moments(places[0], weights[0])) for places, weights in cast]
    votes, moments = (torch.stack(values).sum(0) for values in zip(*parts, strict=True))
    return Survey(votes, moments, shape)


@on_own_device
def localize(
    waveform: Any,
    mics: MicArray,
    sample_rate: int,
    n_sources: int | None = None,
    *,
    lengths: Any = None,
    speed_of_sound: float = SPEED_OF_SOUND,
) -> Directions:
    """Estimate the talkers' azimuths. It has no gradient.

    A line cannot tell its two sides apart, and reports the side toward +y (toward +x if it lies along y).

    Args:
        waveform: (..., mics, samples).
        mics: The array.
        sample_rate: In Hz.
        n_sources: How many talkers to find. Unset, it counts those of one recording, (mics, samples).
        lengths: Samples per item of a padded batch, (...,).
        speed_of_sound: In m/s.

    Returns:
        `azimuth`, rising from 0 to 360, and `std`, which can be passed on as `doa_std`. Both are (..., talkers).

    Raises:
        InputError: For a batch without `n_sources`, or a waveform that does not fit the array.

    Examples:
        >>> noise = torch.randn(16000)  # the same at both microphones, so it comes from the side
        >>> round(tg.localize(torch.stack([noise, noise]), tg.MicArray.linear(2, 0.2), 16000, 1).azimuth.item())
        90
    """
    shape = shape_of(as_array(mics).positions)
    batch = as_batch(waveform, lengths, len(shape.points))
    if n_sources is not None:
        found = pick_directions(tally(*_votes(batch, shape, sample_rate, speed_of_sound)), n_sources)
    elif len(batch.waveform) > 1:
        raise InputError("the items of a batch may hold different numbers of talkers: pass n_sources, or one recording")
    else:
        found = counted_directions(*survey(batch.waveform, shape, sample_rate, speed_of_sound))
    return Directions(*(restore_batch(values, batch.shape) for values in found))
