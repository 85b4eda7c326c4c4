"""The CPU kernel of WPE's gradient. It does the fits again, and then goes back through them in closed form.

A fit is F = X W Pᴴ (P W Pᴴ + λ Ω)⁻¹ for the past P, and leaves E = X − F P. Given the gradient Ē, let
K = −Ē Pᴴ (P W Pᴴ + λ Ω)⁻¹ and Q = K P. Then X gets Ē + Q W, P gets Kᴴ E W − Fᴴ (Ē + Q W), a frame's weight gets
Re Qᴴ E, and λ gets −Re tr(Kᴴ F Ω). So the way back needs no second correlation matrix.
"""

from dataclasses import dataclass
from typing import Any

from torchgiva.backends.cpu.program import Memory, Program
from torchgiva.backends.cpu.tables import Table, clear, copy, solve_again
from torchgiva.backends.cpu.tile import Tile
from torchgiva.backends.cpu.vectors import Complex, Index, Real
from torchgiva.backends.cpu.wpe import FRAME_BLOCK, Task, Work, from_entry, in_registers, workspace_shape


def backward_workspace(n_mics: Any, n_frames: Any, taps: int, delay: Any, n_iter: Any) -> Any:
    """Complex vectors per thread."""
    span, system, forward = workspace_shape(n_mics, n_frames, taps, delay)
    return forward + (n_mics * 4 + 4) * span + (span + system) * n_iter


