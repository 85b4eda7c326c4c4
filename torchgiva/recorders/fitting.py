"""From how two channels' lag changed to the second one's clock: its offset, drift and jumps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchgiva.recorders.clock import Clock, Jump
from torchgiva.recorders.tracking import Channel, Evidence, follow
from torchgiva.recorders.windows import Analysis

LONGEST_TRAVEL = 0.025  # seconds: sound needs less between two microphones in a room, so a longer lag is an offset
_DRIFTS = np.arange(-520, 521) * 0.5e-6
_PILOT_WINDOWS = 60
_LEAST_WINDOWS, _LEAST_PAIRS = 3, 20
_LEAST_CLEAR = 0.2  # clear windows for each in which both hear something, but not clearly the same
_LEAST_SHARED = 0.14  # of the sound's power, where chance gives half as much
_KNOT_SECONDS = 60  # a clock's rate follows the temperature
_TOLERANCE = 0.7  # samples
_LEAST_SUPPORT = 6.0  # pairs of windows, for a jump
_LEAST_LONE_JUMP = 16.0  # samples: in channels that are otherwise in step, less may be a talker who moved
_WORN_DB, _HEAD_SECONDS = 15.0, 0.004  # by which worn microphones' balance changes, and their delays as people move
_MOST_JUMPS = 500
_LOCATING_SECONDS, _KNOWN_SECONDS = 6, 12


class Mark(NamedTuple):
    """A jump, between the last clear window that is surely before it and the first that is surely after it."""

    before: int
    after: int
    size: float


def _pairs(found: Evidence) -> np.ndarray:
    return np.concatenate([np.zeros((0, 4)), *found.pairs])


def _slope(spans: np.ndarray, changes: np.ndarray, tolerance: float, stiffness: float = 1.0) -> float:
    """Least squares, of the changes that are small."""
    weights = np.exp(-0.5 * (changes / tolerance) ** 2)
    return float((weights * spans) @ changes / ((weights * spans) @ spans + stiffness))


def _drift(pairs: np.ndarray, tolerance: float) -> float:
    """The slope that most pairs agree on, or 0 unless clearly more do than on that."""
    pairs = pairs[pairs[:, 3] > 0] if pairs[:, 3].sum() >= _LEAST_PAIRS else pairs
    spans, changes = pairs[:, 1] - pairs[:, 0], pairs[:, 2]
    some = slice(None, None, len(pairs) // 2000 + 1)

    def agreement(drift: np.ndarray | float) -> np.ndarray:
        misses = (changes[some] - np.multiply.outer(drift, spans[some])) / tolerance
        return (1 / (1 + misses**2) ** 2).sum(-1)

    drift = float(_DRIFTS[agreement(_DRIFTS).argmax()])
    for _ in range(3):
        drift += _slope(spans, changes - drift * spans, tolerance)
    return drift if agreement(drift) > 1.15 * agreement(0.0) + 1 else 0.0


def _with_sure_jumps(
    pairs: np.ndarray, left: np.ndarray, times: np.ndarray, marks: list[Mark], tolerance: float
) -> list[Mark]:
    """`marks`, with the jumps that explain what they have `left` of the changes. Only pairs of one place count."""
    left, pairs, marks = left[pairs[:, 3] > 0], pairs[pairs[:, 3] > 0], list(marks)
    earlier, later = np.searchsorted(times, pairs[:, :2]).T
    nearness = 1 / (later - earlier) ** 2  # a long pair may span two jumps, whose sum is neither

    def support(size: float, weights: np.ndarray | float) -> np.ndarray:
        """For a jump after each window: the pairs across it that it explains, less those that need none."""
        votes = ((abs(left - size) < tolerance) - 1.0 * (abs(left) < tolerance)) * weights
        return np.cumsum(np.bincount(earlier, votes, len(times)) - np.bincount(later, votes, len(times)))

    for _ in range(_MOST_JUMPS):
        sizes, counts = np.unique((left[abs(left) > tolerance] / tolerance).round(), return_counts=True)
        likely = [
            size for size in sizes[np.argsort(-counts)[:16]] * tolerance if support(size, 1).max() >= _LEAST_SUPPORT
        ]
        if not likely:
            break
        size = max(likely, key=lambda size: support(size, nearness).max())
        gains = support(size, 1)
        is_best = gains >= gains.max()
        known = next((mark for mark in marks if gains[mark.before] >= 0.8 * gains.max()), None)
        first = int(is_best.argmax()) if known is None else known.before
        across = (earlier <= first) & (later > first)
        size = float(np.median(left[across & (abs(left - size) < tolerance)]))
        left = left - size * across
        if known is None:
            marks.append(Mark(first, first + int(is_best[first:].argmin()), size))
        else:
            marks[marks.index(known)] = known._replace(size=known.size + size)
    return [mark for mark in marks if abs(mark.size) > tolerance]


def _large_jumps(left: np.ndarray, least: float) -> list[Mark]:
    """In what is `left` of the windows' lags: those that no change of talker explains."""
    if len(left) < 6:
        return []
    steady = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(left, 2, "reflect"), 5), 1)
    return [
        Mark(int(at), int(at) + 1, float(steady[at + 1] - steady[at]))
        for at in np.flatnonzero(abs(np.diff(steady)) > least)
    ]


