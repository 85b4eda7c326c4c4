"""The per-bin matrix algebra of the CPU kernel. It mirrors `tensors.lanes` and `updates.ip`."""

import numpy as np

from torchgiva.backends.cpu.program import Memory, Program
from torchgiva.backends.cpu.vectors import Complex, Index, Real, dot, total

Hermitian = dict[tuple[int, int], Complex]  # the lower triangle


def limits(program: Program) -> tuple[float, float]:
    """The relative rounding error and the smallest normal number."""
    info = np.finfo(np.float64 if program.double else np.float32)
    return float(info.eps), float(info.tiny)


def lower_triangle(size: int) -> list[tuple[int, int]]:
    return [(row, column) for row in range(size) for column in range(row + 1)]


def read_hermitian(packed: Memory, size: int) -> Hermitian:
    """From size² vectors: real parts on and below the diagonal, imaginary parts above it."""
    zero = packed[0].constant(0)
    return {
        (m, n): Complex(packed[m * size + n], packed[n * size + m] if m != n else zero) for m, n in lower_triangle(size)
    }


def write_entry(packed: Memory, size: int, m: int, n: int, value: Complex) -> None:
    packed[m * size + n] = value.real
    if m != n:
        packed[n * size + m] = value.imag


def packed(program: Program, matrix: Hermitian, size: int) -> Memory:
    memory = program.scratch(size**2)
    for (m, n), entry in matrix.items():
        write_entry(memory, size, m, n, entry)
    return memory


def mean_diagonal(packed: Memory, size: int) -> Real:
    return total(packed[m * size + m] for m in range(size)) * (1 / size)


def loading(program: Program, size: int) -> float:
    """The gain on a diagonal that keeps rounding from making a matrix indefinite."""
    return 1 + 4 * size * limits(program)[0]


def conjugate(vector: list[Complex]) -> list[Complex]:
    return [entry.conj() for entry in vector]


def plus(vector: list[Complex], amount: Complex, direction: list[Complex]) -> list[Complex]:
    return [entry.plus(amount, step) for entry, step in zip(vector, direction, strict=True)]


def matvec(matrix: Hermitian, vector: list[Complex]) -> list[Complex]:
    columns = range(len(vector))
    return [dot([matrix[m, n] if n <= m else matrix[n, m].conj() for n in columns], vector) for m in columns]


def quadratic(row: list[Complex], matrix: Hermitian, diagonal_gain: float = 1.0) -> Real:
    """wᴴ D w for a row that holds wᴴ."""
    result = total(entry.abs2() * matrix[m, m].real for m, entry in enumerate(row)) * diagonal_gain
    for m in range(1, len(row)):
        below = dot([matrix[m, n] for n in range(m)], [entry.conj() for entry in row])
        result = result + (row[m] * below).real * 2
    return result


def solve(program: Program, matrix: Hermitian, vector: list[Complex]) -> list[Complex]:
    """D⁻¹ b by elimination without pivoting, which is stable for a positive definite D."""
    size, tiny = len(vector), limits(program)[1]
    matrix = {(m, n): entry * loading(program, size) if m == n else entry for (m, n), entry in matrix.items()}
    vector, factors = list(vector), {}
    for pivot in range(size):
        inverse = (abs(matrix[pivot, pivot].real) + tiny**0.5).reciprocal()
        for m in range(pivot + 1, size):
            factors[m, pivot] = factor = -matrix[m, pivot] * inverse
            vector[m] = vector[m].plus(factor, vector[pivot])
            for n in range(pivot + 1, m + 1):
                matrix[m, n] = matrix[m, n].plus(factor, matrix[n, pivot].conj())
        vector[pivot] = vector[pivot] * inverse
    for m in reversed(range(size)):
        for n in range(m):
            vector[n] = vector[n].plus(factors[m, n].conj(), vector[m])
    return vector


def subtract_multiples(
    program: Program,
    rows: Memory,
    start: Index | int,
    stop: Index | int,
    probe: list[Complex],
    direction: list[Complex],
) -> None:
    """rows[j] −= dot(rows[j], probe) · direction, for j from `start` to `stop`."""
    with program.loop(start, stop) as index:
        row = rows.row(index, len(probe))
        rows.set_row(index, plus(row, -dot(row, probe), direction))


def dual_basis(program: Program, rows: Memory, n_rows: int, size: int) -> Memory:
    """The columns of the pseudo-inverse, by modified Gram-Schmidt."""
    eps, tiny = limits(program)
    parts, duals = program.scratch(2 * n_rows * size), program.scratch(2 * n_rows * size)
    with program.loop(0, n_rows) as k:
        parts.set_row(k, rows.row(k, size))
    with program.loop(0, n_rows) as k:
        part, row = parts.row(k, size), rows.row(k, size)
        length = total(entry.abs2() for entry in part) + total(entry.abs2() for entry in row) * eps**2 + tiny
        inverse = length.reciprocal()
        newest = [entry.conj() * inverse for entry in part]
        subtract_multiples(program, parts, k + 1, n_rows, newest, part)
        subtract_multiples(program, duals, 0, k, row, newest)
        duals.set_row(k, newest)
    return duals