@dataclass(frozen=True)
class _WayBack:
    """Its rows of frames have `taps` zeros before them."""

    work: Work
    estimate: Table  # E, and then E W
    estimate_grad: Table  # Ē, and then Ē + Q W
    observed_grad: Table
    white_grad: Table
    weights_grad: Memory  # real, of the weights as they stand at this iteration
    power_grad: Memory  # real, of the power of this iteration's estimate
    past_power_grad: Memory  # real, and just before its first frame the floor's
    history: Table  # a row per iteration: its system, and then its weights

    @classmethod
    def of(cls, work: Work) -> "_WayBack":
        size, taps = work.n_mics, work.tile.n_rows
        span, system, forward = workspace_shape(size, work.tile.n_frames, taps, work.task.delay)
        rows = Table(from_entry(work.observed.memory, forward + taps), span)
        signals, reals = [Table(rows.row(size * k), span) for k in range(4)], [rows.row(size * 4 + k) for k in range(4)]
        return cls(
            work,
            signals[0],
            signals[1],
            signals[2],
            signals[3],
            reals[0],
            reals[1],
            reals[2],
            Table(reals[3], span + system),
        )

    def system(self, iteration: Index) -> Table:
        return Table(self.history.row(iteration), self.work.system.width)

    def weights(self, iteration: Index) -> Memory:
        return self.system(iteration).row(self.work.n_mics * (self.work.tile.n_rows + 1))

    def _solve_for_k(self, system: Table) -> None:
        """Below the system, in place of its filters."""
        work, program, size, taps = self.work, self.work.tile.program, self.work.n_mics, self.work.tile.n_rows
        sides = work.filters(system)
        clear(program, sides.memory, system.width * size)
        with (
            program.loop(0, work.n_frames, FRAME_BLOCK) as first,
            program.loop(0, size) as m,
            program.loop(0, size) as n,
            program.slices() as part,
        ):
            grad, past = part.view(self.estimate_grad.row(m)), part.view(work.white.row(n))
            for group in in_registers([0], taps, part.n_accumulators // 2):
                held = part.zeros(2 * len(group))
                with program.loop(first, (first + FRAME_BLOCK).at_most(work.n_frames)) as t:
                    for index, (_, tap) in enumerate(group):
                        held.set_entry(index, held.entry(index).plus(grad.entry(t), past.entry(t + tap).conj()))
                for index, (_, tap) in enumerate(group):
                    Table(part.view(sides.memory), system.width).add(m, size * tap + n, -held.entry(index))
        solve_again(program, system, size)

    def _load_gradient(self, filters: Table, k: Table) -> Real:
        """Of λ / the loading."""
        work, program, size = self.work, self.work.tile.program, self.work.n_mics
        total = program.zeros(1)
        with program.loop(0, size) as c, program.loop(0, k.width) as index:
            start = index // size * size
            with program.loop(start, index + 1) as other:  # Ω is kept as its lower triangle
                entry, twice = work.ridge.row(index - start).entry(other - start), (index - other).at_most(1)
                below = filters.row(c).entry(index) * entry * k.row(c).entry(other).conj()
                above = filters.row(c).entry(other) * entry.conj() * k.row(c).entry(index).conj()
                total[0] = total[0] - below.real - above.real * twice.to_real(program)
        return total[0] * work.floors[1]

    def _spread(self, filters: Table, source: Table, sign: int) -> None:
        """Add sign · filtersᴴ source to the past's gradient."""
        work, program, count = self.work, self.work.tile.program, self.work.frames_at_once
        with program.loop(0, work.n_frames + work.tile.n_rows, count) as first, program.loop(0, work.n_mics) as n:

            def term(part: Program, m: Index, tap: Index) -> tuple[Complex, Memory]:
                gain = part.view(filters.row(m)).entry(tap * work.n_mics + n).conj()
                return gain if sign > 0 else -gain, from_entry(source.row(m), first - tap)

            target = from_entry(self.white_grad.row(n), first)
            target.set_row(0, work.convolved(target.row(0, count), term))

    def through_fit(self, iteration: Index) -> None:
        """From `power_grad` and what `estimate_grad` holds already, to `power_grad` of the iteration before."""
        work, program, size, count = self.work, self.work.tile.program, self.work.n_mics, self.work.frames_at_once
        system, weights, zero = self.system(iteration), self.weights(iteration), program.constant(0)
        twice_share = size.to_real(program).reciprocal() * 2
        filters, k = work.filters(work.system), work.filters(system)

        def keep(m: Index, t: Index, value: Complex) -> None:
            self.estimate.row(m).set_entry(t, value)
            self.estimate_grad.add(m, t, value * (self.power_grad[t] * twice_share))

        work.subtract(system, (program.index(0), work.n_frames), keep)
        copy(program, k.memory, filters.memory, k.width * size * 2)
        self._solve_for_k(system)
        with program.loop(0, work.n_frames, count) as first, program.loop(0, size) as m:
            for offset, negated in enumerate(work.less_prediction([Complex(zero, zero)] * count, k.row(m), first)):
                with program.loop(first + offset, (first + offset + 1).at_most(work.n_frames)) as t:
                    value = self.estimate.row(m).entry(t)
                    self.weights_grad[t] = self.weights_grad[t] - (negated.conj() * value).real
                    self.estimate.row(m).set_entry(t, value * weights[t])
                    self.estimate_grad.add(m, t, -negated * weights[t])
                    self.observed_grad.add(m, t, self.estimate_grad.row(m).entry(t))
        self._spread(k, self.estimate, 1)
        self._spread(filters, self.estimate_grad, -1)
        clear(program, self.estimate_grad.memory, self.estimate_grad.width * size)

        load_grad = self._load_gradient(filters, k) * (1 / work.tile.n_rows)
        with program.loop(0, work.n_frames) as t:
            self.weights_grad[t] = self.weights_grad[t] + load_grad * work.past_power[t]
            self.past_power_grad[t], self.power_grad[t] = self.past_power_grad[t] + load_grad * weights[t], zero
        with work.stretches(iteration) as frames, program.loop(*frames) as t:
            self.power_grad[t], self.weights_grad[t] = -(weights[t] * self.weights_grad[t] * weights[t]), zero
            self.past_power_grad[-1] = self.past_power_grad[-1] + self.power_grad[t]

    def store(self, spec_grad: Index) -> None:
        """Gather what reached the input through its power and through its whitened past."""
        work, program, size = self.work, self.work.tile.program, self.work.n_mics
        with work.blocks_of_pairs() as (first, count, m, n):
            gain, source = work.whitening.row(size + n).entry(m), from_entry(self.white_grad.row(m), work.lead)
            with program.loop(first, first + count) as t:
                self.observed_grad.add(n, t, gain * source.entry(t))
        of_mean = self.past_power_grad[-1] * work.floors[0] * work.n_frames.to_real(program).reciprocal()
        with program.loop(0, work.n_frames) as t:
            grad = self.power_grad[t] + of_mean
            for tap in range(work.tile.n_rows):
                grad = grad + self.past_power_grad[t + work.lead - tap]
            grad = grad * size.to_real(program).reciprocal() * 2
            with program.loop(0, size) as m:
                value = self.observed_grad.row(m).entry(t) + work.observed.row(m).entry(t) * grad
                work.tile.store(spec_grad, work.place(m, t), value)


def wpe_backward(tile: Tile, task: Task, output_grad: Index, spec_grad: Index) -> None:
    """Both gradients are (batch, M, frames, bins). The result scales as the input does, so that scale drops out."""
    program, work = tile.program, Work.of(tile, task)
    back, mean_power = _WayBack.of(work), work.load()[1]
    work.whiten(mean_power)
    work.iterate(mean_power, back.system, lambda index: copy(program, work.weights, back.weights(index), work.n_frames))
    with program.loop(0, work.n_mics) as m, program.loop(0, work.n_frames) as t:
        back.estimate_grad.row(m).set_entry(t, tile.load(output_grad, work.place(m, t)))
    with program.loop(0, task.n_iter) as step:
        back.through_fit(task.n_iter - step - 1)
    back.store(spec_grad)
