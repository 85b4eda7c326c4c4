"""Pairwise projection (Ono 2012, 2018): the exact minimum over two rows at a time."""

import torch
from torch import Tensor

from torchgiva.matrices import lanes
from torchgiva.matrices.algebra import PLAIN, Algebra
from torchgiva.priors.penalty import Penalty, penalized
from torchgiva.updates.ip import iterative_projection


def _dominant_eigenvector(matrix: Tensor) -> Tensor:
    """Of a 2 × 2 Hermitian matrix. Unlike `eigh` it never waits for the host, and has a gradient at a tie."""
    top, bottom, corner = matrix[..., 0, 0, :].real, matrix[..., 1, 1, :].real, matrix[..., 0, 1, :]
    trace = top + bottom
    gap, corner = (top - bottom) / (2 * trace), corner / trace
    eps = torch.finfo(gap.dtype).eps
    # Near a tie any vector is as good, and its huge derivative would compound over the iterations.
    is_distinct = gap.square() + lanes.abs2(corner) > eps**0.5
    gap, corner = gap.where(is_distinct, gap.detach()), corner.where(is_distinct, corner.detach())
    leading = (gap.abs() + (gap.square() + lanes.abs2(corner) + eps).sqrt()).to(corner.dtype)
    first_leads = gap >= 0
    return torch.stack(
        [torch.where(first_leads, leading, corner), torch.where(first_leads, corner.conj(), leading)], -2
    )


def _best_pair(matrices: Tensor, duals: Tensor, algebra: Algebra) -> Tensor:
    """Two new rows (batch, 2, M, bins), from their two matrices D and their two dual vectors."""
    # Only the duals' span matters, and an orthonormal basis of it keeps the 2 × 2 problem well conditioned.
    basis = lanes.normalize(torch.cat(lanes.orthogonalize(duals)[0], 1)).unsqueeze(1)
    solved = lanes.transpose(algebra.solve(matrices, basis))
    first_gram, second_gram = lanes.load_diagonal(algebra.matmul(basis.conj(), solved)).unbind(1)
    inverse = algebra.factor(second_gram)[1]
    back = lanes.adjoint(inverse)
    first = _dominant_eigenvector(algebra.matmul(algebra.matmul(inverse, first_gram), back))
    second = torch.stack([-first[:, 1], first[:, 0]], 1).conj()
    mixes = algebra.matvec(back.unsqueeze(1), torch.stack([first, second], 1))
    rows = lanes.normalize(algebra.matvec(solved, mixes).conj())
    return rows * algebra.quadratic(rows, matrices).abs().add(torch.finfo(rows.dtype).tiny).rsqrt()


def pairwise_projection(rows: Tensor, covariances: Tensor, penalty: Penalty | None, algebra: Algebra = PLAIN) -> Tensor:
    matrices = penalized(covariances, penalty, quadratic_only="ip2")
    n_outputs = rows.shape[1]
    if n_outputs == 1:
        return iterative_projection(rows, covariances, penalty)
    if n_outputs == 2:
        return _best_pair(matrices, algebra.dual_basis(rows), algebra)
    for _ in range(n_outputs):  # pairs (0, 1), (1, 2), ... (last, 0), each rolled to the front in turn
        pair = _best_pair(matrices[:, :2], algebra.dual_basis(rows)[:, :2], algebra)
        rows, matrices = torch.cat([pair, rows[:, 2:]], 1).roll(-1, 1), matrices.roll(-1, 1)
    return rows
