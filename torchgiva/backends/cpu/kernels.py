"""The CPU kernels of the forward pass."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

from torchgiva.backends.cpu import matrices
from torchgiva.backends.cpu.matrices import lower_triangle, packed, quadratic, read_hermitian, write_entry
from torchgiva.backends.cpu.program import Memory, Program
from torchgiva.backends.cpu.tile import Tile
from torchgiva.backends.cpu.vectors import LANES, Complex, Index, Real, dot, lane_sums

_FRAME_BLOCK = 32  # stays in the first-level cache while every pair of channels reads it
Weight = Callable[[Program, int, Index], Real]  # on a slice of the lanes, for a row and a frame


@dataclass(frozen=True)
class PriorAddresses:
    matrix: Index  # (batch, rows, M, M, bins), or null
    strength: Index  # (bins,)
    adaptive: Index  # 0 or 1


def _pair_groups(size: int, most: int) -> list[list[tuple[int, int]]]:
    """The pairs of channels, in groups whose products are at most `most` real numbers."""
    groups: list[list[tuple[int, int]]] = [[]]
    for m, n in lower_triangle(size):
        if sum(1 + (a != b) for a, b in [*groups[-1], (m, n)]) > most:
            groups.append([])
        groups[-1].append((m, n))
    return groups


def _accumulate(tile: Tile, program: Program, sums: Memory, n_sums: int, weight: Weight) -> None:
    """sums[k] += Σ weight(k, frame) · z zᴴ, packed as in `read_hermitian`, in the precision of `program`."""
    size = tile.n_mics
    with program.loop(0, tile.n_frames, _FRAME_BLOCK) as first, program.slices() as part:
        data, target = part.view(tile.data), part.view(sums)
        n_parts = -(-2 * n_sums // part.n_accumulators)
        at_once = -(-n_sums // n_parts)
        groups = _pair_groups(size, max(2, part.n_accumulators // at_once))
        runs = list(product(groups, (range(k, min(k + at_once, n_sums)) for k in range(0, n_sums, at_once))))
        for place, (group, rows) in enumerate(runs):
            slots = [slot for m, n in group for slot in dict.fromkeys([m * size + n, n * size + m])]
            partial = part.zeros(len(rows) * len(slots))
            with program.loop(first, (first + _FRAME_BLOCK).at_most(tile.n_frames)) as frame:
                for line in range(0, tile.lines_fetched_early, part.n_slices):
                    if line * len(runs) // tile.lines_fetched_early == place:
                        tile.prefetch_next(frame, part.slice_number + line)
                z = [entry.cast(part) for entry in data.row(frame, size)]
                products: list[Real] = []
                for m, n in group:
                    both = z[m] * z[n].conj()
                    products += [both.real] if m == n else [both.real, both.imag]
                factors = [weight(part, k, frame) for k in rows]
                for index, (factor, value) in enumerate(product(factors, products)):
                    partial[index] = partial[index] + value * factor
            for index, (k, slot) in enumerate(product(rows, slots)):
                target[k * size**2 + slot] = target[k * size**2 + slot] + partial[index]


def pack(tile: Tile, spec: Index, covariance: Index) -> None:
    """Fill the tile from spec (batch, M, frames, bins). Sum x xᴴ in double into (batch, M, M, bins), unless null."""
    program, size = tile.program, tile.n_mics
    with program.loop(0, tile.n_frames) as frame:
        tile.data.set_row(frame, [tile.load(spec, (tile.item * size + m) * tile.n_frames + frame) for m in range(size)])
    tile.clear_padding(tile.data)
    with covariance.if_nonzero():
        wide = replace(tile, program=replace(program, double=True))
        sums = wide.program.zeros(size**2)
        _accumulate(tile, wide.program, sums, 1, lambda part, k, frame: part.constant(1))
        wide.store_hermitian(covariance, tile.item, read_hermitian(sums, size))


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


def _with_noise(tile: Tile, noise: Memory, weight_sums: list[Real], weight: Weight) -> Memory:
    program, entries = tile.program, tile.n_mics**2
    sums = program.scratch(tile.n_rows * entries)
    for k, weight_sum in enumerate(weight_sums):
        with program.loop(0, entries) as entry:
            sums[entry + k * entries] = noise[entry] * weight_sum
    _accumulate(tile, program, sums, tile.n_rows, weight)
    return sums


def load_noise(tile: Tile, noise: Index) -> Memory:
    return packed(tile.program, tile.load_hermitian(noise, tile.item), tile.n_mics)


def weighted_covariances(tile: Tile, noise: Memory, weights: Index, n_cells: Index) -> Memory:
    own = [tile.per_frame(weights, k, n_cells) for k in range(tile.n_rows)]
    weight_sums = [tile.frame_sum(row) for row in own]
    return _with_noise(tile, noise, weight_sums, lambda part, k, frame: part.view(own[k]).broadcast(frame))


def _store_covariances(tile: Tile, sums: Memory, target: Index) -> None:
    with tile.program.loop(0, tile.n_rows) as k:
        own = sums.shifted(k * (tile.n_mics**2 * LANES))
        tile.store_hermitian(target, tile.output(k), read_hermitian(own, tile.n_mics))


def covariances(tile: Tile, noise: Index, weights: Index, n_cells: Index, target: Index) -> None:
    """Σ weight · (z zᴴ + noise) into (batch, rows, M, M, bins), for weights (batch, rows, cells, frames)."""
    _store_covariances(tile, weighted_covariances(tile, load_noise(tile, noise), weights, n_cells), target)


def bin_covariances(tile: Tile, noise: Index, weights: Index, target: Index) -> None:
    """The same for weights (batch, rows, bands, frames, 16)."""
    program, sums = tile.program, tile.program.zeros(tile.n_rows)
    starts = ((tile.output(k) * tile.n_bands + tile.band) * tile.n_frames * LANES for k in range(tile.n_rows))
    own = [program.memory(weights).shifted(start) for start in starts]
    with program.loop(0, tile.n_frames) as frame:
        for k, row in enumerate(own):
            sums[k] = sums[k] + row[frame]
    weight_sums = [sums[k] for k in range(tile.n_rows)]
    found = _with_noise(tile, load_noise(tile, noise), weight_sums, lambda part, k, frame: part.view(own[k])[frame])
    _store_covariances(tile, found, target)


def bin_power(tile: Tile, rows: Index, noise: Index, power: Index) -> None:
    """Into (batch, rows, frames, bins)."""
    with tile.program.loop(0, tile.n_rows) as k:
        row = tile.load_row(rows, tile.output(k))
        floor = abs(quadratic(row, tile.load_hermitian(noise, tile.item)))
        with tile.program.loop(0, tile.n_frames) as frame:
            value = floor + dot(row, tile.data.row(frame, tile.n_mics)).abs2()
            start = (tile.output(k) * tile.n_frames + frame) * tile.n_bins + tile.first_bin
            tile.program.memory(power).store_real(start, tile.width, value)


def penalize(tile: Tile, covariance: Memory, k: Index, prior: PriorAddresses) -> tuple[Memory, Real]:
    """Row k's D = V + gain · P, and that gain."""
    program, size = tile.program, tile.n_mics
    penalized, gain = program.scratch(size**2), program.zeros(1)
    for index in range(size**2):
        penalized[index] = covariance[index]
    with prior.matrix.if_nonzero():
        gain[0] = program.memory(prior.strength).load_real(tile.first_bin, tile.width)
        with prior.adaptive.if_nonzero():
            gain[0] = gain[0] * matrices.mean_diagonal(covariance, size)
        matrix = tile.load_hermitian(prior.matrix, tile.output(k))
        for (m, n), entry in read_hermitian(covariance, size).items():
            write_entry(penalized, size, m, n, entry + matrix[m, n] * gain[0])
    return penalized, gain[0]


