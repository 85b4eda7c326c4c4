"""The small-matrix algebra on two kernels, a product and a factorisation, with their gradients."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchgiva.tensors import lanes
from torchgiva.tensors.algebra import Algebra
from torchgiva.tensors.gradients import gradient_by
from torchgiva.tensors.precision import needs_grad

LARGEST_FACTOR = 8


def _leading(*tensors: Tensor) -> tuple[int, ...] | None:
    """The leading axes after broadcasting, or None unless a kernel can read the tensors as they are."""
    first, sizes = tensors[0], [1] * (max(tensor.ndim for tensor in tensors) - 3)
    for tensor in tensors:
        if tensor.device != first.device or tensor.shape[-1] != first.shape[-1] or not tensor.numel():
            return None
        for axis, size in enumerate(tensor.shape[:-3], len(sizes) + 3 - tensor.ndim):
            if 1 != size != sizes[axis] != 1:
                return None
            sizes[axis] = max(size, sizes[axis])
    return tuple(sizes) if len(sizes) <= 2 else None


def _readable(tensor: Tensor) -> Tensor:
    return tensor.resolve_neg() if tensor.stride(-1) == 1 else tensor.resolve_neg().contiguous()


def strides(tensor: Tensor) -> list[int]:
    """Along two leading axes, the rows and the columns: in entries, and 0 where the tensor broadcasts."""
    own = [0 if size == 1 else stride for size, stride in zip(tensor.shape[:-1], tensor.stride(), strict=False)]
    return [0] * (4 - len(own)) + own


class _Factor(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, algebra: "FusedAlgebra", matrix: Tensor, load: Tensor | None) -> tuple[Tensor, Tensor]:
        ctx.algebra, results = algebra, algebra.factor(matrix, load)
        ctx.save_for_backward(*results)
        return results

    @staticmethod
    def backward(ctx: Any, factor_grad: Tensor, inverse_grad: Tensor) -> tuple[None, Tensor, Tensor | None]:
        matmul, (factor, inverse) = ctx.algebra.matmul, ctx.saved_tensors
        inner = matmul(lanes.adjoint(factor), factor_grad) - matmul(inverse_grad, lanes.adjoint(inverse))
        ones = torch.ones(factor.shape[-3:-1], dtype=factor.dtype, device=factor.device)
        inner = inner * ((ones.tril() + ones.tril(-1)) / 4).unsqueeze(-1)
        grad = matmul(lanes.adjoint(inverse), matmul(inner + lanes.adjoint(inner), inverse))
        return None, grad, lanes.mean_diagonal(grad) * len(ones) if ctx.needs_input_grad[2] else None


class FusedAlgebra(Algebra):
    """A back end supplies the kernels. They read tensors through `strides`, and heed a pending conjugation."""

    def run_matmul(self, left: Tensor, right: Tensor, product: Tensor) -> None:
        raise NotImplementedError

    def run_factor(self, matrix: Tensor, load: Tensor | None, factor: Tensor, inverse: Tensor) -> None:
        """All are contiguous, and have the same leading axes and precision."""
        raise NotImplementedError

    def _matmul_gradient(self, grad: Tensor, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        return self.matmul(grad, lanes.adjoint(right), left.dtype), self.matmul(lanes.adjoint(left), grad, right.dtype)

    def matmul(self, left: Tensor, right: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        leading, dtype = _leading(left, right), dtype or (left if left.itemsize > right.itemsize else right).dtype
        if leading is None or left.shape[-2] != right.shape[-3] or not (left.is_complex() and right.is_complex()):
            return super().matmul(left, right, dtype)
        if needs_grad(left, right):
            return gradient_by(self._matmul_gradient, "inputs")(partial(self.matmul, dtype=dtype))(left, right)
        product = torch.empty((*leading, left.shape[-3], *right.shape[-2:]), dtype=dtype, device=left.device)
        self.run_matmul(_readable(left), _readable(right), product)
        return product

    def matvec(self, matrix: Tensor, vector: Tensor) -> Tensor:
        return self.matmul(matrix, vector.unsqueeze(-2)).squeeze(-2)

    def quadratic(self, row: Tensor, matrix: Tensor) -> Tensor:
        return self.matvec(row.unsqueeze(-3), self.matvec(matrix, row.conj())).real

    def factor(self, matrix: Tensor, load: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if matrix.shape[-2] > LARGEST_FACTOR:
            return super().factor(matrix, load)
        if load is not None:
            load = load.to(matrix.dtype.to_real()).expand(*matrix.shape[:-3], 1, 1, matrix.shape[-1]).contiguous()
        if needs_grad(matrix, load):
            return _Factor.apply(self, matrix, load)
        factor, inverse = matrix.new_empty(matrix.shape), matrix.new_empty(matrix.shape)
        self.run_factor(matrix.resolve_conj().contiguous(), load, factor, inverse)
        return factor, inverse

    def solve(self, matrix: Tensor, vectors: Tensor, load: Tensor | None = None) -> Tensor:
        inverse = self.factor(matrix, load)[1]
        return self.matmul(self.matmul(vectors, lanes.transpose(inverse)), inverse.conj(), vectors.dtype)

    def dual_basis(self, rows: Tensor) -> Tensor:
        if rows.dtype != torch.complex64 or rows.shape[-3:-1] == (2, 2):  # the Gram matrix needs twice the digits
            return super().dual_basis(rows)
        if needs_grad(rows):
            return gradient_by(lanes.dual_basis_gradient)(self.dual_basis)(rows)
        inverse = self.factor(self.matmul(rows.conj(), lanes.transpose(rows), torch.complex128))[1]
        return self.matmul(lanes.adjoint(inverse), self.matmul(inverse, rows.conj()), rows.dtype)