def _located(first: Channel, second: Channel, how: Analysis, clock: Clock, index: int, span: tuple[int, int]) -> int:
    """Where within `span` a jump lies: up to there the sound fits what came before, and after it what follows."""
    jump, hop, rate = clock.jumps[index], how.n_fft // 8, how.sample_rate
    start, stop = span[0] - how.step // 2, span[1] + how.step // 2
    if stop - start > _LOCATING_SECONDS * rate:  # nobody spoke meanwhile, or not from a known place
        return jump.at
    before = float(clock.shift(np.array(jump.at - 1.0)) - clock.smooth_shift(np.array(jump.at - 1.0)))

    def phases(start: int, stop: int, jumped: float, hop: int) -> torch.Tensor:
        shifts = clock.smooth_shift(np.arange(start, stop, hop) + 0.0) + jumped
        lag, begin, end = round(shifts.mean()), start - how.n_fft // 2, start + (len(shifts) - 1) * hop + how.n_fft // 2
        cross = how.spectra(second(begin + lag, end + lag), hop) * how.spectra(first(begin, end), hop).conj()
        return cross.sgn() * how.turned(torch.from_numpy(shifts - lag).float(), cross.shape[-1])

    known = _KNOWN_SECONDS * how.step
    sides = phases(start - known, start, before, 4 * hop), phases(stop, stop + known, before + jump.size, 4 * hop)
    places = torch.cat([side.unflatten(0, (_KNOWN_SECONDS, -1)).mean(1) for side in sides])
    old, new = (
        (phases(start, stop, jumped, hop) @ places.mH).real.amax(1).numpy() for jumped in (before, before + jump.size)
    )
    lost = min(round(max(-jump.size, 0) / hop), len(old) - 1)
    fit = np.cumsum(old)[: len(old) - lost] - np.cumsum(new)[lost:]
    return start + int(fit.argmax()) * hop + hop // 2


def _wandering(pairs: np.ndarray, clock: Clock, how: Analysis, n_samples: int) -> Clock:
    """The clock, with the slow changes of its rate."""
    size, pairs = _KNOT_SECONDS * how.sample_rate, pairs[pairs[:, 3] > 0]
    left, spans = pairs[:, 2] - clock.shift(pairs[:, 1]) + clock.shift(pairs[:, 0]), pairs[:, 1] - pairs[:, 0]
    knots = np.arange(0, n_samples + size, size, dtype=float)
    near = (abs(pairs[:, :2].mean(1) - middle) < size for middle in knots[:-1] + size / 2)
    slopes = [_slope(spans[some], left[some], 2 * _TOLERANCE * how.unit, size**2 / 4) for some in near]
    shifts = clock.smooth_shift(knots) + np.cumsum([0, *slopes]) * size
    return replace(clock, times=tuple(knots), shifts=tuple(shifts))


def measure_clock(first: Channel, second: Channel, how: Analysis) -> Clock | None:
    """The clock of `second`. None if the two do not hear the same sound, and one with no shift if they are in step."""
    tolerance, travel = _TOLERANCE * how.unit, LONGEST_TRAVEL * how.sample_rate
    pilot = follow(first, second, how, most=_PILOT_WINDOWS)
    if len(pilot.times) < _LEAST_WINDOWS:
        return None
    found = follow(first, second, how, _drift(_pairs(pilot), 2 * tolerance))
    if len(found.times) < max(_LEAST_WINDOWS, _LEAST_CLEAR * len(found.missed)):
        return None
    pairs, times, lags = _pairs(found), np.array(found.times), np.array(found.lags)
    drift = _drift(pairs, tolerance / 2)

    def with_jumps(marks: list[Mark]) -> Clock:
        jumps = (Jump(round((times[before] + times[after]) / 2), size) for before, after, size in marks)
        return Clock((0.0,), (0.0,), drift, tuple(sorted(jumps)))

    marks = _large_jumps(lags - drift * times, 2 * travel)
    left = pairs[:, 2] - np.diff(with_jumps(marks).shift(pairs[:, :2]))[:, 0]
    marks = _with_sure_jumps(pairs, left, times, marks, tolerance)
    offset = float(np.median(lags - with_jumps(marks).shift(times)))
    if not drift and abs(offset) < travel and all(abs(size) < _LEAST_LONE_JUMP * how.unit for *_, size in marks):
        return Clock((0.0,), (0.0,), 0.0)
    is_worn = np.ptp(np.quantile(found.balances, [0.05, 0.95])) > _WORN_DB
    if is_worn and abs(offset) < travel and np.ptp(with_jumps(marks).shift(times)) < _HEAD_SECONDS * how.sample_rate:
        return Clock((0.0,), (0.0,), 0.0)
    power, shared = np.sum(list(found.sound.values()), 0)
    if shared < _LEAST_SHARED * power:  # a faint background is the same, and the talkers are not
        return None
    marks.sort(key=lambda mark: times[mark[0]] + times[mark[1]])
    clock = _wandering(pairs, replace(with_jumps(marks), shifts=(offset,)), how, first.n_samples)
    places = [
        _located(first, second, how, clock, index, (round(times[before]), round(times[after])))
        for index, (before, after, _) in enumerate(marks)
    ]
    return replace(
        clock, jumps=tuple(sorted(Jump(at, jump.size) for at, jump in zip(places, clock.jumps, strict=True)))
    )
