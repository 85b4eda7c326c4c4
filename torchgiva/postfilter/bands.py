"""The post-filter's bands: single bins where speech is strong, and ever wider ones above."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.tensors.constants import constant
from torchgiva.tensors.precision import exact_matmul

TOP_BANDS = 4


class Layout(NamedTuple):
    n_bins: int  # up to about 8 kHz. Higher bins are not measured, and follow the top bands.
    n_single: int
    n_bands: int


class Bands:
    def __init__(self, layout: Layout, n_bins: int, like: Tensor) -> None:
        (n_measured, n_single, n_bands), self.layout, self.n_bins = layout, layout, n_bins
        n_wide = n_bands - n_single
        bins = torch.arange(n_single, max(n_bins, n_measured), dtype=like.dtype.to_real(), device=like.device)[:, None]
        # No bin lies within rounding of an edge, so every device agrees on them.
        band = (((bins + 0.5) / n_single).log() * (n_wide / math.log(n_measured / n_single))).floor()
        wide = torch.arange(n_wide, device=like.device)
        self._wide = torch.where(bins < n_measured, band == wide, (wide >= n_wide - TOP_BANDS) / TOP_BANDS).to(bins)
        self.widths = self.sum(bins.new_ones(1, n_bins)).clamp_min(1)

    def sum(self, values: Tensor) -> Tensor:
        """Real (..., bins) -> (..., bands)."""
        n_measured, n_single, _ = self.layout
        values = values if values.shape[-1] >= n_measured else pad(values, (0, n_measured - values.shape[-1]))
        wide = exact_matmul(values[..., n_single:n_measured].flatten(0, -2), self._wide[: n_measured - n_single])
        return torch.cat([values[..., :n_single], wide.view(*values.shape[:-1], -1)], -1)

    def spread(self, values: Tensor) -> Tensor:
        """Real (..., bands) -> (..., bins)."""
        n_single = self.layout.n_single
        wide = exact_matmul(values[..., n_single:].flatten(0, -2), self._wide.T)
        return torch.cat([values[..., :n_single], wide.view(*values.shape[:-1], -1)], -1)[..., : self.n_bins]


@constant
def bands_of(like: Tensor, layout: Layout, n_bins: int) -> Bands:
    return Bands(layout, n_bins, like)
