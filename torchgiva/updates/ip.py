"""Iterative projection (Ono 2011): the exact minimum over one row at a time."""

import torch
from torch import Tensor

from torchgiva.matrices import lanes
from torchgiva.priors.penalty import Penalty, penalized
from torchgiva.tensors.gradients import gradient_by


def _free_filter_gradient(grad: Tensor, best: Tensor, matrix: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
    inverse_norm = lanes.dot(best, dual.conj()).real.abs().add(torch.finfo(dual.dtype).tiny).reciprocal()
    solved, along = lanes.solve(matrix, grad), best * lanes.dot(best, grad.conj()).real
    return (along * 0.5 - solved).unsqueeze(-2) * best.conj().unsqueeze(-3), (solved - along) * inverse_norm


@gradient_by(_free_filter_gradient)
def _free_filter(matrix: Tensor, dual: Tensor) -> Tensor:
    """D⁻¹a, scaled so that wᴴDw = 1."""
    free = lanes.solve(matrix, dual)
    return free * lanes.dot(free, dual.conj()).real.abs().add(torch.finfo(dual.dtype).tiny).rsqrt()


def _best_filter(matrix: Tensor, dual: Tensor, linear: Tensor | None) -> Tensor:
    """The w that minimises wᴴDw − 2 Re(bᴴw) − log|wᴴa|², for the dual vector a (Li and Koishida 2020)."""
    if linear is None:
        return _free_filter(matrix, dual)
    tiny = torch.finfo(dual.dtype).tiny
    free, pulled = lanes.solve(matrix, torch.stack([dual, linear]))
    norm, overlap = lanes.dot(free, dual.conj()).real.abs() + tiny, lanes.dot(pulled, dual.conj())
    size = overlap.abs()
    phase = torch.where(size > tiny**0.25, overlap, 1).sgn()
    return free * (2 * phase / (size + (size.square() + 4 * norm).sqrt())) + pulled


def iterative_projection(rows: Tensor, covariances: Tensor, penalty: Penalty | None) -> Tensor:
    matrices = penalized(covariances, penalty).split(1, 1)
    linears = [None] * len(matrices) if penalty is None or penalty.linear is None else penalty.linear.split(1, 1)
    # With fewer rows than microphones, the pseudo-inverse stands for OverIVA's uncorrelated background rows.
    duals = lanes.dual_basis(rows)
    updated = []
    for matrix, linear in zip(matrices, linears, strict=True):
        dual, duals = duals.split([1, duals.shape[1] - 1], 1)
        row = _best_filter(matrix, dual, linear).conj().resolve_conj()
        updated.append(row)
        if duals.shape[1]:
            duals = torch.addcmul(duals, lanes.dot(duals, row) / lanes.dot(dual, row), dual, value=-1)
    return torch.cat(updated, 1)
