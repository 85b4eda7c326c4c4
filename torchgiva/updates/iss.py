"""Iterative source steering (Scheibler and Ono 2020): rank-one updates, with no matrix to invert."""

import torch
from torch import Tensor

from torchgiva.priors.penalty import Penalty, penalized
from torchgiva.tensors import lanes

_BACKGROUND_DAMPING = 1e-3


def _cross_and_power(rows: Tensor, matrices: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
    """wᵢᴴ Dᵢ d and dᴴ Dᵢ d for every output i."""
    image = lanes.matvec(matrices, direction.conj())
    return lanes.dot(rows, image), lanes.dot(direction, image).real.abs() + torch.finfo(rows.dtype).tiny


def source_steering(rows: Tensor, covariances: Tensor, penalty: Penalty | None) -> Tensor:
    matrices = penalized(covariances, penalty, quadratic_only="iss")
    n_outputs, n_mics = rows.shape[1:3]
    if n_outputs < n_mics:
        # Each axis, projected on the background, is a direction that leaves the determinant alone.
        background = lanes.eye(n_mics, rows) - lanes.matmul(lanes.dual_basis(rows).transpose(1, 2), rows)
        damping = _BACKGROUND_DAMPING * lanes.mean_diagonal(covariances).squeeze(2)  # a projection may vanish
        for direction in background.split(1, 1):
            cross, power = _cross_and_power(rows, matrices, direction)
            rows = rows - cross / (power + damping) * direction
    for index, is_own in enumerate(torch.eye(n_outputs, dtype=torch.bool, device=rows.device)[:, :, None, None]):
        direction = rows[:, index, None]
        cross, power = _cross_and_power(rows, matrices, direction)
        rows = torch.where(is_own, direction * power.rsqrt(), rows - cross / power * direction)
    return rows
