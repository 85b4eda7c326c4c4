"""A block of a recording as time-frequency cells, each with the direction of its sound across the microphones."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchgiva.matrices import lanes
from torchgiva.signal.level import noise_floor
from torchgiva.signal.stft import Stft
from torchgiva.tensors.constants import counting
from torchgiva.tensors.memory import fresh, in_pieces
from torchgiva.tensors.precision import exact_matmul

BAND = (150.0, 3900.0)  # Hz: a telephone has it too
_ABOVE_FLOOR = 3.0  # of power, from which a cell counts
_BELOW_MEAN = 1e-3  # of a bin's mean power: without noise, reverberation would count for ever
_CACHED_BINS = 8


def smoothed(values: Tensor, reach: int) -> Tensor:
    """The mean along the last axis, over `reach` on each side."""
    flat = values.reshape(-1, 1, values.shape[-1])
    padded = pad(flat, (reach, reach), "replicate")
    return avg_pool1d(padded, 2 * reach + 1, 1).view(values.shape)


def by_bins(*tensors: Tensor) -> list[tuple[Tensor, ...]]:
    """A few bins at a time, which fit a CPU's cache."""
    return list(zip(*(in_pieces(part, _CACHED_BINS, 0) for part in tensors), strict=True))


def packed(matrices: Tensor) -> Tensor:
    """Hermitian (..., mics, mics) -> real (..., mics²), as Re + Im, which keeps inner products."""
    return (matrices.real + matrices.imag).flatten(-2)


def unpacked(values: Tensor) -> Tensor:
    square = values.unflatten(-1, (round(values.shape[-1] ** 0.5), -1))
    return torch.complex(square + square.mT, square - square.mT) / 2


@dataclass(frozen=True)
class SpatialCells:
    """Every channel is brought to one power first, so that its gain does not matter."""

    outers: Tensor  # (bins, mics², frames): z zᴴ, `packed`, where z is the cell's vector at length one
    counts: Tensor  # (bins, frames): 1 where the cell stands above the noise
    power: Tensor  # (bins, frames)
    floor: Tensor  # (bins, 1): the noise's power
    hertz: Tensor  # (bins,)
    channel_power: Tensor  # (mics,), as it was

    @classmethod
    def of(cls, block: Tensor, sample_rate: int, stft: Stft) -> "SpatialCells":
        """From (mics, samples) at the reference level."""
        first, last = (min(round(edge * stft.n_fft / sample_rate), stft.n_bins - 1) for edge in BAND)
        spec = stft.analyze(block, n_bins=last)[:, first:].transpose(0, 1).contiguous()
        powers = lanes.abs2(spec)
        channel_power = powers.mean((0, 2), keepdim=True) + 1e-20
        power = powers.div_(channel_power).mean(1)
        floor = noise_floor(power) + _BELOW_MEAN / _ABOVE_FLOOR * power.mean(1, keepdim=True) + 1e-12
        outers = fresh(power, (len(spec), len(block), *spec.shape[1:]))
        for products, vectors, length in by_bins(outers, spec, power[:, None]):
            scale = channel_power.rsqrt() * (len(block) * length + 1e-20).rsqrt()
            real, imag = vectors.real * scale, vectors.imag * scale
            torch.mul((real + imag)[:, :, None], real[:, None], out=products)
            products.addcmul_((imag - real)[:, :, None], imag[:, None])
        hertz = counting(block, first, last, 1, sample_rate / stft.n_fft)
        counts = (power > (_ABOVE_FLOOR + 6 / len(block)) * floor).float()  # noise scatters more on few microphones
        return cls(outers.flatten(1, 2), counts, power, floor, hertz, channel_power.flatten())

    @property
    def n_mics(self) -> int:
        return len(self.channel_power)

    def sums(self, weights: Tensor) -> Tensor:
        """Σ weight · z zᴴ over the frames, (bins, classes, mics²), for weights (bins, classes, frames)."""
        return exact_matmul(weights, self.outers.mT)

    @cached_property
    def nearness(self) -> Tensor:
        """How far each microphone alone holds each frame's sound, from 0 to 1: (mics, frames)."""
        shares = (self.outers[:, :: self.n_mics + 1] * self.counts[:, None]).mean(0)
        counted = self.counts.mean(0)
        excess = (self.n_mics * shares - counted) / (self.n_mics - 1) if self.n_mics > 1 else counted[None]
        return (excess / (counted + 0.15)).clamp_min(0)
