"""The CPU kernels of the backward pass. A complex gradient is ∂/∂Re + i ∂/∂Im, as in PyTorch.

After iterative projection, the gradient of a row's covariance is (p vᴴ + v pᴴ) / 2 + β I, where v is the new filter.
So the way back through the frames costs M operations per row and frame, not M².
"""

from collections.abc import Callable
from dataclasses import dataclass

from torchgiva.backends.cpu import matrices
from torchgiva.backends.cpu.kernels import PriorAddresses, load_noise, penalize, project_row, weighted_covariances
from torchgiva.backends.cpu.matrices import Hermitian, conjugate, lower_triangle, matvec, plus, read_hermitian
from torchgiva.backends.cpu.program import Memory
from torchgiva.backends.cpu.tile import Tile
from torchgiva.backends.cpu.vectors import LANES, Complex, Index, Real, dot, lane_sums, total

Vector = list[Complex]
View = Callable[[Memory], Memory]  # on a slice of the lanes
Term = Callable[[View, Index, Index, Vector], tuple[Real, Vector]]


def _scaled(vector: Vector, amount: Complex | Real) -> Vector:
    return [entry * amount for entry in vector]


def _sum(*vectors: Vector) -> Vector:
    return [total(entries) for entries in zip(*vectors, strict=True)]


def _symmetric(p: Vector, v: Vector) -> Hermitian:
    """(p vᴴ + v pᴴ) / 2."""
    return {(m, n): (p[m] * v[n].conj()).plus(v[m], p[n].conj()) * 0.5 for m, n in lower_triangle(len(p))}


def _add_rows_gradient(tile: Tile, rows: Memory, power_grad: Index, rows_grad: Memory) -> None:
    """Of the powers without their noise floors."""
    program, size = tile.program, tile.n_mics
    with program.loop(0, tile.n_rows) as k, program.slices() as part:
        row, own = part.view(rows).row(k, size), part.view(tile.per_frame(power_grad, k, tile.n_bands))
        summed, target = part.zeros(2 * size), part.view(rows_grad)
        with program.loop(0, tile.n_frames) as frame:
            z = part.view(tile.data).row(frame, size)
            summed.set_row(0, plus(summed.row(0, size), dot(row, z) * own.broadcast(frame), conjugate(z)))
        target.set_row(k, _sum(target.row(k, size), _scaled(summed.row(0, size), part.constant(2))))


def _through_frames(tile: Tile, data_grad: Index, weights_grad: Index, term: Term) -> None:
    """`term(view, k, frame, z)` is row k's part of the gradients of its weight and of z. A null target is skipped."""
    program, size, target = tile.program, tile.n_mics, tile.within(data_grad)
    per_frame = program.zeros(LANES)
    with program.loop(0, tile.n_frames, LANES) as first:
        count = (tile.n_frames - first).at_most(LANES)
        with data_grad.if_nonzero(), program.loop(first * (2 * size), (first + LANES) * (2 * size)) as index:
            target[index] = program.constant(0)
        with program.loop(0, tile.n_rows) as k:
            with program.slices() as part, program.loop(0, count) as offset:
                frame, view = first + offset, part.view
                view(per_frame)[offset], own = term(view, k, frame, view(tile.data).row(frame, size))
                with data_grad.if_nonzero():
                    view(target).set_row(frame, _sum(view(target).row(frame, size), own))
            with weights_grad.if_nonzero():
                sums = lane_sums([per_frame[offset] for offset in range(LANES)])
                tile.per_frame(weights_grad, k, tile.n_bands).store_real(first, count, sums)


def power_backward(tile: Tile, rows: Index, power_grad: Index, rows_grad: Index, data_grad: Index) -> None:
    """Without the noise floors."""
    own_rows, own_grad = tile.load_rows(rows), tile.program.zeros(2 * tile.n_rows * tile.n_mics)
    _add_rows_gradient(tile, own_rows, power_grad, own_grad)
    tile.store_rows(rows_grad, own_grad)

    def term(view: View, k: Index, frame: Index, z: Vector) -> tuple[Real, Vector]:
        row = view(own_rows).row(k, tile.n_mics)
        grad = view(tile.per_frame(power_grad, k, tile.n_bands)).broadcast(frame)
        return grad, _scaled(conjugate(row), dot(row, z) * (grad * 2))

    with data_grad.if_nonzero():
        _through_frames(tile, data_grad, data_grad * 0, term)


