"""A few hundred bins of the speech band, which are enough to tell where sound comes from."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchgiva.matrices import lanes
from torchgiva.tensors.constants import counting
from torchgiva.tensors.precision import exact_matmul

SPEECH_BAND = (300.0, 7300.0)  # Hz
_PROBED_BINS = 200


def speech_bins(bin_width: float, n_bins: int) -> range:
    """The bins within the speech band, for bins `bin_width` Hz apart. Never fewer than two."""
    low, high = (round(frequency / bin_width) for frequency in SPEECH_BAND)
    high = max(min(high, n_bins - 1), 2)
    return range(min(low, high - 2), high)


def phase_only(spec: Tensor, power: Tensor | None = None) -> Tensor:
    """`power` is its `abs2`, if the caller has that already."""
    return spec * ((lanes.abs2(spec) if power is None else power) + 1e-12).rsqrt()


@dataclass(frozen=True)
class Probe:
    bins: slice
    bin_width: float
    frequencies: Tensor  # Hz, (probed,)
    spec: Tensor  # (batch, probed, mics, frames), at the reference level and zero on padding

    @classmethod
    def of(cls, spec: Tensor, bin_width: float) -> "Probe":
        """From a spectrogram (batch, mics, freq, time) whose bins are `bin_width` Hz apart."""
        band = speech_bins(bin_width, spec.shape[2])
        bins = slice(band.start, band.stop, max(1, len(band) // _PROBED_BINS))
        hertz = counting(spec, bins.start, bins.stop, bins.step, bin_width)
        return cls(bins, bin_width, hertz, spec[:, :, bins].transpose(1, 2).contiguous())

    @cached_property
    def phase_covariance(self) -> Tensor:
        """(batch, probed, mics, mics), without a gradient."""
        phases = phase_only(self.spec.detach())
        return exact_matmul(phases, phases.mH)

    def response(self, steering: Tensor) -> Tensor:
        """SRP-PHAT, (batch, candidates), for steering vectors (batch or 1, candidates, mics, probed)."""
        vectors = steering.permute(0, 3, 2, 1).contiguous()
        products = torch.view_as_real(vectors) * torch.view_as_real(exact_matmul(self.phase_covariance, vectors))
        return products.flatten(1, 2).sum(1).sum(-1)
