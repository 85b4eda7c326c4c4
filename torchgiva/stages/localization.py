"""Finding the talkers in a caller's waveform."""

from typing import Any

from torch import Tensor

from torchgiva.errors import InputError
from torchgiva.signal.level import normalize_level
from torchgiva.spatial.array import MicArray, as_array
from torchgiva.spatial.locate import Directions, pick_directions
from torchgiva.spatial.shape import shape_of
from torchgiva.spatial.steering import SPEED_OF_SOUND
from torchgiva.spatial.votes import direction_votes
from torchgiva.stages.inputs import as_batch
from torchgiva.tensors.shapes import restore_batch


def spatial_votes(
    waveform: Any, mics: MicArray, sample_rate: int, lengths: Any = None, speed_of_sound: float = SPEED_OF_SOUND
) -> Tensor:
    """`direction_votes` for a caller's waveform (..., mics, samples): (..., azimuths)."""
    if not sample_rate > 0:
        raise InputError(f"sample_rate is {sample_rate}: give the recording's rate in Hz")
    batch = as_batch(waveform, lengths, len(mics))
    normalized, _ = normalize_level(batch.waveform.detach(), batch.lengths)
    votes = direction_votes(normalized, shape_of(mics.positions), sample_rate, speed_of_sound)
    return restore_batch(votes, batch.shape)


def localize(
    waveform: Any,
    mics: MicArray,
    sample_rate: int,
    n_sources: int,
    *,
    lengths: Any = None,
    speed_of_sound: float = SPEED_OF_SOUND,
) -> Directions:
    """Estimate the azimuths of `n_sources` talkers in (..., mics, samples). It has no gradient.

    A line cannot tell its two sides apart, and reports the side toward +y (toward +x if it lies along y).
    """
    votes = spatial_votes(waveform, as_array(mics), sample_rate, lengths, speed_of_sound)
    found = pick_directions(votes.reshape(-1, votes.shape[-1]), n_sources)
    return Directions(*(restore_batch(values, votes.shape[:-1]) for values in found))
