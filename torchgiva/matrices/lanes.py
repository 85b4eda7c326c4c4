"""Small complex matrices, one per bin, with the bins on the last axis so that every operation is vectorised.

A vector is (..., M, bins) and a matrix is (..., rows, M, bins).
"""

import torch
from torch import Tensor

from torchgiva.tensors.constants import constant, identity
from torchgiva.tensors.gradients import gradient_by
from torchgiva.tensors.precision import exact_matmul

# Up to this size, elementwise elimination beats a batched LAPACK call on a CPU. Elsewhere each operation is a launch.
LARGEST_CPU_ELIMINATION = 8
LARGEST_LINALG_BATCH = 65_535  # some GPU libraries fail beyond it


@gradient_by(lambda grad, result, values: (values * (2 * grad),))
def abs2(values: Tensor) -> Tensor:
    return torch.add(*torch.view_as_real(values.resolve_conj()).square().unbind(-1))


def phasors(phase: Tensor) -> Tensor:
    """exp(i · phase)."""
    return torch.complex(phase.cos(), phase.sin())


def norm2(vector: Tensor) -> Tensor:
    """Squared length, (..., 1, bins)."""
    return abs2(vector).sum(-2, keepdim=True)


def normalize(vector: Tensor) -> Tensor:
    """Scale to length one. A zero vector stays zero."""
    length2 = norm2(vector)
    return vector * length2.masked_fill(length2 == 0, 1).rsqrt()


def dot(left: Tensor, right: Tensor) -> Tensor:
    """Σ left·right without conjugation, (..., 1, bins)."""
    return (left * right).sum(-2, keepdim=True)


def outer(vector: Tensor) -> Tensor:
    """v vᴴ."""
    return vector.unsqueeze(-2) * vector.conj().unsqueeze(-3)


def transpose(matrix: Tensor) -> Tensor:
    return matrix.transpose(-3, -2)


def adjoint(matrix: Tensor) -> Tensor:
    """A view, whose conjugation is pending."""
    return transpose(matrix).conj()


def eye(size: int, like: Tensor) -> Tensor:
    """The identity, (size, size, 1)."""
    return identity(like, size).unsqueeze(-1)


def matmul(left: Tensor, right: Tensor) -> Tensor:
    columns, rows = left.resolve_conj().unsqueeze(-2).unbind(-3), right.resolve_conj().unsqueeze(-3).unbind(-4)
    total = columns[0] * rows[0]
    for column, row in zip(columns[1:], rows[1:], strict=True):
        total = total.addcmul_(column, row)
    return total


def filter_frames(filters: Tensor, spec: Tensor) -> Tensor:
    """Filters (batch, rows, M, bins) on a spectrogram (batch, M, bins, frames): (batch, rows, bins, frames)."""
    if filters.shape[1] * filters.shape[2] > 16:
        by_bin = filters.permute(0, 3, 1, 2).contiguous(), spec.transpose(1, 2).contiguous()
        return exact_matmul(*by_bin).transpose(1, 2)
    columns, channels = filters[:, :, :, None].unbind(2), spec.mT[:, None].unbind(2)
    outputs = columns[0] * channels[0]
    for column, channel in zip(columns[1:], channels[1:], strict=True):
        outputs = outputs.addcmul_(column, channel)
    return outputs.mT


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector.unsqueeze(-3)).sum(-2)


def _quadratic_gradient(grad: Tensor, result: Tensor, row: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor]:
    weighted = row * grad
    return 2 * (weighted.unsqueeze(-2) * matrix).sum(-3), row.conj().unsqueeze(-2) * weighted.unsqueeze(-3)


@gradient_by(_quadratic_gradient)
def quadratic(row: Tensor, matrix: Tensor) -> Tensor:
    """wᴴ D w for a Hermitian D and a row that holds wᴴ: real, (..., 1, bins)."""
    return dot(row, matvec(matrix, row.conj())).real.contiguous()


def mean_diagonal(matrix: Tensor) -> Tensor:
    """The mean eigenvalue of a Hermitian matrix: real, (..., 1, 1, bins)."""
    return matrix.real.diagonal(dim1=-3, dim2=-2).mT.mean(-2)[..., None, None, :]


def diagonal_load(matrix: Tensor) -> float:
    """The share by which a diagonal is raised, so that rounding cannot make the matrix indefinite."""
    return 4 * matrix.shape[-2] * torch.finfo(matrix.dtype).eps


def load_diagonal(matrix: Tensor, other: Tensor | None = None) -> Tensor:
    """The matrix, or its sum with another, with the diagonal raised."""
    total = matrix if other is None else matrix + other
    return total * (1 + diagonal_load(matrix) * eye(matrix.shape[-2], matrix))


