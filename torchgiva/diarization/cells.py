"""A block of a recording as time-frequency cells, each with the direction of its sound across the microphones."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchgiva.backends import choose_stft
from torchgiva.signal.stft import Stft, fft_size
from torchgiva.tensors import lanes
from torchgiva.tensors.memory import fresh
from torchgiva.tensors.precision import exact_matmul

_WINDOW_SECONDS = 0.064
_BAND = (150.0, 4400.0)  # Hz
_QUIET_SHARE = 0.12  # of a bin's frames, in which nobody is taken to speak
_ABOVE_FLOOR, _SCATTER = 4.0, 12.0  # of power, from which a cell counts: noise scatters more on fewer microphones
_BELOW_MEAN = 1e-3  # of a bin's mean power: without noise, reverberation would count for ever
_SHARED, _SHARED_BINS = 0.85, 16
_CACHED_BINS = 16
STEP_FRAMES = 4  # from one window to the next, which spans four steps


def stft_at(sample_rate: int) -> Stft:
    n_fft = fft_size(_WINDOW_SECONDS, sample_rate)
    return Stft(n_fft, n_fft // 2)


def smoothed(values: Tensor, reach: int) -> Tensor:
    """The mean along the last axis, over `reach` on each side."""
    flat = values.reshape(-1, 1, values.shape[-1])
    padded = pad(flat, (reach, reach), "replicate")
    return avg_pool1d(padded, 2 * reach + 1, 1).view(values.shape)


def _by_bins(*tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """A few bins at a time, which fit a CPU's cache."""
    return zip(*(own.split(_CACHED_BINS if own.is_cpu else len(own)) for own in tensors), strict=True)


@dataclass(frozen=True)
class Cells:
    """A Hermitian matrix H is packed as Re H + Im H, which keeps inner products."""

    outers: Tensor  # (bins, mics², frames): z zᴴ, where z is the cell's vector at length one
    counts: Tensor  # (bins, frames): 1 where the cell stands above the noise
    power: Tensor  # (bins, frames)
    hertz: Tensor  # (bins,)
    live: Tensor  # (mics,): whether each channel has sound

    @classmethod
    def of(cls, block: Tensor, sample_rate: int) -> "Cells":
        """From (mics, samples)."""
        stft = choose_stft("auto", stft_at(sample_rate), block)
        first, last = (min(round(edge * stft.n_fft / sample_rate), stft.n_bins - 1) for edge in _BAND)
        spec = stft.analyze(block.float() / (block.abs().amax(1, keepdim=True).float() + 1e-30), n_bins=last)[:, first:]
        spec = spec.transpose(0, 1).contiguous()
        powers = lanes.abs2(spec)
        size = powers.mean((0, 2), keepdim=True)
        power = powers.div_(size + 1e-20).sum(1)
        level, is_recorded = smoothed(power, 1), power.sum(0) > 0
        heard = level[:, is_recorded] if is_recorded.any() else level
        floor = heard.kthvalue(max(1, round(_QUIET_SHARE * heard.shape[1])), 1, keepdim=True).values
        floor = floor * (_ABOVE_FLOOR + _SCATTER / len(block))
        counts = (power > floor + _BELOW_MEAN * heard.mean(1, keepdim=True) + 1e-12).float()
        outers = fresh(power, (len(spec), len(block), *spec.shape[1:]))
        for own, vectors, length in _by_bins(outers, spec, power[:, None]):
            scale = (size + 1e-20).rsqrt() * (length + 1e-20).rsqrt()
            real, imag = vectors.real * scale, vectors.imag * scale
            torch.mul((real + imag)[:, :, None], real[:, None], out=own)
            own.addcmul_((imag - real)[:, :, None], imag[:, None])
        hertz = torch.arange(first, last, device=block.device) * (sample_rate / stft.n_fft)
        return cls(outers.flatten(1, 2), counts, power, hertz, size.flatten() > 1e-20)

    @property
    def n_mics(self) -> int:
        return len(self.live)

    def sums(self, weights: Tensor) -> Tensor:
        """Σ weight · z zᴴ over the frames, (bins, classes, mics²), for weights (bins, classes, frames)."""
        return exact_matmul(self.outers, weights.mT).mT

    def likeness(self) -> tuple[Tensor, Tensor]:
        """The cosine between where any two half seconds sound from, (steps, steps), and their shares of good cells."""
        n_steps = self.counts.shape[1] // STEP_FRAMES
        mean = self.sums(self.counts[:, None]) / (self.counts.sum(1)[:, None, None] + 1)
        # What all talkers share, as close microphones do at low frequencies, would make everyone look alike. The
        # whole mean would be too much: it is all that there is of someone who does most of the talking.
        shared = _SHARED * smoothed(unpacked(mean).real.flatten(1).T, _SHARED_BINS).T[..., None]
        counts, outers = (own[..., : n_steps * STEP_FRAMES] for own in (self.counts[:, None], self.outers))
        products, ones = mean.new_zeros(n_steps, n_steps), mean.new_ones(STEP_FRAMES)
        for own, common, count in _by_bins(outers, shared, counts):
            steps = exact_matmul((own - common).mul_(count).view(-1, STEP_FRAMES), ones).view(-1, n_steps)
            products += exact_matmul(steps.T, steps)
        for _ in range(2):  # from steps to the windows that span them, along each axis
            products = pad(products, (1, 2)).unfold(1, 4, 1).sum(2).T
        scale = (products.diagonal() + 1e-12).rsqrt()
        return products * scale * scale[:, None], smoothed(counts.mean((0, 1)).view(n_steps, -1).mean(1), 1)


def unpacked(packed: Tensor) -> Tensor:
    """(..., mics²) -> complex (..., mics, mics)."""
    square = packed.unflatten(-1, (round(packed.shape[-1] ** 0.5), -1))
    return torch.complex(square + square.mT, square - square.mT) / 2
