"""The small-matrix algebra on two operators, a product and a factorisation, with their gradients."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torchgiva.backends.operators import LIBRARY, Operator
from torchgiva.matrices import lanes
from torchgiva.matrices.algebra import PLAIN, Algebra
from torchgiva.tensors.gradients import gradient_by
from torchgiva.tensors.precision import needs_grad

LARGEST_FACTOR = 8
_SQUARES = "complex items size size bins"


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


def _product_type(sizes: SimpleNamespace) -> dict[str, Any]:
    return {"dtype": torch.complex128 if sizes.is_wide else torch.complex64}


class FusedAlgebra(Algebra):
    """A back end supplies the kernels. Its product reads tensors through `strides`, and heeds a pending conjugation."""

    def __init__(
        self, prefix: str, device: str, run_matmul: Callable[..., None], run_factor: Callable[..., None]
    ) -> None:
        factors = {"left": "any~ outer? inner? rows terms bins", "right": "any~ outer? inner? terms columns bins"}
        self._matmul = Operator(
            f"{prefix}_matmul",
            device,
            factors | {"outer": "size", "inner": "size", "is_wide": "bool"},
            {"product": "any outer inner rows columns bins"},
            run_matmul,
            lambda left, right, *rest: PLAIN.matmul(left, right, torch.complex128 if rest[-1] else torch.complex64),
            more_sizes=_product_type,
        )
        LIBRARY.impl(f"{prefix}_matmul", torch.library.fallthrough_kernel, "Conjugate")  # or it would be copied first
        given, results = {"matrix": _SQUARES, "load": "real? items 1 1 bins"}, {"factor": _SQUARES, "inverse": _SQUARES}
        self._factor = Operator(
            f"{prefix}_factor", device, given, results, run_factor, PLAIN.factor, {"size": LARGEST_FACTOR}
        )
        self._matmul.differentiate_by(self._matmul_gradient, is_twice_differentiable=True)
        self._factor.differentiate_by(self._factor_gradient, kept_outputs=2, is_twice_differentiable=True)

    def _matmul_gradient(self, wanted: Any, left: Tensor, right: Tensor, *rest: Any) -> tuple[Tensor | None, ...]:
        grad = rest[-1]
        return (
            self.matmul(grad, lanes.adjoint(right), left.dtype).sum_to_size(left.shape) if wanted[0] else None,
            self.matmul(lanes.adjoint(left), grad, right.dtype).sum_to_size(right.shape) if wanted[1] else None,
        )

    def _factor_gradient(self, wanted: Any, _: Tensor, __: Any, factor: Tensor, inverse: Tensor, *grads: Tensor) -> Any:
        matmul = self.matmul
        inner = matmul(lanes.adjoint(factor), grads[0]) - matmul(grads[1], lanes.adjoint(inverse))
        ones = torch.ones(factor.shape[-3:-1], dtype=factor.dtype, device=factor.device)
        inner = inner * ((ones.tril() + ones.tril(-1)) / 4).unsqueeze(-1)
        grad = matmul(lanes.adjoint(inverse), matmul(inner + lanes.adjoint(inner), inverse))
        return grad, lanes.mean_diagonal(grad) * len(ones) if wanted[1] else None

    def matmul(self, left: Tensor, right: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        leading, dtype = _leading(left, right), dtype or (left if left.itemsize > right.itemsize else right).dtype
        if leading is None or left.shape[-2] != right.shape[-3] or not (left.is_complex() and right.is_complex()):
            return super().matmul(left, right, dtype)
        factors = (operand[(None,) * (5 - operand.ndim)] for operand in (left, right))
        product = self._matmul(*factors, *(1, 1, *leading)[-2:], dtype == torch.complex128)
        return product.view(*leading, *product.shape[2:])

    def matvec(self, matrix: Tensor, vector: Tensor) -> Tensor:
        return self.matmul(matrix, vector.unsqueeze(-2)).squeeze(-2)

    def quadratic(self, row: Tensor, matrix: Tensor) -> Tensor:
        return self.matvec(row.unsqueeze(-3), self.matvec(matrix, row.conj())).real

    def factor(self, matrix: Tensor, load: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if matrix.shape[-2] > LARGEST_FACTOR:
            return super().factor(matrix, load)
        n_bins = matrix.shape[-1]
        if load is not None:
            load = load.to(matrix.dtype.to_real()).expand(*matrix.shape[:-3], 1, 1, n_bins).reshape(-1, 1, 1, n_bins)
        factor, inverse = self._factor(matrix.reshape(-1, *matrix.shape[-3:]), load)
        return factor.view(matrix.shape), inverse.view(matrix.shape)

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
