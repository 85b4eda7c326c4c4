"""The CPU kernel of WPE. It mirrors `signal.wpe`, on 16 bins at a time, and serves any number of channels.

The product of two frames a given lag apart appears in every pair of taps with that lag, under another weight. It is
formed once, so an entry of the correlation matrix costs two multiply-adds per frame where a matrix product takes eight.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from torchgiva.backends.cpu.matrices import limits
from torchgiva.backends.cpu.program import Memory, Program
from torchgiva.backends.cpu.tables import Table, clear, factor, finish_solving, inner
from torchgiva.backends.cpu.tile import Tile
from torchgiva.backends.cpu.vectors import LANES, Complex, Index, Real
from torchgiva.signal.wpe import ROUNDING_LOAD, WHITENING_FLOOR

_FRAME_BLOCK = 48  # two channels of it stay in the first-level cache
_MOST_FRAMES_AT_ONCE = 8


def workspace_shape(n_mics: Any, n_frames: Any, taps: int, delay: Any) -> tuple[Any, Any]:
    """Complex vectors in each padded row of frames, and in one thread's whole workspace."""
    span = n_frames + delay + (3 * taps + _MOST_FRAMES_AT_ONCE)
    return span, (n_mics * 2 + 3) * span + n_mics * n_mics * (taps * (taps + 1) + 3)


