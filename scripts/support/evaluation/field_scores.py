"""Scores without any permutation: output k counts as the talker at `doa[k]`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_toeplitz
from scipy.optimize import linear_sum_assignment
from scipy.signal import fftconvolve

from support.evaluation.field_scenes import FieldScene
from support.simulation.rooms import SAMPLE_RATE

_TAPS, _COLLAR_STEPS = 512, 25
_GOOD_ENOUGH_DB = 19


def filtered_sdr(truth: np.ndarray, found: np.ndarray) -> float:
    """BSS Eval's SDR for one signal: what a filter of 512 taps on `truth` explains, against the rest."""
    found = found.astype(float) + 1e-12
    own, cross = (fftconvolve(signal, truth[::-1])[len(truth) - 1 :][:_TAPS] for signal in (truth, found))
    own[0] *= 1 + 1e-9
    explained = cross @ solve_toeplitz(own, cross) / (found @ found)
    return float(10 * np.log10(max(explained, 1e-12) / max(1 - explained, 1e-12)))


def _pairs(scene: FieldScene, estimate: np.ndarray, within: slice) -> list[tuple[np.ndarray, np.ndarray]]:
    return [(scene.images[k, span][within], estimate[k, span][within]) for k, span, _ in scene.turns]


def sdr(scene: FieldScene, estimate: np.ndarray, within: slice = slice(None)) -> float:
    """In dB, averaged over the turns."""
    return float(np.mean([filtered_sdr(*pair) for pair in _pairs(scene, estimate, within)]))


def microphone(scene: FieldScene) -> np.ndarray:
    return scene.mixture[:1].repeat(len(scene.doa), 0)


def is_harmed(scene: FieldScene, sdr_db: float, within: slice = slice(None)) -> bool:
    return sdr_db < min(_GOOD_ENOUGH_DB, sdr(scene, microphone(scene), within) - 1)


def level(scene: FieldScene, estimate: np.ndarray) -> float:
    """The gain in dB of the talker who loses most on their own output."""
    gains = (abs(truth @ found) / (truth @ truth) for truth, found in _pairs(scene, estimate, slice(None)))
    return float(20 * np.log10(min(gains) + 1e-8))


def leak(scene: FieldScene, estimate: np.ndarray) -> float:
    """The outputs' level in dB against the microphone's, more than half a second from their talkers' turns."""
    is_silent = np.ones(scene.images.shape, bool)
    for talker, span, _ in scene.turns:
        is_silent[talker, max(0, span.start - SAMPLE_RATE // 2) : span.stop + SAMPLE_RATE // 2] = False
    heard, left = ((signal**2 * is_silent).sum() for signal in (scene.mixture[0], estimate))
    return float(10 * np.log10(left / heard + 1e-8))


def _marks(turns: Sequence[tuple[Any, float, float]], n_steps: int) -> np.ndarray:
    """(speakers, steps of 10 ms)."""
    names = list(dict.fromkeys(name for name, _, _ in turns))
    marks = np.zeros((len(names), n_steps))
    for name, start, end in turns:
        marks[names.index(name), round(100 * start) : round(100 * end)] = 1
    return marks


def _wrong_percent(truth: np.ndarray, guess: np.ndarray) -> float:
    shared = truth @ guess.T
    wrong = np.maximum(truth.sum(0), guess.sum(0)).sum() - shared[linear_sum_assignment(shared, maximize=True)].sum()
    return float(100 * wrong / truth.sum())


def exact_diarization_error(
    true: Sequence[tuple[Any, float, float]], found: Sequence[tuple[Any, float, float]]
) -> float:
    """As `diarization_error`, with every moment scored."""
    n_steps = round(100 * max(end for _, _, end in (*true, *found)))
    return _wrong_percent(_marks(true, n_steps), _marks(found, n_steps))


def diarization_error(scene: FieldScene, found: Sequence[tuple[Any, float, float]]) -> float:
    """Missed, false and confused speech in percent of all speech, overlap included, in steps of 10 ms.

    A turn counts from its first loud step to its last, and 0.25 s on each side of those ends is not scored.
    """
    step = SAMPLE_RATE // 100
    truth = np.zeros((len(scene.images), scene.mixture.shape[1] // step + 1))
    is_scored = np.ones(truth.shape[1], bool)
    for talker, span, _ in scene.turns:
        first, last = span.start // step, span.stop // step
        power = np.square(scene.images[talker, first * step : last * step]).reshape(-1, step).mean(1)
        start, stop = first + np.flatnonzero(power > 0.05 * power.mean())[[0, -1]] + [0, 1]
        truth[talker, start:stop] = 1
        for end in (start, stop):
            is_scored[max(0, end - _COLLAR_STEPS) : end + _COLLAR_STEPS + 1] = False
    return _wrong_percent(truth[:, is_scored], _marks(found, truth.shape[1])[:, is_scored])


def paired_gain(values: ArrayLike, rival: ArrayLike, digits: int = 1) -> str:
    """The mean difference over the same scenes, and the interval that holds 95% of 2000 resamplings of them."""
    gaps = np.subtract(values, rival)
    low, high = np.quantile(np.random.default_rng(0).choice(gaps, (2000, len(gaps))).mean(1), [0.025, 0.975])
    return f"{gaps.mean():+.{digits}f} ({low:+.{digits}f} to {high:+.{digits}f})"
