"""Sharing a block's cells among places: a mixture of complex angular Gaussians whose weights vary over time.

Ito, Araki and Nakatani (2016). A place is a full-rank matrix per bin, so it owns its echoes too.
"""

import torch
from torch import Tensor

from torchgiva.diarization.cells import Cells, smoothed, unpacked
from torchgiva.tensors import lanes
from torchgiva.tensors.precision import exact_matmul

_PRIOR_CELLS = 2.0  # of the noise's shape, which each place is given, so that a bin that it hardly uses says little
_LOADING = 2e-3
_LEAST_WEIGHT = 0.02
_SHARPNESS = 1.5  # few speak at once, so the weights are drawn toward the leaders


class MixtureModel:
    """The last class is the noise. `shares` (bins, classes, frames) say whom each cell that counts belongs to."""

    def __init__(self, cells: Cells, weights: Tensor) -> None:
        """`weights` (places, frames) are a first guess at who is active."""
        self.cells = cells
        quiet = 1.001 - cells.counts
        self.noise = cells.sums(quiet[:, None]) / quiet.sum(1)[:, None, None]
        self._share_out(torch.cat([weights, torch.zeros_like(weights[:1])]) * cells.counts[:, None])
        self._forms = torch.ones_like(self.shares[:1, :, :1])

    def _share_out(self, shares: Tensor) -> None:
        self.shares = shares
        self.owned = shares.mean(0)  # the share of all bins that each class has in each frame, (classes, frames)

    def regroup(self, groups: list[list[int]]) -> None:
        """Each group of places becomes one. The cells of a place in no group are shared out by the next `step`."""
        groups = [*groups, [self.shares.shape[1] - 1]]
        self._share_out(torch.stack([self.shares[:, group].sum(1) for group in groups], 1))
        self._forms = self._forms[:, [group[0] for group in groups]]

    def step(self, temper: float = 0.0) -> None:
        """One round of expectation and maximisation. `temper` evens out the weights over time."""
        cells, size = self.cells, self.cells.n_mics
        counts = self.shares.sum(2, keepdim=True)
        sums = cells.sums(self.shares / self._forms)
        sums = sums * (counts / (sums[..., :: size + 1].sum(-1, keepdim=True) + 1e-12))
        shapes = (sums + _PRIOR_CELLS * self.noise) / (counts + _PRIOR_CELLS)
        shapes[:, -1:] = self.noise
        matrices = unpacked(shapes).permute(1, 2, 3, 0).contiguous()
        factor, inverse = lanes.cholesky_with_inverse(matrices + _LOADING / size * lanes.eye(size, matrices))
        precision = lanes.matmul(lanes.adjoint(inverse), inverse).permute(3, 0, 1, 2)
        log_det = 2 * factor.real.diagonal(dim1=1, dim2=2).log().sum(-1).T
        self._forms = exact_matmul((precision.real + precision.imag).flatten(2), cells.outers).clamp_min_(1e-3)
        weights = smoothed(self.owned, 2) ** _SHARPNESS
        weights = weights / (weights.sum(0) + 1e-9) + _LEAST_WEIGHT + temper
        scores = (weights.log() - log_det.unsqueeze(-1)).sub_(self._forms.log(), alpha=size)
        self._share_out(scores.softmax(1).mul_(cells.counts[:, None]))
