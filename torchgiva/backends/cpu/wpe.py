"""The CPU kernel of WPE. It mirrors `signal.wpe`, on 16 bins at a time, and serves any number of channels.

The product of two frames a given lag apart appears in every pair of taps with that lag, under another weight. It is
formed once, so an entry of the correlation matrix costs two multiply-adds per frame where a matrix product takes eight.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from typing import Any

from torchgiva.backends.cpu.matrices import limits
from torchgiva.backends.cpu.program import Memory, Program
from torchgiva.backends.cpu.tables import Table, clear, copy, factor, finish_solving, inner
from torchgiva.backends.cpu.tile import Tile
from torchgiva.backends.cpu.vectors import LANES, Complex, Index, Real
from torchgiva.signal.wpe import ROUNDING_LOAD, STRETCH_FRAMES, WHITENING_FLOOR

Vector = list[Complex]
FRAME_BLOCK = 48  # two channels of it stay in the first-level cache
_MOST_FRAMES_AT_ONCE = 8


def workspace_shape(n_mics: Any, n_frames: Any, taps: int, delay: Any) -> tuple[Any, Any, Any]:
    """Complex vectors in each padded row of frames, in the system of equations, and in one thread's whole workspace."""
    span, system = n_frames + delay + (3 * taps + _MOST_FRAMES_AT_ONCE), n_mics * n_mics * (taps * (taps + 1))
    return span, system, (n_mics * 2 + 4) * span + n_mics * n_mics * 3 + system * 2


def from_entry(row: Memory, first: Index | int) -> Memory:
    return row.shifted(first * (2 * LANES))


def in_registers(lags: Iterable[int], taps: int, most: int) -> list[list[tuple[int, int]]]:
    """Every (lag, tap) of the correlation, in groups of at most `most` that split few lags."""
    groups: list[list[tuple[int, int]]] = []
    for lag in lags:
        for first in range(0, taps - lag, most):
            piece = [(lag, tap) for tap in range(first, min(first + most, taps - lag))]
            if not (roomy := [group for group in groups if len(group) + len(piece) <= most]):
                groups += (roomy := [[]])
            roomy[0] += piece
    return groups


@dataclass(frozen=True)
class Task:
    """A kernel's arguments that say what to dereverberate, and how."""

    spec: Index  # (batch, M, frames, bins)
    frame_stride: Index  # more than the bins, for a band of a larger spectrogram
    counts: Index  # (batch,): the frames to read
    n_mics: Index
    delay: Index
    n_iter: Index
    least_part: Index  # this and the next are `Prediction.parts`
    most_parts: Index
    floors: Index  # the power's floor and the loading
    work_size: Index  # complex vectors per thread


