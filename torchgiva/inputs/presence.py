"""Which channels run when. A recorder may start late, stop, or go silent at any moment."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_max_pool1d, avg_pool1d, interpolate, max_pool1d

from torchgiva.signal.runs import runs

_STEP_SECONDS = 0.008  # about
_LEVEL_STEPS = 16
_AUDIBLE = 1e-3  # of the block's mean power: while all are quieter, a silent channel proves nothing
_MUTED_SHARE, _MUTED_FLOOR, _MUTED_STEPS = 3e-3, 0.5, 60  # of its usual share of the sound, and of its own quietest
_MARGIN_STEPS = 20  # from a channel's end, within which the filters would miss it
_FADE_STEPS = 3
_LEAST_SECONDS = 8.0  # for which more channels have to run, for their filters to beat those of fewer
_MOST_SETS = 4
_ALWAYS, _NEVER = 0.75, 0.25  # of a speaker's speech, whose labels are not exact


class Presence(NamedTuple):
    """A set of channels that is separated in a run of its own."""

    channels: tuple[int, ...]
    running: Tensor | None  # (samples,) from 0 to 1: where they all run. None is everywhere.
    serving: Tensor | None  # (samples,) from 0 to 1: their share of the output

    def masked(self, block: Tensor) -> Tensor:
        return block if self.running is None else block * self.running


def faded(marks: Tensor, n_samples: int) -> Tensor:
    """Marks (rows, steps) as gains on the samples, which do not click."""
    return interpolate(avg_pool1d(marks[None], 3, 1, 1, count_include_pad=False), n_samples, mode="linear")[0]


def silent_steps(power: Tensor) -> np.ndarray:
    """(channels, steps): digitally silent, or muted to a hiss, while others hear something."""
    level = avg_pool1d(power, _LEVEL_STEPS + 1, 1, _LEVEL_STEPS // 2).numpy()
    loudest, is_zero = level.max(0), (power == 0).numpy()
    is_audible, is_off = (loudest > _AUDIBLE * loudest.mean()) & ~is_zero.all(0), np.zeros_like(is_zero)
    for channel_level, zeros, off in zip(level, is_zero, is_off, strict=True):
        for start, stop in runs(zeros):
            off[start:stop] = is_audible[start:stop].any()
        if not (is_audible & ~off).any():
            continue
        share = channel_level / (loudest + 1e-30)
        is_low = is_audible & ~off & (share < _MUTED_SHARE * np.quantile(share[is_audible & ~off], 0.95))
        if is_low.sum() < _MUTED_STEPS // 2:
            continue
        # A microphone that is only far from this talker still hears the room in the pauses, and a muted one does not.
        is_hiss = channel_level <= 3 * np.median(channel_level[is_low])
        stretches = [span for span in runs(is_hiss) if is_low[slice(*span)].sum() >= _MUTED_STEPS // 2]
        is_muted = np.zeros_like(off)
        for start, stop in stretches:
            is_muted[max(0, start - _LEVEL_STEPS // 2) : stop + _LEVEL_STEPS // 2] = True
        rest = channel_level[~is_muted & ~off]
        if len(rest) and np.median(channel_level[is_low]) < _MUTED_FLOOR * np.quantile(rest, 0.01):
            off |= is_muted
    return is_off


def is_a_line(power: Tensor, is_off: np.ndarray, alone: Tensor) -> np.ndarray:
    """(channels,): always silent while one speaker talks and never while another does, as each side of a call is."""
    marks, sound = (adaptive_max_pool1d(rows, is_off.shape[1]) for rows in (alone, power.sum(0, keepdim=True)))
    speech = (marks * (sound / (sound.max() + 1e-300)).sqrt()).numpy()
    shares = (speech @ is_off.T / (speech.sum(1, keepdims=True) + 1e-30))[speech.any(1)]
    return (shares > _ALWAYS).any(0) & (shares < _NEVER).any(0)


def _widened(marks: np.ndarray, steps: int) -> np.ndarray:
    return max_pool1d(torch.from_numpy(marks).float(), 2 * steps + 1, 1, steps).numpy() > 0


def channel_sets(is_off: np.ndarray, n_samples: int) -> list[Presence]:
    """For the steps (channels, steps) of a block. The sets' shares of the output add up to 1."""
    if not is_off.any():
        return [Presence(tuple(range(len(is_off))), None, None)]
    is_near = _widened(is_off, _MARGIN_STEPS)
    is_near = np.where(is_near.all(0), is_off, is_near)  # as where one recorder takes over from another
    while len(np.unique(is_near, axis=1).T) > 2 * _MOST_SETS:  # the flakiest channel goes
        flakiest = abs(np.diff(is_near.astype(int))).sum(1).argmax()
        is_near[flakiest] = is_off[flakiest] = True
    patterns, which = np.unique(~is_near, axis=1, return_inverse=True)
    chosen: dict[tuple[int, ...], np.ndarray] = {}
    for index in np.argsort(patterns.sum(0), kind="stable"):
        channels = tuple(np.flatnonzero(patterns[:, index]).tolist())
        fewer = [known for known in chosen if set(known) < set(channels) and len(known) > 1]
        is_brief = (~is_off[list(channels)]).all(0).mean() < min(0.4, _LEAST_SECONDS / _STEP_SECONDS / is_off.shape[1])
        channels = fewer[-1] if fewer and (is_brief or len(chosen) >= _MOST_SETS) else channels
        chosen[channels] = chosen.get(channels, False) | (which.ravel() == index)

    def ramped(marks: np.ndarray) -> Tensor | None:
        if marks.all():
            return None
        steps = interpolate(torch.from_numpy(marks)[None, None].double(), n_samples)[0, 0]
        reach = _FADE_STEPS * n_samples // len(marks) // 2
        padded = torch.nn.functional.pad(steps[None], (reach + 1, reach), "replicate")[0]
        sums = padded.cumsum(0)
        return (sums[2 * reach + 1 :] - sums[: -2 * reach - 1]).float() / (2 * reach + 1)

    return [
        Presence(
            channels, ramped(~_widened(np.atleast_2d(is_off[list(channels)].any(0)), 2)[0] | serves), ramped(serves)
        )
        for channels, serves in chosen.items()
    ]
