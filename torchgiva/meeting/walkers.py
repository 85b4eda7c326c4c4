"""Keeping up with somebody who moves.

A block's filters suit the place where a speaker says most, and lose them elsewhere. Filters from a few seconds keep up,
but separate less well. So they only stand in where they find clearly more of the speaker.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_max_pool1d, avg_pool1d

from torchgiva.inputs.presence import faded
from torchgiva.signal.loudness import loudness
from torchgiva.signal.stft import Stft
from torchgiva.spatial.delays import Phases
from torchgiva.spatial.drift import own_drifts, steady_drift

SHORT_BLOCK_SECONDS = 2.5
_MICS = 3  # are enough to hear a walk in any direction
_WALKING = 1.6e-4  # of `steady_drift`. `scripts/evaluate.py walkers` shows both sides.
_MORE, _COMPARED_FRAMES = 1.6, 7  # times the power, over about half a second


def _is_a_walk(drifts: np.ndarray) -> bool:
    """One span or two may be chance."""
    return bool((drifts > _WALKING).sum() > 2 and drifts.mean() > _WALKING)


def who_walks(audio: Tensor, activity: Tensor, sample_rate: int, fused: Callable[[Stft], Stft]) -> list[int]:
    """Rows of the `activity` (speakers, steps), for (mics, samples) at the reference level."""
    phases = Phases.of(audio[None, :: max(1, len(audio) // _MICS)][:, :_MICS], sample_rate, fused=fused)
    drifts = steady_drift(phases).cpu().numpy()
    marks = adaptive_max_pool1d(activity, phases.pairs.shape[1]).numpy() > 0
    others = (np.delete(marks, row, 0).sum(0) > 0 for row in range(len(marks)))
    own = (own_drifts(drifts, *pair, n_halves=3) for pair in zip(marks, others, strict=True))
    return [row for row, found in enumerate(own) if _is_a_walk(np.array(found))]


def kept_up(tracks: Tensor, quick: Tensor, activity: Tensor, sample_rate: int) -> Tensor:
    """The `tracks` of a whole block, mended with the `quick` ones of short blocks, both (speakers, samples)."""
    power = avg_pool1d(loudness(torch.cat([tracks, quick]), sample_rate), _COMPARED_FRAMES, 1, _COMPARED_FRAMES // 2)
    usual, found = power.chunk(2)
    is_lost = (found > _MORE * usual) * adaptive_max_pool1d(activity, power.shape[1])
    return torch.lerp(tracks, quick, faded(is_lost, tracks.shape[1]).to(tracks))
