"""The CPU kernels of the small-matrix algebra. Each is compiled once per precision, for all sizes."""

from dataclasses import dataclass, replace

from torchgiva.backends.algebra import LARGEST_FACTOR
from torchgiva.backends.cpu import tables
from torchgiva.backends.cpu.tables import Table
from torchgiva.backends.cpu.tile import Tile
from torchgiva.backends.cpu.vectors import Complex, Index

_BLOCK = 8  # rows, columns and terms at a time


@dataclass(frozen=True)
class Operand:
    address: Index
    outer_stride: Index
    inner_stride: Index
    row_stride: Index
    column_stride: Index
    is_single: Index
    sign: Index  # of the imaginary parts

    def start(self, tile: Tile, n_inner: Index, row: Index, column: Index) -> Index:
        outer = tile.item // n_inner
        item = outer * self.outer_stride + (tile.item - outer * n_inner) * self.inner_stride
        return item + row * self.row_stride + column * self.column_stride + tile.first_bin

    def stage(self, tile: Tile, start: Index, n_rows: Index, n_columns: Index, target: Table) -> None:
        program, sign = tile.program, self.sign.to_real(tile.program)
        for source, is_chosen in ((replace(program, double=False), self.is_single), (program, self.is_single - 1)):
            with is_chosen.if_nonzero(), program.loop(0, n_rows) as row, program.loop(0, n_columns) as column:
                place = start + row * self.row_stride + column * self.column_stride
                value = source.memory(self.address).load_complex(place, tile.width).cast(program)
                target.row(row).set_entry(column, Complex(value.real, value.imag * sign))

    def store(self, tile: Tile, start: Index, n_rows: Index, n_columns: Index, source: Table) -> None:
        program = tile.program
        for target, is_chosen in ((replace(program, double=False), self.is_single), (program, self.is_single - 1)):
            with is_chosen.if_nonzero(), program.loop(0, n_rows) as row, program.loop(0, n_columns) as column:
                place = start + row * self.row_stride + column * self.column_stride
                target.memory(self.address).store_complex(place, tile.width, source.row(row).entry(column).cast(target))


def matmul(
    tile: Tile, n_inner: Index, n_rows: Index, n_columns: Index, left: Operand, right: Operand, product: Operand
) -> None:
    """left · rightᴴ, over `tile.n_frames` terms. The items are two leading axes, the second of size `n_inner`."""
    program = tile.program
    a, b, sums = (Table(program.scratch(2 * _BLOCK**2), program.index(_BLOCK)) for _ in range(3))
    with program.loop(0, n_rows, _BLOCK) as top, program.loop(0, n_columns, _BLOCK) as side:
        height, width = (n_rows - top).at_most(_BLOCK), (n_columns - side).at_most(_BLOCK)
        with program.loop(0, height) as row:
            tables.clear(program, sums.row(row), width)
        with program.loop(0, tile.n_frames, _BLOCK) as first:
            depth = (tile.n_frames - first).at_most(_BLOCK)
            left.stage(tile, left.start(tile, n_inner, top, first), height, depth, a)
            right.stage(tile, right.start(tile, n_inner, side, first), width, depth, b)
            with program.loop(0, height) as row, program.loop(0, width) as column:
                sums.add(row, column, tables.inner(program, a.row(row), b.row(column), depth))
        product.store(tile, product.start(tile, n_inner, top, side), height, width, sums)


def factor(tile: Tile, size: Index, matrix: Index, load: Index, lower: Index, inverse: Index) -> None:
    """As `Algebra.factor`. `load` may be null."""
    program, zero = tile.program, tile.program.constant(0)
    table = Table(program.scratch(4 * LARGEST_FACTOR**2), size)
    tables.clear(program, table.memory, size * size * 2)
    with program.loop(0, size) as m:
        with program.loop(0, m + 1) as n:
            table.row(m).set_entry(n, tile.load(matrix, (tile.item * size + m) * size + n))
        table.row(m)[m * 2 + 1], table.row(size + m)[m * 2] = zero, program.constant(1)
        with load.if_nonzero():
            amount = program.memory(load).load_real(tile.item * tile.n_bins + tile.first_bin, tile.width)
            table.add(m, m, Complex(amount, zero))
    tables.factor(program, table, size, rounding_load=1)
    with program.loop(0, size) as m:
        table.row(m)[m * 2] = table.row(m)[m * 2].reciprocal()
        with program.loop(0, size) as n:
            tile.store(lower, (tile.item * size + m) * size + n, table.row(m).entry(n))
            tile.store(inverse, (tile.item * size + m) * size + n, table.row(size + n).entry(m).conj())
