"""Whether whoever speaks is on the move, from how the phases between the microphones change within a second or two."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchgiva.spatial.delays import Phases
from torchgiva.spatial.direct import delayed
from torchgiva.tensors.constants import counting
from torchgiva.tensors.precision import exact_matmul

_STEP_FRAMES = 12  # a span is four steps or 1.5 s, and its two halves are compared
_PLAIN_GAIN = 0.02  # of correlation: more is no surer a sign, and may be another sound
_INTRUDING = 0.1  # of half a span, in which somebody else may speak
_SITTER, _WALKER = 0.001, 0.008  # the drift that each exceeds in three of ten spans. See `scripts/evaluate.py walkers`.
_SHIFTS, _SHIFT_SECONDS = 40, 8e-6  # how many changes of delay are tried each way, and how far apart they are


def _changes(phases: Phases) -> tuple[Tensor, Tensor]:
    """How much better a span's halves correlate with a delay taken out between them, and its sign: (spans, pairs)."""
    pairs = torch.view_as_real(phases.pairs[0])
    n_steps = len(pairs) // _STEP_FRAMES
    steps = pairs[: n_steps * _STEP_FRAMES].unflatten(0, (n_steps, _STEP_FRAMES)).sum(1)
    steps = pad(steps, (0, 0, 0, 0, 0, 0, 0, 3))
    halves = torch.view_as_complex(normalize((steps[:-1] + steps[1:]).flatten(-2), dim=-1).unflatten(-1, (-1, 2)))
    changes = torch.view_as_real(halves[2:] * halves[:-2].conj()).flatten(-2)
    shifts = delayed(counting(pairs, -_SHIFTS, _SHIFTS + 1, 1, _SHIFT_SECONDS), phases.hertz)
    fits = exact_matmul(changes, torch.view_as_real(shifts).flatten(-2).T)
    best, places = fits.max(-1)
    return best - fits[..., _SHIFTS], (places - _SHIFTS).sign()


def drift(phases: Phases) -> Tensor:
    """From 0 to 1, (spans,), for the first item. A span begins at every step.

    For someone who sits still it is next to 0 in any room, since their reflections stay the same too.
    """
    return _changes(phases)[0].mean(-1)


def steady_drift(phases: Phases) -> Tensor:
    """The same for spans of three halves, and positive only where both changes go one way. Babble gives none."""
    gains, ways = _changes(phases)
    return (gains[2:].minimum(gains[:-2]).clamp_max(_PLAIN_GAIN) * ways[2:] * ways[:-2]).mean(-1)


def own_drifts(drifts: np.ndarray, own: np.ndarray, others: np.ndarray, n_halves: int = 2) -> list[float]:
    """Of the spans in each of whose halves one speaker is heard, and next to nobody else. Marks are by frame."""
    edges = (np.arange(len(drifts)) + 2 * np.arange(n_halves + 1)[:, None]) * _STEP_FRAMES
    spoken, intruded = (np.diff(np.r_[0, marks.cumsum()].take(edges, mode="clip"), axis=0) for marks in (own, others))
    return drifts[(spoken.min(0) > _STEP_FRAMES) & (intruded.max(0) < _INTRUDING * 2 * _STEP_FRAMES)].tolist()


def walking(drifts: list[float]) -> float:
    """From 0 for somebody who sits, to 1 for somebody who plainly walks."""
    usual = np.quantile(drifts, 0.7) if len(drifts) > 1 else 0
    return float(np.interp(np.log(usual + 1e-9), np.log([_SITTER, _WALKER]), (0, 1)))