def _in_registers(lags: Iterable[int], taps: int, most: int) -> list[list[tuple[int, int]]]:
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
class _Work:
    tile: Tile
    n_mics: Index
    lead: Index  # zeros before the first frame of `white`, so that tap j of frame t is entry t + j
    observed: Table
    white: Table
    weights: Memory  # real, with zeros on both sides
    power: Memory  # real, of the estimate
    past_power: Memory  # real, averaged over the taps
    whitening: Table  # the covariance, and below it L⁻ᴴ
    ridge: Table  # L⁻¹ L⁻ᴴ
    system: Table  # the taps' correlations with each other, and below with each channel

    @classmethod
    def of(cls, tile: Tile, n_mics: Index, delay: Index) -> "_Work":
        taps = tile.n_rows
        span, size = workspace_shape(n_mics, tile.n_frames, taps, delay)
        start = tile.program.memory(tile.all_tiles).shifted(tile.share * size * (2 * LANES))
        clear(tile.program, start, size)
        rows = Table(start, span)
        small = Table(rows.row(n_mics * 2 + 3), n_mics)
        reals = rows.row(n_mics * 2).shifted(taps * LANES), rows.row(n_mics * 2 + 1), rows.row(n_mics * 2 + 2)
        tables = small, Table(small.row(n_mics * 2), n_mics), Table(small.row(n_mics * 3), n_mics * taps)
        return cls(tile, n_mics, delay + (taps - 1), rows, Table(rows.row(n_mics), span), *reals, *tables)

    def place(self, channel: Index, frame: Index) -> Index:
        return (self.tile.item * self.n_mics + channel) * self.tile.n_frames + frame

    def load(self, spec: Index, n_frames: Index) -> tuple[Real, Real]:
        """Fill `observed`, scaled so that no square leaves the range. Returns that scale and the mean power."""
        program, tiny, sums = self.tile.program, limits(self.tile.program)[1], self.tile.program.zeros(2)
        with program.loop(0, self.n_mics) as m, program.loop(0, n_frames) as t:
            value = self.tile.load(spec, self.place(m, t))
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
    def _blocks_of_pairs(self, n_frames: Index) -> Iterator[tuple[Index, Index, Index, Index]]:
        """A loop over blocks of frames and channels m ≥ n: the block's start and size, m and n."""
        loop = self.tile.program.loop
        with loop(0, n_frames, _FRAME_BLOCK) as first, loop(0, self.n_mics) as m, loop(0, m + 1) as n:
            yield first, (n_frames - first).at_most(_FRAME_BLOCK), m, n

    def whiten(self, n_frames: Index, mean_power: Real) -> None:
        program, size, table = self.tile.program, self.n_mics, self.whitening
        zero, share = program.constant(0), n_frames.to_real(program).reciprocal()
        with self._blocks_of_pairs(n_frames) as (first, count, m, n):
            left, right = (self.observed.row(own).shifted(first * (2 * LANES)) for own in (m, n))
            table.add(m, n, inner(program, left, right, count) * share)
        with program.loop(0, size) as m:
            table.add(m, m, Complex(mean_power * WHITENING_FLOOR, zero))
            table.add(size + m, m, Complex(program.constant(1), zero))
        factor(program, table, size, ROUNDING_LOAD)
        with self._blocks_of_pairs(n_frames) as (first, count, m, n):
            gain, target = table.row(size + n).entry(m).conj(), self.white.row(m).shifted(self.lead * (2 * LANES))
            with program.loop(first, first + count) as t:
                target.set_entry(t, target.entry(t).plus(gain, self.observed.row(n).entry(t)))
        with program.loop(0, size) as m, program.loop(0, m + 1) as n, program.loop(0, size) as c:
            self.ridge.add(m, n, table.row(size + c).entry(m).conj() * table.row(size + c).entry(n))

    def _correlate_block(self, part: Program, sums: Memory, frames: tuple[Index, Index], m: Index, n: Index) -> None:
        """On one slice of the lanes, into `sums` (lags and then the prediction, taps)."""
        taps, most = self.tile.n_rows, part.n_accumulators // 2
        rows = self.white.row(m), self.white.row(n), self.observed.row(m), self.weights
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
            add_up(_in_registers([0], taps, most), lagged)
        add_up(_in_registers(range(1, taps), taps, most), lagged)
        add_up([[(taps, tap) for _, tap in group] for group in _in_registers([0], taps, most)], predicted)

    def correlate(self, last: Index, m: Index, n: Index) -> None:
        """Add the frames up to `last` of channels m and n to `system`. Above its diagonal nothing is read."""
        program, taps, size = self.tile.program, self.tile.n_rows, self.n_mics
        sums = program.scratch(2 * taps * (taps + 1))
        clear(program, sums, program.index(taps * (taps + 1)))
        with program.loop(0, last, _FRAME_BLOCK) as start, program.slices() as part:
            self._correlate_block(part, sums, (start, (start + _FRAME_BLOCK).at_most(last)), m, n)
        with program.loop(0, taps) as tap:
            self.system.add(size * taps + m, size * tap + n, sums.entry(tap + taps**2))
            with program.loop(tap, taps) as other:
                self.system.add(size * other + m, size * tap + n, sums.entry((other - tap) * taps + tap))

    def fit(self, n_frames: Index, floor: Real, loading: Real) -> None:
        program, taps, size, diagonal = self.tile.program, self.tile.n_rows, self.n_mics, self.tile.program.zeros(1)
        with program.loop(0, n_frames) as t:
            self.weights[t] = (self.power[t] + floor).reciprocal()
            diagonal[0] = diagonal[0] + self.weights[t] * self.past_power[t]
        clear(program, self.system.memory, self.system.width * size * (taps + 1))
        with program.loop(0, size) as m, program.loop(0, size) as n:
            self.correlate(n_frames + taps, m, n)
        load = loading * (diagonal[0] * (1 / taps) + 1)
        with program.loop(0, taps) as tap, program.loop(0, size) as m, program.loop(0, m + 1) as n:
            self.system.add(tap * size + m, tap * size + n, self.ridge.row(m).entry(n) * load)
        factor(program, self.system, size, ROUNDING_LOAD)
        finish_solving(program, self.system, size)

    def subtract(self, n_frames: Index, scale: Real, output: Index) -> None:
        """Update `power`, and write the estimate unless `output` is null."""
        program, taps, size = self.tile.program, self.tile.n_rows, self.n_mics
        count, share = min(_MOST_FRAMES_AT_ONCE, program.registers.count // 4), size.to_real(program).reciprocal()
        with program.loop(0, n_frames, count) as first:
            for offset in range(count):
                self.power[first + offset] = program.constant(0)
            with program.loop(0, size) as m:
                filters, sums = self.system.row(size * taps + m), program.scratch(2 * count)
                sums.set_row(0, [self.observed.row(m).entry(first + offset) for offset in range(count)])
                for line in range(2 * count):
                    for table in (self.observed, self.white):
                        table.row(m).prefetch((first + (taps + count)) * 2 + line)
                with program.slices() as part:
                    held = part.scratch(2 * count)
                    held.set_row(0, part.view(sums).row(0, count))
                    with program.loop(0, size) as n, program.loop(0, taps) as tap:
                        gain = -part.view(filters).entry(tap * size + n)
                        past = part.view(self.white.row(n)).shifted((first + tap) * (2 * LANES))
                        held.set_row(0, [held.entry(i).plus(gain, past.entry(i)) for i in range(count)])
                    part.view(sums).set_row(0, held.row(0, count))
                for offset, value in enumerate(sums.row(0, count)):
                    self.power[first + offset] = self.power[first + offset] + value.abs2() * share
                    with output.if_nonzero(), program.loop(first + offset, (first + offset + 1).at_most(n_frames)) as t:
                        self.tile.store(output, self.place(m, t), value * scale)


def wpe(
    tile: Tile, spec: Index, counts: Index, output: Index, n_mics: Index, delay: Index, n_iter: Index, floors: Index
) -> None:
    """From spec to output, both (batch, M, frames, bins), on the first counts (batch,) frames.

    `tile.n_rows` is the number of taps, and `floors` holds the power's floor and the loading.
    """
    program, work, n_frames = tile.program, _Work.of(tile, n_mics, delay), counts.integer_at(tile.item)
    power_floor, loading = (program.memory(floors).broadcast(index) for index in range(2))
    scale, mean_power = work.load(spec, n_frames)
    work.whiten(n_frames, mean_power)
    with program.loop(1, n_iter + 1) as iteration:
        work.fit(n_frames, power_floor * mean_power + limits(program)[1] ** 0.75, loading)
        work.subtract(n_frames, scale, output * (iteration // n_iter))
