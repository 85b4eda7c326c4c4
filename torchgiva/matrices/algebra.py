"""The costliest operations on the matrices of `lanes`, as an object that a back end can replace."""

import torch
from torch import Tensor

from torchgiva.matrices import lanes


class Algebra:
    """Matrices are complex (..., rows, columns, bins). Leading axes broadcast, and the widest type is computed in."""

    def matmul(self, left: Tensor, right: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        wide = torch.promote_types(torch.promote_types(left.dtype, right.dtype), dtype or left.dtype)
        return lanes.matmul(left.to(wide), right.to(wide)).to(dtype or wide)

    def matvec(self, matrix: Tensor, vector: Tensor) -> Tensor:
        return lanes.matvec(matrix, vector)

    def quadratic(self, row: Tensor, matrix: Tensor) -> Tensor:
        return lanes.quadratic(row, matrix)

    def factor(self, matrix: Tensor, load: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """L and L⁻¹, where L Lᴴ = matrix + load · I is positive definite. `load` is real, (..., 1, 1, bins)."""
        return lanes.cholesky_with_inverse(_loaded(matrix, load))

    def solve(self, matrix: Tensor, vectors: Tensor, load: Tensor | None = None) -> Tensor:
        """(matrix + load · I)⁻¹ times each of the vectors (..., count, M, bins)."""
        return lanes.solve(_loaded(matrix, load).unsqueeze(-4), vectors)

    def dual_basis(self, rows: Tensor) -> Tensor:
        return lanes.dual_basis(rows)


def _loaded(matrix: Tensor, load: Tensor | None) -> Tensor:
    return matrix if load is None else matrix + load * lanes.eye(matrix.shape[-2], matrix)


PLAIN = Algebra()
