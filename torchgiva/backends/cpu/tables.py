"""Matrices whose size is known only at run time, on 16 bins at once."""

from dataclasses import dataclass

from torchgiva.backends.cpu.matrices import limits
from torchgiva.backends.cpu.program import Memory, Program
from torchgiva.backends.cpu.vectors import LANES, Complex, Index


@dataclass(frozen=True)
class Table:
    """Rows of complex vectors."""

    memory: Memory
    width: Index

    def row(self, index: Index | int) -> Memory:
        return self.memory.shifted(self.width * index * (2 * LANES))

    def add(self, row: Index | int, column: Index | int, value: Complex) -> None:
        self.row(row).set_entry(column, self.row(row).entry(column) + value)


def clear(program: Program, memory: Memory, n_complex: Index) -> None:
    with program.loop(0, n_complex * 2) as index:
        memory[index] = program.constant(0)


def copy(program: Program, source: Memory, target: Memory, n_vectors: Index) -> None:
    with program.loop(0, n_vectors) as index:
        target[index] = source[index]


def inner(program: Program, left: Memory, right: Memory, count: Index) -> Complex:
    """Σ left · right* over the first `count` entries, in four chains so that none waits for the last."""
    sums = program.zeros(4)
    with program.loop(0, count) as index:
        a, b = left.entry(index), right.entry(index)
        for place, (x, y) in enumerate([(a.real, b.real), (a.imag, b.imag), (a.imag, b.real), (a.real, b.imag)]):
            sums[place] = sums[place] + x * y
    return Complex(sums[0] + sums[1], sums[2] - sums[3])


def _divide_row(program: Program, table: Table, index: Index) -> None:
    """By Lᴴ, as far as that is known."""
    own = table.row(index)
    with program.loop(0, index.at_most(table.width)) as b:
        other = table.row(b)
        own.set_entry(b, (own.entry(b) + -inner(program, own, other, b)) * other.entry(b).real)


def factor(program: Program, table: Table, n_sides: Index, rounding_load: int) -> None:
    """Cholesky in place, with 1 / L's diagonal. The `n_sides` rows below the matrix are multiplied by L⁻ᴴ."""
    size, (eps, tiny) = table.width, limits(program)
    with program.loop(0, size + n_sides) as a:
        own = table.row(a)
        _divide_row(program, table, a)
        with program.loop(a, (a + 1).at_most(size)):
            load = own[a * 2] * (rounding_load * eps) + tiny**0.5
            own[a * 2] = (abs(own[a * 2] - inner(program, own, own, a).real) + load).sqrt().reciprocal()


def solve_again(program: Program, table: Table, n_sides: Index) -> None:
    """Multiply new rows below a factored matrix by its inverse."""
    with program.loop(table.width, table.width + n_sides) as side:
        _divide_row(program, table, side)
    finish_solving(program, table, n_sides)


def finish_solving(program: Program, table: Table, n_sides: Index) -> None:
    """Multiply those rows by L⁻¹ too."""
    size = table.width
    with program.loop(size, size + n_sides) as side, program.loop(0, size) as step:
        own, b = table.row(side), size - step - 1
        value = own.entry(b) * table.row(b).entry(b).real
        own.set_entry(b, value)
        with program.loop(0, b) as c:
            own.set_entry(c, own.entry(c).plus(-value, table.row(b).entry(c)))