def project_row(tile: Tile, penalized: Memory, duals: Memory, k: Index) -> tuple[list[Complex], Real]:
    """Row k before it is scaled, and 1 / wᴴDw. The later rows' dual vectors are brought up to date."""
    program, size = tile.program, tile.n_mics
    dual = duals.row(k, size)
    row = [entry.conj() for entry in matrices.solve(program, read_hermitian(penalized, size), dual)]
    inverse_norm = (abs(dot(row, dual).real) + matrices.limits(program)[1]).reciprocal()
    matrices.subtract_multiples(program, duals, k + 1, tile.n_rows, row, [entry * inverse_norm for entry in dual])
    return row, inverse_norm


def _project(tile: Tile, rows: Memory, sums: Memory, prior: PriorAddresses) -> None:
    """Iterative projection of each row in turn."""
    program, size = tile.program, tile.n_mics
    duals = matrices.dual_basis(program, rows, tile.n_rows, size)
    with program.loop(0, tile.n_rows) as k:
        covariance = sums.shifted(k * (size**2 * LANES))
        row, inverse_norm = project_row(tile, penalize(tile, covariance, k, prior)[0], duals, k)
        row = [entry * inverse_norm.sqrt() for entry in row]
        rows.set_row(k, row)
        with prior.adaptive.if_nonzero():
            norm = quadratic(row, read_hermitian(covariance, size), matrices.loading(program, size))
            scale = abs(norm).reciprocal().sqrt()
            rows.set_row(k, [entry * scale for entry in row])


def _band_power(tile: Tile, rows: Memory, noise: Memory, power: Index) -> None:
    program, size = tile.program, tile.n_mics
    per_frame, floors = program.scratch(LANES), program.scratch(tile.n_rows)
    with program.loop(0, tile.n_rows) as k:
        row = tile.inside(rows.row(k, size))
        rows.set_row(k, row)
        floors[k] = abs(quadratic(row, read_hermitian(noise, size)))
    with program.loop(0, tile.n_frames, LANES) as first, program.loop(0, tile.n_rows) as k:
        with program.slices() as part:
            row, floor = part.view(rows).row(k, size), part.view(floors)[k]
            lines = -(-(2 * size - tile.lines_fetched_early) // (tile.n_rows * part.n_slices))
            first_line = (k * part.n_slices + part.slice_number) * lines + tile.lines_fetched_early
            with program.loop(0, LANES) as offset:
                z = part.view(tile.data).row(first + offset, size)
                # Two halves make four independent chains of multiply-adds, which hides their latency.
                output = dot(row, z) if size < 4 else dot(row[::2], z[::2]) + dot(row[1::2], z[1::2])
                part.view(per_frame)[offset] = floor + output.real * output.real + output.imag * output.imag
                for line in range(lines):
                    tile.prefetch_next(first + offset, first_line + line)
        sums = lane_sums([per_frame[offset] for offset in range(LANES)])
        tile.per_frame(power, k, tile.n_bands).store_real(first, tile.n_frames - first, sums)


def iterate(
    tile: Tile,
    rows: Index,
    noise: Index,
    power: Index,
    new_rows: Index,
    weights: Index,
    n_cells: Index,
    prior: PriorAddresses,
) -> None:
    """Update the rows unless `weights` is null, then write their power (batch, rows, bands, frames)."""
    own_rows, own_noise = tile.load_rows(rows), load_noise(tile, noise)
    with weights.if_nonzero():
        sums = weighted_covariances(tile, own_noise, weights, n_cells)
        _project(tile, own_rows, sums, prior)
        tile.store_rows(new_rows, own_rows)
    _band_power(tile, own_rows, own_noise, power)
