"""A block of a recording as time-frequency cells, each with the direction of its sound across the microphones."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, normalize

from torchgiva.backends import choose_stft
from torchgiva.signal.stft import Stft, fft_size
from torchgiva.tensors import lanes
from torchgiva.tensors.precision import exact_matmul

_WINDOW_SECONDS = 0.064
_BAND = (150.0, 4400.0)  # Hz
_QUIET_SHARE = 0.12  # of a bin's frames, in which nobody is taken to speak
_ABOVE_FLOOR, _SCATTER = 4.0, 12.0  # of power, from which a cell counts: noise scatters more on fewer microphones
_BELOW_MEAN = 1e-3  # of a bin's mean power: without noise, reverberation would count for ever
_SHARED, _SHARED_BINS = 0.85, 16
STEP_FRAMES = 4  # from one signature to the next, which spans four steps


def stft_at(sample_rate: int) -> Stft:
    n_fft = fft_size(_WINDOW_SECONDS, sample_rate)
    return Stft(n_fft, n_fft // 2)


def smoothed(values: Tensor, reach: int) -> Tensor:
    """The mean along the last axis, over `reach` on each side."""
    flat = values.reshape(-1, 1, values.shape[-1])
    padded = torch.nn.functional.pad(flat, (reach, reach), "replicate")
    return avg_pool1d(padded, 2 * reach + 1, 1).view(values.shape)


@dataclass(frozen=True)
class Cells:
    """A Hermitian matrix H is packed as Re H + Im H, which keeps inner products."""

    outers: Tensor  # (bins, frames, mics²): z zᴴ, where z is the cell's vector at length one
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
        size = lanes.abs2(spec).mean((1, 2), keepdim=True)
        spec = (spec * (size + 1e-20).rsqrt()).permute(1, 2, 0).contiguous()
        power = lanes.abs2(spec).sum(-1)
        level, is_recorded = smoothed(power, 1), power.sum(0) > 0
        heard = level[:, is_recorded] if is_recorded.any() else level
        floor = heard.kthvalue(max(1, round(_QUIET_SHARE * heard.shape[1])), 1, keepdim=True).values
        floor = floor * (_ABOVE_FLOOR + _SCATTER / len(block))
        counts = (power > floor + _BELOW_MEAN * heard.mean(1, keepdim=True) + 1e-12).float()
        real, imag = (part * (power + 1e-20).rsqrt().unsqueeze(-1) for part in (spec.real, spec.imag))
        outers = ((real + imag).unsqueeze(-1) * real.unsqueeze(-2)).addcmul_(
            (imag - real).unsqueeze(-1), imag.unsqueeze(-2)
        )
        hertz = torch.arange(first, last, device=block.device) * (sample_rate / stft.n_fft)
        return cls(outers.flatten(2), counts, power, hertz, size.flatten() > 1e-20)

    @property
    def n_mics(self) -> int:
        return len(self.live)

    def sums(self, weights: Tensor) -> Tensor:
        """Σ weight · z zᴴ over the frames, (bins, classes, mics²), for weights (bins, classes, frames)."""
        return exact_matmul(weights, self.outers)

    @cached_property
    def signatures(self) -> tuple[Tensor, Tensor]:
        """Where each half second sounds from, (steps, bins · mics²) at length one, and its share of good cells."""
        n_bins, n_steps = len(self.counts), self.counts.shape[1] // STEP_FRAMES
        counts = self.counts[:, : n_steps * STEP_FRAMES].unflatten(1, (n_steps, STEP_FRAMES))
        outers = self.outers[:, : n_steps * STEP_FRAMES].unflatten(1, (n_steps, STEP_FRAMES))
        mean = self.sums(self.counts[:, None]) / (self.counts.sum(1)[:, None, None] + 1)
        # What all talkers share, as close microphones do at low frequencies, would make everyone look alike. The
        # whole mean would be too much: it is all that there is of someone who does most of the talking.
        shared = smoothed(unpacked(mean).real.flatten(1).T, _SHARED_BINS).T[:, None]
        steps = counts.sum(2, keepdim=True) * (-_SHARED * shared)
        for frame in range(STEP_FRAMES):
            steps.addcmul_(outers[:, :, frame], counts[:, :, frame, None])
        steps = steps.transpose(0, 1).reshape(n_steps, -1)
        windows = steps.clone()
        for shift in (-1, 1, 2):
            windows[max(0, -shift) : n_steps - max(0, shift)] += steps[max(0, shift) : n_steps - max(0, -shift)]
        return normalize(windows, dim=1), smoothed(counts.sum((0, 2)) / (n_bins * STEP_FRAMES), 1)


def unpacked(packed: Tensor) -> Tensor:
    """(..., mics²) -> complex (..., mics, mics)."""
    square = packed.unflatten(-1, (round(packed.shape[-1] ** 0.5), -1))
    return torch.complex(square + square.mT, square - square.mT) / 2
