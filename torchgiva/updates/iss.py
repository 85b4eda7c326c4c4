"""Iterative source steering (Scheibler and Ono 2020): rank-one updates, with no matrix to invert."""

import torch
from torch import Tensor

from torchgiva.priors.penalty import Penalty, penalized
from torchgiva.tensors import lanes
from torchgiva.tensors.algebra import PLAIN, Algebra

_BACKGROUND_DAMPING = 1e-3


def source_steering(rows: Tensor, covariances: Tensor, penalty: Penalty | None, algebra: Algebra = PLAIN) -> Tensor:
    matrices = penalized(covariances, penalty, quadratic_only="iss")

    def cross_and_power(rows: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
        """wᵢᴴ Dᵢ d and dᴴ Dᵢ d for every output i."""
        image = algebra.matvec(matrices, direction.conj())
        cross, power = (algebra.matvec(left.unsqueeze(2), image) for left in (rows, direction))
        return cross, power.real.abs() + torch.finfo(rows.dtype).tiny

    n_outputs, n_mics = rows.shape[1:3]
    if n_outputs < n_mics:
        # Each axis, projected on the background, is a direction that leaves the determinant alone.
        background = lanes.eye(n_mics, rows) - algebra.matmul(lanes.transpose(algebra.dual_basis(rows)), rows)
        damping = _BACKGROUND_DAMPING * lanes.mean_diagonal(covariances).squeeze(2)  # a projection may vanish
        for direction in background.split(1, 1):
            cross, power = cross_and_power(rows, direction)
            rows = torch.addcmul(rows, cross * (power + damping).reciprocal(), direction, value=-1)
    for index, is_own in enumerate(torch.eye(n_outputs, dtype=torch.bool, device=rows.device)[:, :, None, None]):
        direction = rows[:, index, None]
        cross, power = cross_and_power(rows, direction)
        rows = torch.where(is_own, direction * power.rsqrt(), rows - cross * power.reciprocal() * direction)
    return rows