@dataclass(frozen=True)
class Work:
    """`tile.n_rows` is the number of taps."""

    tile: Tile
    task: Task
    n_frames: Index
    n_parts: Index  # of the frames, which the iterations take in turn
    lead: Index  # zeros before the first frame of `white`, so that tap j of frame t is entry t + j
    observed: Table
    white: Table
    changes: Memory  # real: of the weights in the stretch at hand, with zeros on both sides
    weights: Memory  # real
    power: Memory  # real, of the estimate
    past_power: Memory  # real, summed over the taps
    whitening: Table  # the covariance, and below it L⁻ᴴ
    ridge: Table  # L⁻¹ L⁻ᴴ
    sums: Table  # the taps' correlations with each other, and below with each channel
    system: Table  # their factor, and below it the filters

    @classmethod
    def of(cls, tile: Tile, task: Task) -> "Work":
        taps, size, n_frames = tile.n_rows, task.n_mics, task.counts.integer_at(tile.item)
        start = tile.program.memory(tile.all_tiles).shifted(tile.share * task.work_size * (2 * LANES))
        clear(tile.program, start, task.work_size)
        rows = Table(start, workspace_shape(size, tile.n_frames, taps, task.delay)[0])
        small = Table(rows.row(size * 2 + 4), size)
        sums = Table(small.row(size * 3), size * taps)
        changes, weights, power, past_power = (rows.row(size * 2 + index).shifted(taps * LANES) for index in range(4))
        tables = small, Table(small.row(size * 2), size), sums, Table(sums.row(size * (taps + 1)), size * taps)
        n_parts = (n_frames // task.least_part).at_most(task.most_parts).at_least(1)
        counts = n_frames, n_parts, task.delay + (taps - 1)
        return cls(
            tile, task, *counts, rows, Table(rows.row(size), rows.width), changes, weights, power, past_power, *tables
        )

    @property
    def n_mics(self) -> Index:
        return self.task.n_mics

    @property
    def floors(self) -> tuple[Real, Real]:
        memory = self.tile.program.memory(self.task.floors)
        return memory.broadcast(0), memory.broadcast(1)

    def filters(self, system: Table) -> Table:
        """A row per channel, whose entry j · M + n multiplies tap j of channel n."""
        return Table(system.row(system.width), system.width)

    @contextmanager
    def stretches(self, iteration: Index) -> Iterator[tuple[Index, Index]]:
        """A loop over the first and last frames of what this iteration, counted from 0, weighs anew."""
        length = ((self.n_parts * -1 + 2) * self.n_frames).at_least(STRETCH_FRAMES)  # a single part is one stretch
        first, step = (iteration - iteration // self.n_parts * self.n_parts) * length, self.n_parts * length
        with self.tile.program.loop(0, (self.n_frames - first + step - 1) // step) as index:
            yield first + index * step, (first + index * step + length).at_most(self.n_frames)

    def place(self, channel: Index, frame: Index) -> Index:
        return (self.tile.item * self.n_mics + channel) * self.tile.n_frames + frame

    def load(self) -> tuple[Real, Real]:
        """Fill `observed`, scaled so that no square leaves the range. Returns that scale and the mean power."""
        spec, n_frames = self.tile.program.memory(self.task.spec), self.n_frames
        program, tiny, sums = self.tile.program, limits(self.tile.program)[1], self.tile.program.zeros(2)
        with program.loop(0, self.n_mics) as m, program.loop(0, n_frames) as t:
            value = spec.load_complex(self.place(m, t) * self.task.frame_stride + self.tile.first_bin, self.tile.width)
            self.observed.row(m).set_entry(t, value)
            sums[0] = sums[0].at_least(abs(value.real) + abs(value.imag))
        scale, shift = sums[0] + tiny, self.lead
        inverse, share = scale.reciprocal(), self.n_mics.to_real(program).reciprocal()
        with program.loop(0, self.n_mics) as m, program.loop(0, n_frames) as t:
            value = self.observed.row(m).entry(t) * inverse
            self.observed.row(m).set_entry(t, value)
            self.power[t] = self.power[t] + value.abs2() * share
        with program.loop(0, n_frames) as t:
            sums[1] = sums[1] + self.power[t]
            for tap in range(self.tile.n_rows):
                self.past_power[t + shift - tap] = self.past_power[t + shift - tap] + self.power[t]
        return scale, sums[1] * n_frames.to_real(program).reciprocal() + tiny**0.5

    @contextmanager
    def blocks_of_pairs(self) -> Iterator[tuple[Index, Index, Index, Index]]:
        """A loop over blocks of frames and channels m ≥ n: the block's start and size, m and n."""
        loop, n_frames = self.tile.program.loop, self.n_frames
        with loop(0, n_frames, FRAME_BLOCK) as first, loop(0, self.n_mics) as m, loop(0, m + 1) as n:
            yield first, (n_frames - first).at_most(FRAME_BLOCK), m, n

    def whiten(self, mean_power: Real) -> None:
        program, size, table = self.tile.program, self.n_mics, self.whitening
        zero, share = program.constant(0), self.n_frames.to_real(program).reciprocal()
        with self.blocks_of_pairs() as (first, count, m, n):
            left, right = (from_entry(self.observed.row(index), first) for index in (m, n))
            table.add(m, n, inner(program, left, right, count) * share)
        with program.loop(0, size) as m:
            table.add(m, m, Complex(mean_power * WHITENING_FLOOR, zero))
            table.add(size + m, m, Complex(program.constant(1), zero))
        factor(program, table, size, ROUNDING_LOAD)
        with self.blocks_of_pairs() as (first, count, m, n):
            gain, target = table.row(size + n).entry(m).conj(), from_entry(self.white.row(m), self.lead)
            with program.loop(first, first + count) as t:
                target.set_entry(t, target.entry(t).plus(gain, self.observed.row(n).entry(t)))
        with program.loop(0, size) as m, program.loop(0, m + 1) as n, program.loop(0, size) as c:
            self.ridge.add(m, n, table.row(size + c).entry(m).conj() * table.row(size + c).entry(n))

    def _correlate_block(self, part: Program, sums: Memory, frames: tuple[Index, Index], m: Index, n: Index) -> None:
        """On one slice of the lanes, into `sums` (lags and then the prediction, taps)."""
        taps, most = self.tile.n_rows, part.n_accumulators // 2
        rows = self.white.row(m), self.white.row(n), self.observed.row(m), self.changes
        later, earlier, observed, weights = map(part.view, rows)

        def lagged(frame: Index, lag: int, tap: int, value: Complex) -> Complex:
            return value + later.entry(frame + lag) * earlier.entry(frame).conj() * weights[frame - tap]

        def predicted(frame: Index, lag: int, tap: int, value: Complex) -> Complex:
            return value.plus(observed.entry(frame) * weights[frame], earlier.entry(frame + tap).conj())

        def add_up(groups: list[list[tuple[int, int]]], step: Callable[..., Complex]) -> None:
            for group in groups:
                held = part.zeros(2 * len(group))
                with part.loop(*frames) as frame:
                    held.set_row(0, [step(frame, *term, held.entry(index)) for index, term in enumerate(group)])
                for index, (lag, tap) in enumerate(group):
                    Table(part.view(sums), part.index(taps)).add(lag, tap, held.entry(index))

        with part.loop(n, (n + 1).at_most(m + 1)):
            add_up(in_registers([0], taps, most), lagged)
        add_up(in_registers(range(1, taps), taps, most), lagged)
        add_up([[(taps, tap) for _, tap in group] for group in in_registers([0], taps, most)], predicted)

    def _correlate(self, first: Index, last: Index, m: Index, n: Index) -> None:
        """Add some frames of channels m and n to `sums`. Above its diagonal nothing is read."""
        program, taps, size = self.tile.program, self.tile.n_rows, self.n_mics
        sums = program.scratch(2 * taps * (taps + 1))
        clear(program, sums, program.index(taps * (taps + 1)))
        with program.loop(first, last, FRAME_BLOCK) as start, program.slices() as part:
            self._correlate_block(part, sums, (start, (start + FRAME_BLOCK).at_most(last)), m, n)
        with program.loop(0, taps) as tap:
            self.sums.add(size * taps + m, size * tap + n, sums.entry(tap + taps**2))
            with program.loop(tap, taps) as other:
                self.sums.add(size * other + m, size * tap + n, sums.entry((other - tap) * taps + tap))

    def fit(self, iteration: Index, mean_power: Real, system: Table) -> None:
        """Weigh some frames by `power`, and solve for the filters."""
        program, taps, size, zero = self.tile.program, self.tile.n_rows, self.n_mics, self.tile.program.constant(0)
        floor, n_entries = self.floors[0] * mean_power + limits(program)[1] ** 0.75, system.width * size * (taps + 1)
        with (self.n_parts.at_most(2) - 2).if_nonzero():  # starting afresh spares the rounding of a difference
            clear(program, self.sums.memory, n_entries)
            clear(program, self.weights, (self.n_frames + 1) // 2)
        with self.stretches(iteration) as (first, last):
            with program.loop(first, last) as t:
                weight = (self.power[t] + floor).reciprocal()
                self.changes[t], self.weights[t] = weight - self.weights[t], weight
            with program.loop(0, size) as m, program.loop(0, size) as n:
                self._correlate(first, last + taps, m, n)
            with program.loop(first, last) as t:
                self.changes[t] = zero
        diagonal = program.zeros(1)
        with program.loop(0, self.n_frames) as t:
            diagonal[0] = diagonal[0] + self.weights[t] * self.past_power[t]
        load = self.floors[1] * (diagonal[0] * (1 / taps) + 1)
        with program.loop(0, size * (taps + 1)) as row:
            copy(program, self.sums.row(row), system.row(row), (row + 1).at_most(system.width) * 2)
        with program.loop(0, taps) as tap, program.loop(0, size) as m, program.loop(0, m + 1) as n:
            system.add(tap * size + m, tap * size + n, self.ridge.row(m).entry(n) * load)
        factor(program, system, size, ROUNDING_LOAD)
        finish_solving(program, system, size)

    @property
    def frames_at_once(self) -> int:
        return min(_MOST_FRAMES_AT_ONCE, self.tile.program.registers.count // 4)

    def convolved(self, values: Vector, term: Callable[[Program, Index, Index], tuple[Complex, Memory]]) -> Vector:
        """Consecutive `values` plus Σ gain · frames over all channels and taps, for term(part, channel, tap)."""
        program, count = self.tile.program, len(values)
        sums = program.scratch(2 * count)
        sums.set_row(0, values)
        with program.slices() as part:
            held = part.scratch(2 * count)
            held.set_row(0, part.view(sums).row(0, count))
            with program.loop(0, self.n_mics) as channel, program.loop(0, self.tile.n_rows) as tap:
                gain, frames = term(part, channel, tap)
                held.set_row(0, [held.entry(i).plus(gain, part.view(frames).entry(i)) for i in range(count)])
            part.view(sums).set_row(0, held.row(0, count))
        return sums.row(0, count)

    def less_prediction(self, values: Vector, filters: Memory, first: Index) -> Vector:
        """Of the frames from `first` on."""

        def term(part: Program, n: Index, tap: Index) -> tuple[Complex, Memory]:
            return -part.view(filters).entry(tap * self.n_mics + n), from_entry(self.white.row(n), first + tap)

        return self.convolved(values, term)

    def subtract(
        self, system: Table, frames: tuple[Index, Index], use: Callable[[Index, Index, Complex], None]
    ) -> None:
        """Give `use` the channel, the frame and the value of each estimate."""
        program, taps, count = self.tile.program, self.tile.n_rows, self.frames_at_once
        with program.loop(*frames, count) as first, program.loop(0, self.n_mics) as m:
            for line, table in product(range(2 * count), (self.observed, self.white)):
                table.row(m).prefetch((first + (taps + count)) * 2 + line)
            observed = from_entry(self.observed.row(m), first).row(0, count)
            for offset, value in enumerate(self.less_prediction(observed, self.filters(system).row(m), first)):
                with program.loop(first + offset, (first + offset + 1).at_most(frames[1])) as t:
                    use(m, t, value)

    def iterate(self, mean_power: Real, system_of: Callable[[Index], Table], fitted: Callable[[Index], None]) -> None:
        """All fits. Each goes to `system_of(iteration)`, and is followed by `fitted(iteration)`."""
        program, share = self.tile.program, self.n_mics.to_real(self.tile.program).reciprocal()

        def add_power(m: Index, t: Index, value: Complex) -> None:
            self.power[t] = self.power[t] + value.abs2() * share

        with program.loop(0, self.task.n_iter) as iteration:
            with iteration.if_nonzero(), self.stretches(iteration) as frames:
                with program.loop(*frames) as t:
                    self.power[t] = program.constant(0)
                self.subtract(system_of(iteration - 1), frames, add_power)
            self.fit(iteration, mean_power, system_of(iteration))
            fitted(iteration)


def wpe(tile: Tile, task: Task, output: Index) -> None:
    """Into (batch, M, frames, bins), whose padding is left alone."""
    work = Work.of(tile, task)
    scale, mean_power = work.load()
    work.whiten(mean_power)
    work.iterate(mean_power, lambda _: work.system, lambda _: None)
    frames = tile.program.index(0), work.n_frames
    work.subtract(work.system, frames, lambda m, t, value: tile.store(output, work.place(m, t), value * scale))
