"""The CPU kernels. Each works on one tile: 16 bins of one item, with all frames, stored contiguously.

Tiles are (batch, bands, frames padded to 16, M, real and imaginary, 16). A tile fits the second-level cache, so an
iteration reads it from memory once, for both the covariances and the next powers.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from torchgiva.backends.cpu import matrices
from torchgiva.backends.cpu.matrices import lower_triangle, quadratic, read_hermitian, write_entry
from torchgiva.backends.cpu.vectors import LANES, Complex, Index, Memory, Program, Real, dot, lane_sums, total

_FRAME_BLOCK = 32  # stays in the first-level cache while every pair of channels reads it


@dataclass(frozen=True)
class Tile:
    program: Program
    n_mics: int
    n_rows: int
    n_accumulators: int  # vectors that fit the registers
    task: Index
    n_bins: Index
    n_frames: Index
    all_tiles: Index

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
        return self.program.memory(self.all_tiles).shifted(self.task * self.padded_frames * (2 * self.n_mics * LANES))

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


def _accumulate(tile: Tile, program: Program, sums: Memory, n_sums: int, weight: Callable[[int, Index], Real]) -> None:
    """sums[k] += Σ weight(k, frame) · z zᴴ, packed as in `read_hermitian`, in the precision of `program`."""
    size = tile.n_mics
    budget = max(2, tile.n_accumulators // n_sums // (2 if program.double else 1))
    groups: list[list[tuple[int, int]]] = [[]]
    for m, n in lower_triangle(size):
        if sum(1 + (a != b) for a, b in [*groups[-1], (m, n)]) > budget:
            groups.append([])
        groups[-1].append((m, n))

    with program.loop(0, tile.n_frames, _FRAME_BLOCK) as first:
        for place, group in enumerate(groups):
            slots = [slot for m, n in group for slot in dict.fromkeys([m * size + n, n * size + m])]
            partial = program.scratch(n_sums * len(slots))
            for index in range(n_sums * len(slots)):
                partial[index] = program.constant(0)
            with program.loop(first, (first + _FRAME_BLOCK).at_most(tile.n_frames)) as frame:
                for line in range(tile.lines_fetched_early):
                    if line * len(groups) // tile.lines_fetched_early == place:
                        tile.prefetch_next(frame, line)
                z = tile.data.row(frame, size)
                if program.double:
                    z = [Complex(entry.real.widened(), entry.imag.widened()) for entry in z]
                products: list[Real] = []
                for m, n in group:
                    product = z[m] * z[n].conj()
                    products += [product.real] if m == n else [product.real, product.imag]
                for k in range(n_sums):
                    factor = weight(k, frame)
                    for index, value in enumerate(products, k * len(slots)):
                        partial[index] = partial[index] + value * factor
            for k in range(n_sums):
                for index, slot in enumerate(slots, k * len(slots)):
                    sums[k * size**2 + slot] = sums[k * size**2 + slot] + partial[index]


def pack(tile: Tile, spec: Index, covariance: Index) -> None:
    """Fill the tile from spec (batch, M, frames, bins), and sum x xᴴ into covariance (batch, M, M, bins), in double."""
    program, size = tile.program, tile.n_mics
    with program.loop(0, tile.n_frames) as frame:
        tile.data.set_row(frame, [tile.load(spec, (tile.item * size + m) * tile.n_frames + frame) for m in range(size)])
    with program.loop(tile.n_frames * (2 * size), tile.padded_frames * (2 * size)) as index:
        tile.data[index] = program.constant(0)
    wide = replace(tile, program=replace(program, double=True))
    sums = wide.program.scratch(size**2)
    for slot in range(size**2):
        sums[slot] = wide.program.constant(0)
    _accumulate(tile, wide.program, sums, 1, lambda k, frame: wide.program.constant(1))
    for (m, n), entry in read_hermitian(sums, size).items():
        wide.store(covariance, (tile.item * size + n) * size + m, entry.conj())
        wide.store(covariance, (tile.item * size + m) * size + n, entry)


def whiten(tile: Tile, inverse: Index) -> None:
    """Multiply the tile in place by the lower triangular inverse (batch, M, M, bins)."""
    rows = [tile.load_row(inverse, tile.item * tile.n_mics + m, m + 1) for m in range(tile.n_mics)]
    with tile.program.loop(0, tile.n_frames) as frame:
        channels = tile.data.row(frame, tile.n_mics)
        tile.data.set_row(frame, [dot(row, channels) for row in rows])


def apply(tile: Tile, rows: Index, n_rows: Index, outputs: Index) -> None:
    """Write rows · z to outputs (batch, rows, frames, bins)."""
    with tile.program.loop(tile.item * n_rows, (tile.item + 1) * n_rows) as output:
        row = tile.load_row(rows, output)
        with tile.program.loop(0, tile.n_frames) as frame:
            tile.store(outputs, output * tile.n_frames + frame, dot(row, tile.data.row(frame, tile.n_mics)))


def _weighted_covariances(tile: Tile, weights: list[Memory], noise: Memory) -> Memory:
    program, entries = tile.program, tile.n_mics**2
    covariances, summed = program.scratch(tile.n_rows * entries), program.scratch(1)
    for k, own in enumerate(weights):
        summed[0] = program.constant(0)
        with program.loop(0, tile.n_frames, LANES) as first:
            summed[0] = summed[0] + own.load_real(first, tile.n_frames - first)
        weight_sum = lane_sums([summed[0]] * LANES)
        with program.loop(0, entries) as entry:
            covariances[entry + k * entries] = noise[entry] * weight_sum
    _accumulate(tile, program, covariances, tile.n_rows, lambda k, frame: weights[k].broadcast(frame))
    return covariances


def _project(tile: Tile, rows: Memory, covariances: Memory, penalty: Index, strength: Index, adaptive: Index) -> None:
    """Iterative projection of each row in turn."""
    program, size = tile.program, tile.n_mics
    eps, tiny = matrices.limits(program)
    loading = 1 + 4 * size * eps
    duals = matrices.dual_basis(program, rows, tile.n_rows, size)
    penalized, gain = program.scratch(size**2), program.scratch(1)
    with program.loop(0, tile.n_rows) as k:
        covariance = covariances.shifted(k * (size**2 * LANES))
        for index in range(size**2):
            penalized[index] = covariance[index]
        with penalty.if_nonzero():
            gain[0] = program.memory(strength).load_real(tile.first_bin, tile.width)
            with adaptive.if_nonzero():
                gain[0] = gain[0] * total(covariance[m * size + m] for m in range(size)) * (1 / size)
            for (m, n), entry in read_hermitian(covariance, size).items():
                prior = tile.load(penalty, ((tile.item * tile.n_rows + k) * size + m) * size + n)
                write_entry(penalized, size, m, n, entry + prior * gain[0])
        dual = duals.row(k, size)
        row = [entry.conj() for entry in matrices.solve(program, read_hermitian(penalized, size), dual, loading)]
        inverse_norm = (abs(dot(row, dual).real) + tiny).reciprocal()
        matrices.subtract_multiples(program, duals, k + 1, tile.n_rows, row, [entry * inverse_norm for entry in dual])
        row = [entry * inverse_norm.sqrt() for entry in row]
        rows.set_row(k, row)
        with adaptive.if_nonzero():
            scale = abs(quadratic(row, read_hermitian(covariance, size), loading)).reciprocal().sqrt()
            rows.set_row(k, [entry * scale for entry in row])


def _band_power(tile: Tile, rows: Memory, noise: Memory, power: Index) -> None:
    program, size = tile.program, tile.n_mics
    per_frame, floors = program.scratch(LANES), program.scratch(tile.n_rows)
    with program.loop(0, tile.n_rows) as k:
        row = [Complex(entry.real.first(tile.width), entry.imag.first(tile.width)) for entry in rows.row(k, size)]
        rows.set_row(k, row)
        floors[k] = abs(quadratic(row, read_hermitian(noise, size)))
    lines = -(-(2 * size - tile.lines_fetched_early) // tile.n_rows)
    with program.loop(0, tile.n_frames, LANES) as first, program.loop(0, tile.n_rows) as k:
        row, floor = rows.row(k, size), floors[k]
        with program.loop(0, LANES) as offset:
            z = tile.data.row(first + offset, size)
            # Two halves make four independent chains of multiply-adds, which hides their latency.
            output = dot(row, z) if size < 4 else dot(row[::2], z[::2]) + dot(row[1::2], z[1::2])
            per_frame[offset] = floor + output.real * output.real + output.imag * output.imag
            for line in range(lines):
                tile.prefetch_next(first + offset, k * lines + (tile.lines_fetched_early + line))
        sums = lane_sums([per_frame[offset] for offset in range(LANES)])
        start = ((tile.item * tile.n_rows + k) * tile.n_bands + tile.band) * tile.n_frames
        program.memory(power).store_real(start + first, tile.n_frames - first, sums)


def iterate(
    tile: Tile,
    rows: Index,
    noise: Index,
    power: Index,
    new_rows: Index,
    weights: Index,
    n_cells: Index,
    penalty: Index,
    strength: Index,
    adaptive: Index,
) -> None:
    """Update the rows unless `weights` is null, then write their power (batch, rows, bands, frames)."""
    program, size = tile.program, tile.n_mics
    first_row = tile.item * tile.n_rows
    own_rows, own_noise = program.scratch(2 * tile.n_rows * size), program.scratch(size**2)
    with program.loop(0, tile.n_rows) as k:
        own_rows.set_row(k, tile.load_row(rows, first_row + k))
    for m, n in lower_triangle(size):
        write_entry(own_noise, size, m, n, tile.load(noise, (tile.item * size + m) * size + n))
    with weights.if_nonzero():
        cell = tile.band.at_most(n_cells - 1)
        starts = [((first_row + k) * n_cells + cell) * tile.n_frames for k in range(tile.n_rows)]
        covariances = _weighted_covariances(
            tile, [program.memory(weights).shifted(start) for start in starts], own_noise
        )
        _project(tile, own_rows, covariances, penalty, strength, adaptive)
        with program.loop(0, tile.n_rows) as k:
            for column, entry in enumerate(own_rows.row(k, size)):
                tile.store(new_rows, (first_row + k) * size + column, entry)
    _band_power(tile, own_rows, own_noise, power)


KERNELS: dict[str, Callable[..., None]] = {"pack": pack, "whiten": whiten, "apply": apply, "iterate": iterate}
