"""The post-filter's bands: single bins where speech is strong, and ever wider ones above."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.tensors.precision import exact_matmul

N_BINS = 513  # up to about 8 kHz. Higher bins are not measured, and follow the top bands.
N_BANDS = 80
_SINGLE_BINS = 40
_TOP_BANDS = 4


class Bands:
    def __init__(self, n_bins: int, like: Tensor) -> None:
        n_wide = N_BANDS - _SINGLE_BINS
        bins = torch.arange(_SINGLE_BINS, max(n_bins, N_BINS), dtype=like.dtype.to_real(), device=like.device)
        # No bin lies within rounding of an edge, so every device agrees on them.
        band = (((bins + 0.5) / _SINGLE_BINS).log() * (n_wide / math.log(N_BINS / _SINGLE_BINS))).floor()[:, None]
        wide = torch.arange(n_wide, device=like.device)
        self._wide = torch.where(bins[:, None] < N_BINS, band == wide, (wide >= n_wide - _TOP_BANDS) / _TOP_BANDS)
        self._wide, self.n_bins = self._wide.to(bins), n_bins

    def sum(self, values: Tensor) -> Tensor:
        """Real (..., bins) -> (..., bands)."""
        values = values if values.shape[-1] >= N_BINS else pad(values, (0, N_BINS - values.shape[-1]))
        wide = exact_matmul(values[..., _SINGLE_BINS:N_BINS].flatten(0, -2), self._wide[: N_BINS - _SINGLE_BINS])
        return torch.cat([values[..., :_SINGLE_BINS], wide.view(*values.shape[:-1], -1)], -1)

    def spread(self, values: Tensor) -> Tensor:
        """Real (..., bands) -> (..., bins)."""
        wide = exact_matmul(values[..., _SINGLE_BINS:].flatten(0, -2), self._wide.T)
        return torch.cat([values[..., :_SINGLE_BINS], wide.view(*values.shape[:-1], -1)], -1)[..., : self.n_bins]
