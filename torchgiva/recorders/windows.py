"""What a second of sound says about two channels' clocks.

The delay between two microphones also depends on who speaks. So windows are compared with each other: where the same
place speaks in both, any change of the delay is the clocks'. This is the coherence drift of Gburrek, Schmalenstroeer
and Haeb-Umbach (2022), over all pairs of windows within reach.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, normalize

from torchgiva.matrices import lanes
from torchgiva.signal.stft import fft_size, window_of

_FRAME_SECONDS, _FRAMES = 0.128, 16
_BAND = (100.0, 4000.0)  # Hz
_TREND_BINS = 33
CLEAR_PEAK = 6.0  # standard deviations of a correlation: chance reaches about 4
SAME_PLACE = 0.3  # correlation of two windows' colours
ALIKE = 0.3  # correlation of their coherences, at the best delay


class Window(NamedTuple):
    """Each (..., bins) and of length one, except the last four, which are (...)."""

    coherence: Tensor
    colour: Tensor  # the ripple of the two channels' power ratio, which tells the place and ignores any delay
    lag: Tensor  # samples by which the second channel is behind
    clarity: Tensor  # of that lag
    power: Tensor  # of the first channel, or 0 if either is digitally silent
    shared: Tensor  # the part of that power which the second channel explains


@dataclass(frozen=True)
class Analysis:
    sample_rate: int

    @cached_property
    def n_fft(self) -> int:
        return fft_size(_FRAME_SECONDS, self.sample_rate)

    @property
    def step(self) -> int:
        """From one window to the next."""
        return _FRAMES * self.n_fft // 2

    @property
    def length(self) -> int:
        return self.step + self.n_fft // 2

    @property
    def unit(self) -> float:
        """The samples that count as one in a tolerance."""
        return max(1, self.sample_rate / 16_000)

    def spectra(self, samples: Tensor, hop: int | None = None) -> Tensor:
        """(..., samples) -> (..., frames, bins of the band and below it)."""
        n_bins = int(min(_BAND[1] / self.sample_rate, 0.25) * self.n_fft)
        frames = samples.unfold(-1, self.n_fft, hop or self.n_fft // 2) * window_of(samples, "hann", self.n_fft)
        spectra = torch.fft.rfft(frames)[..., :n_bins]
        spectra[..., : int(_BAND[0] / self.sample_rate * self.n_fft) + 1] = 0
        return spectra

    def turned(self, shift: Tensor, n_bins: int) -> Tensor:
        """What takes a delay of `shift` (...) samples out of a cross-spectrum, (..., bins)."""
        phase = shift.unsqueeze(-1) * torch.arange(n_bins).to(shift) * (2 * torch.pi / self.n_fft)
        return lanes.phasors(phase)

    def peak(self, cross: Tensor, either_sign: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Of the correlation that cross-spectra (..., bins) stand for: its place in samples, height and spread."""
        correlation = torch.fft.irfft(cross, self.n_fft) * (self.n_fft / 2)
        correlation = correlation.abs() if either_sign else correlation
        height, place = correlation.max(-1, keepdim=True)
        before, after = (correlation.gather(-1, (place + side) % self.n_fft) for side in (-1, 1))
        fraction = 0.5 * (after - before) / (2 * height - before - after + 1e-12)
        lag = (place + self.n_fft // 2) % self.n_fft - self.n_fft // 2 + fraction
        return lag[..., 0], height[..., 0], correlation.square().mean(-1).sqrt()

    def window(self, first: Tensor, second: Tensor, drift: float = 0.0) -> Window:
        """From two channels' `spectra`. `drift` is taken out within the window."""
        cross = second * first.conj()
        if drift:
            times = (torch.arange(_FRAMES).to(cross.real) - (_FRAMES - 1) / 2) * (self.n_fft // 2)
            cross = cross * self.turned(drift * times, cross.shape[-1])
        powers = [lanes.abs2(part).sum(-2) for part in (first, second)]
        own, other = (power + 1e-9 * power.mean(-1, keepdim=True) + 1e-30 for power in powers)
        coherence = cross.sum(-2) * own.rsqrt() * other.rsqrt()
        weight, ratio = lanes.abs2(coherence), other.log() - own.log()

        def smooth(values: Tensor) -> Tensor:
            return avg_pool1d(values.reshape(-1, values.shape[-1]), _TREND_BINS, 1, _TREND_BINS // 2).view_as(values)

        colour = (ratio - smooth(ratio * weight) / (smooth(weight) + 1e-9)).clamp(-2, 2) * weight
        lag, height, spread = self.peak(coherence, either_sign=True)  # a channel may be inverted
        power = powers[0].sum(-1) * (powers[1].sum(-1) > 0)
        shared = (weight * own).sum(-1) / own.sum(-1)
        coherence = coherence * weight
        coherence = coherence * (lanes.abs2(coherence).sum(-1, keepdim=True) + 1e-24).rsqrt()
        return Window(coherence, normalize(colour, dim=-1), lag, height / (spread + 1e-12), power, shared)
