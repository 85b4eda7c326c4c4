"""How one recorder's samples lie against the first recorder's, and reading it in the first one's time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.matrices import lanes
from torchgiva.signal.stft import fft_size, inverse_fft, overlap_add, window_of

Read = Callable[[int, int], Tensor]  # samples `start` to `stop`, (channels, samples)

_FRAME_SECONDS = 0.032  # within which a drift of 200 ppm is a tenth of a sample
_JUMP_DOUBT = 0.1  # seconds on each side of a jump, in which the recorder is not used


class Jump(NamedTuple):
    at: int  # in the first recorder's samples
    size: float  # negative where this recorder lost samples, and positive where the first did


@dataclass(frozen=True)
class Clock:
    """The first recorder's sample t is this one's sample t + shift(t)."""

    times: tuple[float, ...]
    shifts: tuple[float, ...]  # at those times, without the jumps
    drift: float  # the mean slope, which also holds beyond the times
    jumps: tuple[Jump, ...] = ()

    def smooth_shift(self, times: np.ndarray) -> np.ndarray:
        wander = np.array(self.shifts) - self.drift * np.array(self.times)
        return np.interp(times, self.times, wander) + self.drift * times

    def shift(self, times: np.ndarray) -> np.ndarray:
        sizes = np.cumsum([0, *(jump.size for jump in self.jumps)])
        return self.smooth_shift(times) + sizes[np.searchsorted([jump.at for jump in self.jumps], times, "right")]


def padded(read: Read, n_samples: int, start: int, stop: int) -> Tensor:
    """With zeros before the recording's start and after its end."""
    first, last = min(max(start, 0), n_samples - 1), min(max(stop, 1), n_samples)
    if start >= n_samples or stop <= 0:
        like = read(0, 1)
        return like.new_zeros(len(like), stop - start)
    samples = read(first, last)
    return samples if (first, last) == (start, stop) else pad(samples, (first - start, stop - last))


def read_in_step(read: Read, clock: Clock, sample_rate: int, start: int, stop: int) -> Tensor:
    """Samples `start` to `stop` of the first recorder's time. `read` has to take any span.

    Each short frame is moved by whole samples and a turn of its phase. The frames lie on one grid for the whole
    recording, so a sample does not depend on the span that it is read in.
    """
    size = fft_size(_FRAME_SECONDS, sample_rate)
    hop = size // 2
    starts = np.arange(start // hop - 1, (stop - 1) // hop + 1) * hop
    places = starts + clock.shift(starts + hop)
    whole = places.round().astype(int)
    source = read(int(whole.min()), int(whole.max()) + size)
    window, bins = window_of(source, "sine", size), torch.arange(hop + 1).to(source)
    turn = torch.from_numpy(places - whole).to(source)[:, None] * (bins * (2 * torch.pi / size))
    frames = source.unfold(-1, size, 1)[:, torch.from_numpy(whole - whole.min()).to(source.device)] * window
    moved = inverse_fft(torch.fft.rfft(frames) * lanes.phasors(turn), size) * window
    samples = overlap_add(moved, hop)[:, start - starts[0] : stop - starts[0]]
    doubt = round(_JUMP_DOUBT * sample_rate)
    for at, jump in clock.jumps:
        samples[:, max(0, at - doubt - start) : max(0, at + doubt + round(max(-jump, 0)) - start)] = 0
    return samples