def _solve_gradient(grad: Tensor, result: Tensor, matrix: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    solved = solve(matrix, grad)
    return -solved.unsqueeze(-2) * result.conj().unsqueeze(-3), solved


@gradient_by(_solve_gradient)
def solve(matrix: Tensor, vector: Tensor) -> Tensor:
    """D⁻¹ b for a positive definite D. Leading axes broadcast."""
    if matrix.shape[-2] <= (LARGEST_CPU_ELIMINATION if matrix.device.type == "cpu" else 2):
        return _solve_by_elimination(matrix, vector)
    return solve_batched(matrix.movedim(-1, -3), vector.mT.unsqueeze(-1)).squeeze(-1).mT.contiguous()


def solve_batched(matrices: Tensor, sides: Tensor) -> Tensor:
    """`torch.linalg.solve_ex` over all leading axes of (..., M, M) and (..., M, R), which never waits for the host."""
    if matrices.is_complex() and matrices.device.type == "mps":
        return solve_as_real(matrices, sides)
    batch = torch.broadcast_tensors(matrices[..., 0, 0], sides[..., 0, 0])[0].shape  # `broadcast_shapes` loads SymPy
    flat = (t.expand(*batch, -1, -1).flatten(0, -3).split(LARGEST_LINALG_BATCH) for t in (matrices, sides))
    parts = [torch.linalg.solve_ex(matrix, side).result for matrix, side in zip(*flat, strict=True)]
    return (parts[0] if len(parts) == 1 else torch.cat(parts)).unflatten(0, batch)


def solve_as_real(matrices: Tensor, sides: Tensor) -> Tensor:
    """`solve_batched` as a real system of twice the size, since Apple's GPUs solve no complex one."""
    real, imag = matrices.real, matrices.imag
    doubled = torch.cat([torch.cat([real, -imag], -1), torch.cat([imag, real], -1)], -2)
    return torch.complex(*solve_batched(doubled, torch.cat([sides.real, sides.imag], -2)).chunk(2, -2))


def _inverse_pivot(pivot: Tensor) -> Tensor:
    return pivot.real.abs().add(torch.finfo(pivot.dtype).tiny ** 0.5).reciprocal()


def _solve_by_elimination(matrix: Tensor, vector: Tensor) -> Tensor:
    size = matrix.shape[-2]
    if size == 1:
        return vector * _inverse_pivot(matrix.squeeze(-2))
    row, first, rest = matrix[..., 0, 1:, :], vector[..., :1, :], vector[..., 1:, :]
    inverse = _inverse_pivot(matrix[..., 0, :1, :]).to(matrix.dtype)
    scaled_row = row * inverse
    column = scaled_row.conj().resolve_conj()
    complement = torch.addcmul(matrix[..., 1:, 1:, :], column.unsqueeze(-2), row.unsqueeze(-3), value=-1)
    tail = _solve_by_elimination(complement, torch.addcmul(rest, column, first, value=-1))
    return torch.cat([first * inverse - dot(scaled_row, tail), tail], -2)


def cholesky_with_inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """L and L⁻¹, where L Lᴴ is the given positive definite matrix."""
    size = matrix.shape[-2]
    remainder = eye(size, matrix).expand_as(matrix)
    columns, inverse_rows = [], []
    for index in range(size):
        scale = _inverse_pivot(matrix[..., 0, :1, :]).sqrt()
        column, inverse_row = matrix[..., 0, :] * scale, remainder[..., 0, :, :] * scale
        below = column[..., 1:, None, :]
        matrix = torch.addcmul(matrix[..., 1:, 1:, :], below, adjoint(below), value=-1)
        remainder = torch.addcmul(remainder[..., 1:, :, :], below, inverse_row.unsqueeze(-3), value=-1)
        columns.append(torch.nn.functional.pad(column, (0, 0, index, 0)))
        inverse_rows.append(inverse_row)
    return torch.stack(columns, -2), torch.stack(inverse_rows, -3)


def orthogonalize(rows: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """Modified Gram-Schmidt: each row's part (..., 1, M, bins) beyond the earlier rows, and its squared length."""
    info = torch.finfo(rows.dtype)
    parts, lengths = [], []
    for floor in (norm2(rows.detach()) * info.eps**2 + info.tiny).split(1, -3):
        part, rows = rows.split([1, rows.shape[-3] - 1], -3)
        parts.append(part)
        lengths.append(norm2(part) + floor)
        if rows.shape[-3]:
            rows = torch.addcmul(rows, dot(rows, part.conj()) * lengths[-1].reciprocal(), part, value=-1)
    return parts, lengths


def dual_basis_gradient(grad: Tensor, duals: Tensor, rows: Tensor) -> tuple[Tensor]:
    conjugate = duals.conj().resolve_conj()
    overlap = matmul(conjugate, grad.transpose(-3, -2))
    if rows.shape[-3] == rows.shape[-2]:
        return (-matmul(overlap, conjugate),)
    beyond = grad.conj() - matmul(adjoint(matmul(rows, grad.transpose(-3, -2))), conjugate)
    return (matmul(matmul(conjugate, duals.transpose(-3, -2)), beyond) - matmul(overlap, conjugate),)


@constant
def _cofactor_signs(like: Tensor) -> Tensor:
    return 2 * eye(2, like) - 1


@gradient_by(dual_basis_gradient)
def dual_basis(rows: Tensor) -> Tensor:
    """The columns of the pseudo-inverse, laid out like `rows`: dot(rows[j], result[k]) is 1 if j = k, else 0."""
    if rows.shape[-3:-1] == (2, 2):
        cofactors = rows.flip(-3, -2) * _cofactor_signs(rows)
        determinant = dot(rows[..., :1, :, :], cofactors[..., :1, :, :])
        return cofactors / determinant.masked_fill(determinant == 0, 1)
    parts, lengths = orthogonalize(rows)
    duals = parts[0].conj() * lengths[0].reciprocal()
    for row, part, length in zip(rows.split(1, -3)[1:], parts[1:], lengths[1:], strict=True):
        newest = part.conj() * length.reciprocal()
        duals = torch.cat([torch.addcmul(duals, dot(duals, row), newest, value=-1), newest], -3)
    return duals