def covariances_backward(
    tile: Tile, weights: Index, n_cells: Index, doubled: Index, weights_grad: Index, data_grad: Index
) -> None:
    """Without the noise floors. `doubled` is the covariances' gradient plus its adjoint."""
    program, size = tile.program, tile.n_mics
    stored = program.scratch(tile.n_rows * size**2)
    with program.loop(0, tile.n_rows) as k:
        for (m, n), entry in tile.load_hermitian(doubled, tile.output(k)).items():
            matrices.write_entry(stored.shifted(k * (size**2 * LANES)), size, m, n, entry)

    def term(view: View, k: Index, frame: Index, z: Vector) -> tuple[Real, Vector]:
        image = matvec(read_hermitian(view(stored).shifted(k * (size**2 * LANES)), size), z)
        weight = view(tile.per_frame(weights, k, n_cells)).broadcast(frame)
        return dot(conjugate(z), image).real * 0.5, _scaled(image, weight)

    _through_frames(tile, data_grad, weights_grad, term)


@dataclass(frozen=True)
class _Replay:
    """Iterative projection, done again, with what the way back needs."""

    covariances: Memory
    duals: Memory  # row k · rows + j is dual vector j before row k was updated
    free: Memory  # the rows before they were scaled

    @classmethod
    def of(cls, tile: Tile, rows: Memory, covariances: Memory, prior: PriorAddresses) -> "_Replay":
        program, size, count = tile.program, tile.n_mics, tile.n_rows
        replay = cls(covariances, program.scratch(2 * count**2 * size), program.scratch(2 * count * size))
        duals = matrices.dual_basis(program, rows, count, size)
        with program.loop(0, count) as k:
            with program.loop(0, count) as j:
                replay.duals.set_row(k * count + j, duals.row(j, size))
            penalized = penalize(tile, covariances.shifted(k * (size**2 * LANES)), k, prior)[0]
            replay.free.set_row(k, project_row(tile, penalized, duals, k)[0])
        return replay


@dataclass(frozen=True)
class _Gradients:
    """What the way back through the projection finds, per row."""

    duals: Memory
    p: Memory
    beta: Memory
    penalty: Index  # (batch, rows, M, M, bins), or null
    strength: Index  # (batch, rows, bins), or null


def _row_backward(
    tile: Tile, replay: _Replay, k: Index, row: Vector, row_grad: Vector, prior: PriorAddresses, found: _Gradients
) -> None:
    """With u = D⁻¹a, the filter is v = u / √(uᴴVu) under an adaptive prior, and else u / √(uᴴa)."""
    program, size, tiny = tile.program, tile.n_mics, matrices.limits(tile.program)[1]
    free, dual, v = replay.free.row(k, size), replay.duals.row(k * tile.n_rows + k, size), conjugate(row)
    # In terms of v, so that nothing is larger than the result: u = length · v.
    length = abs(dot(free, v).real) * (total(entry.abs2() for entry in v) + tiny).reciprocal() + tiny
    inverse = (abs(dot(row, dual).real) + tiny).reciprocal()
    v_grad, norm_grad = program.scratch(2 * size), program.zeros(1)
    v_grad.set_row(0, conjugate(row_grad))
    with program.loop(k + 1, tile.n_rows) as j:
        later, later_grad = replay.duals.row(k * tile.n_rows + j, size), found.duals.row(j, size)
        amount, amount_grad = dot(later, row) * inverse, -dot(conjugate(dual), later_grad) * inverse
        found.duals.set_row(k, plus(found.duals.row(k, size), -amount.conj(), later_grad))
        found.duals.set_row(j, plus(later_grad, amount_grad, v))
        v_grad.set_row(0, plus(v_grad.row(0, size), amount_grad.conj(), later))
        norm_grad[0] = norm_grad[0] - (amount_grad.conj() * amount).real

    covariance, stretch = replay.covariances.shifted(k * (size**2 * LANES)), program.zeros(1)
    along = dot(row_grad, v).real * -0.5
    with prior.adaptive.if_nonzero():
        stretch[0] = along
        v_grad.set_row(0, _sum(v_grad.row(0, size), _scaled(matvec(read_hermitian(covariance, size), v), along * 2)))
    norm = norm_grad[0] + (along - stretch[0]) * inverse
    penalized, gain = penalize(tile, covariance, k, prior)
    solved = matrices.solve(program, read_hermitian(penalized, size), _sum(v_grad.row(0, size), _scaled(dual, norm)))
    found.duals.set_row(k, _sum(found.duals.row(k, size), _scaled(v, norm), _scaled(solved, length.reciprocal())))
    found.p.set_row(k, tile.inside(_sum(_scaled(v, stretch[0]), [-entry for entry in solved])))

    with prior.matrix.if_nonzero():
        slope = program.scratch(1)
        slope[0] = -dot(conjugate(solved), matvec(tile.load_hermitian(prior.matrix, tile.output(k)), v)).real
        with prior.adaptive.if_nonzero():
            strength = program.memory(prior.strength).load_real(tile.first_bin, tile.width)
            found.beta[k] = (slope[0] * strength * (1 / size)).first(tile.width)
            slope[0] = slope[0] * matrices.mean_diagonal(covariance, size)
        with found.strength.if_nonzero():
            program.memory(found.strength).store_real(
                tile.output(k) * tile.n_bins + tile.first_bin, tile.width, slope[0]
            )
        with found.penalty.if_nonzero():
            tile.store_hermitian(found.penalty, tile.output(k), _symmetric(_scaled(solved, -gain), v))


