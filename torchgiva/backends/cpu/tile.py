"""What one call of a CPU kernel works on: 16 bins of one item, with all frames, stored contiguously.

Tiles are (batch, bands, frames padded to 16, M, real and imaginary, 16). A tile fits the second-level cache, so an
iteration reads it from memory once, for both the covariances and the next powers.
"""

from dataclasses import dataclass
from functools import cached_property

from torchgiva.backends.cpu.matrices import Hermitian, lower_triangle
from torchgiva.backends.cpu.program import Memory, Program
from torchgiva.backends.cpu.vectors import LANES, Complex, Index, Real, lane_sums


@dataclass(frozen=True)
class Tile:
    program: Program
    n_mics: int
    n_rows: int
    share: Index  # of the tiles, which one thread works through
    task: Index
    n_bins: Index
    n_frames: Index
    all_tiles: Index
    more_sizes: tuple[int, ...]  # that the kernel is compiled for

    def __post_init__(self) -> None:
        self.data, self.width, self.first_bin  # noqa: B018 - emitted here, where they dominate every use

    @cached_property
    def n_bands(self) -> Index:
        return (self.n_bins + (LANES - 1)) // LANES

    @cached_property
    def item(self) -> Index:
        return self.task // self.n_bands

    @cached_property
    def band(self) -> Index:
        return self.task - self.item * self.n_bands

    @cached_property
    def first_bin(self) -> Index:
        return self.band * LANES

    @cached_property
    def width(self) -> Index:
        return self.n_bins - self.first_bin

    @cached_property
    def padded_frames(self) -> Index:
        return (self.n_frames + (LANES - 1)) // LANES * LANES

    @cached_property
    def data(self) -> Memory:
        return self.within(self.all_tiles)

    def within(self, tiles: Index) -> Memory:
        """This tile of a tensor that is laid out like the data."""
        return self.program.memory(tiles).shifted(self.task * self.padded_frames * (2 * self.n_mics * LANES))

    def clear_padding(self, data: Memory) -> None:
        with self.program.loop(self.n_frames * (2 * self.n_mics), self.padded_frames * (2 * self.n_mics)) as index:
            data[index] = self.program.constant(0)

    @property
    def lines_fetched_early(self) -> int:
        """How many of the next tile's 2 M vectors per frame are fetched during the covariances."""
        return -(-2 * self.n_mics**2 // (self.n_mics + 2))

    def prefetch_next(self, frame: Index, line: Index | int) -> None:
        self.data.prefetch((self.padded_frames + frame) * (2 * self.n_mics) + line)

    def load(self, address: Index, entry: Index) -> Complex:
        """This tile's bins of row `entry` in a contiguous complex tensor (entries, bins)."""
        return self.program.memory(address).load_complex(entry * self.n_bins + self.first_bin, self.width)

    def store(self, address: Index, entry: Index, value: Complex) -> None:
        self.program.memory(address).store_complex(entry * self.n_bins + self.first_bin, self.width, value)

    def load_row(self, address: Index, row: Index, size: int | None = None) -> list[Complex]:
        return [self.load(address, row * self.n_mics + column) for column in range(size or self.n_mics)]

    def store_row(self, address: Index, row: Index, values: list[Complex]) -> None:
        for column, entry in enumerate(values):
            self.store(address, row * self.n_mics + column, entry)

    def output(self, k: Index | int) -> Index:
        """Row k of this item, counted through the batch."""
        return self.item * self.n_rows + k

    def load_rows(self, address: Index) -> Memory:
        """This item's rows, from (batch, rows, M, bins)."""
        rows = self.program.scratch(2 * self.n_rows * self.n_mics)
        with self.program.loop(0, self.n_rows) as k:
            rows.set_row(k, self.load_row(address, self.output(k)))
        return rows

    def store_rows(self, address: Index, rows: Memory) -> None:
        with self.program.loop(0, self.n_rows) as k:
            self.store_row(address, self.output(k), rows.row(k, self.n_mics))

    def load_hermitian(self, address: Index, matrix: Index) -> Hermitian:
        size = self.n_mics
        return {(m, n): self.load(address, (matrix * size + m) * size + n) for m, n in lower_triangle(size)}

    def store_hermitian(self, address: Index, matrix: Index, entries: Hermitian) -> None:
        for (m, n), entry in entries.items():
            self.store(address, (matrix * self.n_mics + n) * self.n_mics + m, entry.conj())
            self.store(address, (matrix * self.n_mics + m) * self.n_mics + n, entry)

    def per_frame(self, address: Index, k: Index | int, n_cells: Index) -> Memory:
        """Row k's numbers for this band, in (batch, rows, bands or 1, frames)."""
        cell = self.output(k) * n_cells + self.band.at_most(n_cells - 1)
        return self.program.memory(address).shifted(cell * self.n_frames)

    def frame_sum(self, numbers: Memory) -> Real:
        """Of `per_frame` numbers, in every lane."""
        summed = self.program.zeros(1)
        with self.program.loop(0, self.n_frames, LANES) as first:
            summed[0] = summed[0] + numbers.load_real(first, self.n_frames - first)
        return lane_sums([summed[0]] * LANES)

    def inside(self, row: list[Complex]) -> list[Complex]:
        """Zero beyond the last bin, where anything may have been computed."""
        return [Complex(entry.real.first(self.width), entry.imag.first(self.width)) for entry in row]
