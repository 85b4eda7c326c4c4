"""Iterative source steering (Scheibler and Ono 2020): rank-one updates, with no matrix to invert."""

import torch
from torch import Tensor

from torchgiva.matrices import lanes
from torchgiva.matrices.algebra import PLAIN, Algebra
from torchgiva.priors.penalty import Penalty, penalized

_BACKGROUND_DAMPING = 1e-3


def source_steering(rows: Tensor, covariances: Tensor, penalty: Penalty | None, algebra: Algebra = PLAIN) -> Tensor:
    matrices, tiny = penalized(covariances, penalty, quadratic_only="iss"), torch.finfo(rows.dtype).tiny

    def dot(left: Tensor, right: Tensor) -> Tensor:
        return algebra.matvec(left.unsqueeze(2), right)

    n_outputs, n_mics = rows.shape[1:3]
    if n_outputs < n_mics:
        # Each axis, projected on the background, is a direction that leaves the determinant alone.
        background = lanes.eye(n_mics, rows) - algebra.matmul(lanes.transpose(algebra.dual_basis(rows)), rows)
        damping = _BACKGROUND_DAMPING * lanes.mean_diagonal(covariances).squeeze(2) + tiny  # a projection may vanish
        images = algebra.matmul(matrices, lanes.adjoint(background).unsqueeze(1))
        for direction, image in zip(background.split(1, 1), images.unbind(3), strict=True):
            amount = dot(rows, image) * (dot(direction, image).real.abs() + damping).reciprocal()
            rows = torch.addcmul(rows, amount, direction, value=-1)
    for index in range(n_outputs):
        direction = rows[:, index, None]
        image = algebra.matvec(matrices, direction.conj())
        power = dot(direction, image).real.abs() + tiny
        others = torch.addcmul(rows, dot(rows, image) * power.reciprocal(), direction, value=-1)
        rows = torch.cat([others[:, :index], direction * power[:, index, None].rsqrt(), others[:, index + 1 :]], 1)
    return rows