def _dual_basis_backward(tile: Tile, rows: Memory, duals: Memory, grad: Memory) -> Memory:
    """As the gradient of `lanes.dual_basis`."""
    program, size, count = tile.program, tile.n_mics, tile.n_rows
    result, beyond = program.zeros(2 * count * size), program.zeros(2 * size)
    with program.loop(0, count) as j:
        own, dual = grad.row(j, size), duals.row(j, size)
        if count < size:
            beyond.set_row(0, own)
            with program.loop(0, count) as i:
                beyond.set_row(0, plus(beyond.row(0, size), -dot(rows.row(i, size), own), duals.row(i, size)))
        with program.loop(0, count) as i:
            other = conjugate(duals.row(i, size))
            row = plus(result.row(i, size), -dot(other, own), conjugate(dual))
            result.set_row(i, plus(row, dot(other, dual), conjugate(beyond.row(0, size))) if count < size else row)
    return result


def iterate_backward(
    tile: Tile,
    rows: Index,
    noise: Index,
    new_rows: Index,
    weights: Index,
    n_cells: Index,
    prior: PriorAddresses,
    new_rows_grad: Index,
    power_grad: Index,
    data_grad: Index,
    noise_grad: Index,
    rows_grad: Index,
    weights_grad: Index,
    penalty_grad: Index,
    strength_grad: Index,
) -> None:
    """The gradients of `iterate`'s inputs, the weights' per band. Any of them but the rows' may be null."""
    program, size, count = tile.program, tile.n_mics, tile.n_rows
    old, new, new_grad = (tile.load_rows(address) for address in (rows, new_rows, new_rows_grad))
    own_noise = load_noise(tile, noise)
    replay = _Replay.of(tile, old, weighted_covariances(tile, own_noise, weights, n_cells), prior)
    _add_rows_gradient(tile, new, power_grad, new_grad)

    vectors = (program.zeros(2 * count * size) for _ in range(2))
    found = _Gradients(next(vectors), next(vectors), program.zeros(count), penalty_grad, strength_grad)
    floors, noise_sum = program.scratch(count), program.zeros(size**2)
    with program.loop(0, count) as step:
        k = step * -1 + (count - 1)
        row, power_sum = new.row(k, size), tile.frame_sum(tile.per_frame(power_grad, k, tile.n_bands))
        noisy = conjugate(matvec(read_hermitian(own_noise, size), conjugate(row)))
        _row_backward(tile, replay, k, row, _sum(new_grad.row(k, size), _scaled(noisy, power_sum * 2)), prior, found)
        p, beta, v = found.p.row(k, size), found.beta[k], conjugate(row)
        floors[k] = dot(noisy, p).real + beta * matrices.mean_diagonal(own_noise, size) * size
        with noise_grad.if_nonzero():
            weight_sum = tile.frame_sum(tile.per_frame(weights, k, n_cells))
            part = _symmetric(_sum(_scaled(p, weight_sum), _scaled(v, power_sum)), v)
            for (m, n), entry in read_hermitian(noise_sum, size).items():
                matrices.write_entry(noise_sum, size, m, n, entry + part[m, n])
            for m in range(size):
                noise_sum[m * size + m] = noise_sum[m * size + m] + beta * weight_sum
    with noise_grad.if_nonzero():
        tile.store_hermitian(noise_grad, tile.item, read_hermitian(noise_sum, size))
    tile.store_rows(rows_grad, _dual_basis_backward(tile, old, replay.duals, found.duals))

    def term(view: View, k: Index, frame: Index, z: Vector) -> tuple[Real, Vector]:
        row, p, beta = view(new).row(k, size), view(found.p).row(k, size), view(found.beta)[k]
        weight = view(tile.per_frame(weights, k, n_cells)).broadcast(frame)
        grad = view(tile.per_frame(power_grad, k, tile.n_bands)).broadcast(frame)
        y, x = dot(row, z), dot(conjugate(p), z)
        value = view(floors)[k] + (x.conj() * y).real + beta * total(entry.abs2() for entry in z)
        part = plus(_scaled(z, weight * beta * 2), y * weight, p)
        return value, plus(part, y * (grad * 2) + x * weight, conjugate(row))

    _through_frames(tile, data_grad, weights_grad, term)
