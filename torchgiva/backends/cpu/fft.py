"""The CPU kernels of the STFT and its inverse. Each frame is tapered, transformed and added up within the cache.

A frame's even and odd samples are the parts of a complex signal of half its length. That is laid out as rows of 16
lanes, and transformed down the rows and then across them (the four-step FFT).
"""

import cmath
import math
from dataclasses import dataclass

from torchgiva.backends.cpu.program import Memory, Program
from torchgiva.backends.cpu.tile import Tile
from torchgiva.backends.cpu.vectors import LANES, Complex, Index, interleaved, separated, total, transposed

SIZE_STEP, LARGEST_SIZE = 2 * LANES**2, 40 * 2 * LANES**2  # samples of a frame. The stack holds three.
HOPS_PER_TASK = 40  # a task also transforms the earlier frames that reach into its hops
RADICES = (4, 2, 3, 5, 7)


def radices(length: int) -> list[int]:
    """Their product is `length`, unless it has a larger prime factor."""
    radix = next((candidate for candidate in RADICES if length % candidate == 0), None)
    return [radix, *radices(length // radix)] if radix else []


def row_order(length: int) -> list[int]:
    """Where the passes down the rows leave each frequency."""
    if length == 1:
        return [0]
    rest = length // radices(length)[0]
    return [row + first for row in row_order(rest) for first in range(0, length, rest)]


@dataclass(frozen=True)
class Twiddles:
    order: Index  # `row_order`
    down: Index  # (rows, 2): the roots of unity
    across: Index  # (rows, 2, 16): from one step to the next
    halves: Index  # (rows + 1, 2, 16): from the complex signal's spectrum to the real one's


def _turned(value: Complex, step: int, steps: int) -> Complex:
    """Times exp(−2πi step / steps)."""
    if 4 * step % steps:
        root = cmath.exp(-2j * math.pi * step / steps)
        return value * Complex(value.real.constant(root.real), value.real.constant(root.imag))
    for _ in range(4 * step // steps % 4):
        value = Complex(value.imag, -value.real)
    return value


def _dft(values: list[Complex]) -> list[Complex]:
    size = len(values)
    if size == 1:
        return values
    radix = 2 if size % 2 == 0 else size
    parts = [_dft(values[first::radix]) for first in range(radix)]
    return [total(_turned(piece[k % len(piece)], n * k, size) for n, piece in enumerate(parts)) for k in range(size)]


class _Transform:
    """From `rows` to `planes`, which hold all real parts and all imaginary ones, with a spare vector at each end."""

    def __init__(self, program: Program, n_fft: int, twiddles: Twiddles) -> None:
        self.program, self.twiddles, self.n_rows = program, twiddles, n_fft // (2 * LANES)
        self.rows = program.scratch(2 * self.n_rows)
        self.planes = [program.scratch(self.n_rows + 2).shifted(LANES) for _ in range(2)]

    def __getitem__(self, index: Index | int) -> Complex:
        return Complex(*(plane[index] for plane in self.planes))

    def __setitem__(self, index: Index | int, value: Complex) -> None:
        self.planes[0][index], self.planes[1][index] = value.real, value.imag

    def _down(self) -> None:
        program, length, roots = self.program, self.n_rows, self.program.memory(self.twiddles.down)
        for radix in radices(length):
            step = length // radix
            with program.loop(0, self.n_rows, length) as first, program.loop(0, step) as row, program.slices() as part:
                rows, places = part.view(self.rows), [first + row + k * step for k in range(radix)]
                for k, value in enumerate(_dft([rows.entry(place) for place in places])):
                    root = part.view(roots).shifted(row * (2 * k * self.n_rows // length))
                    is_turned = k and step > 1
                    rows.set_entry(places[k], value * Complex(*map(root.broadcast, (0, 1))) if is_turned else value)
            length = step

    def run(self) -> None:
        self._down()
        program, turns, n_blocks = self.program, self.program.memory(self.twiddles.across), self.n_rows // LANES
        columns = program.scratch(2 * LANES)
        with program.loop(0, n_blocks) as block:
            frequencies = (block * LANES + k for k in range(LANES))
            rows = [self.rows.entry(self.twiddles.order.integer_at(k)) * turns.entry(k) for k in frequencies]
            parts = transposed([row.real for row in rows]), transposed([row.imag for row in rows])
            columns.set_row(0, list(map(Complex, *parts)))
            with program.slices() as part:
                for k, value in enumerate(_dft(part.view(columns).row(0, LANES))):
                    for plane, component in zip(self.planes, (value.real, value.imag), strict=True):
                        part.view(plane)[block + k * n_blocks] = component

    def with_mirror(self, index: Index, is_inverse: bool) -> Complex:
        """16 bins of the real signal's spectrum from the complex one's, or the other way round."""
        start = (index * -1 + (self.n_rows - 1)) * LANES + 1
        mirror = Complex(*(plane.shifted(start)[0].reversed() for plane in self.planes)).conj()
        share = self.program.memory(self.twiddles.halves).entry(index)
        return mirror.plus(share.conj() if is_inverse else share, self[index] + -mirror)


@dataclass(frozen=True)
class Framing:
    window: Index
    hop: Index


def analyze(
    tile: Tile, framing: Framing, twiddles: Twiddles, signals: Index, stride: Index, n_samples: Index, spec: Index
) -> None:
    """One frame of (signals, samples), into (signals, frames, bins). `tile.n_rows` is a frame's size."""
    program, signal = tile.program, tile.task // tile.n_frames
    fft, window = _Transform(program, tile.n_rows, twiddles), program.memory(framing.window)
    first = (tile.task - signal * tile.n_frames) * framing.hop - tile.n_rows // 2
    samples = program.memory(signals).shifted(signal * stride + first)
    is_at_edge = (first.at_most(n_samples - first - tile.n_rows)).at_most(0)
    with is_at_edge.if_nonzero(), program.loop(0, 2 * fft.n_rows) as index:
        place = first + index * LANES
        fft.rows[index] = samples.load_real(index * LANES, n_samples - place, place * -1)
    source = samples.unless(is_at_edge, fft.rows)
    with program.loop(0, fft.n_rows) as row:
        fft.rows.set_entry(row, separated(*(source[row * 2 + half] * window[row * 2 + half] for half in (0, 1))))
    fft.run()
    fft[fft.n_rows], fft[-1] = fft[0], fft[fft.n_rows - 1]
    with program.loop(0, tile.n_bands) as band:
        place, left = tile.task * tile.n_bins + band * LANES, tile.n_bins - band * LANES
        program.memory(spec).store_complex(place, left, fft.with_mirror(band, is_inverse=False))


@dataclass(frozen=True)
class Filtered:
    spec: Index  # (batch, mics, frames, bins)
    filters: Index  # (batch, rows, mics, bins), or null for one microphone as it is
    n_mics: Index
    n_rows: Index

    def read(self, tile: Tile, item: Index, row: Index, frame: Index, target: _Transform) -> None:
        program, spec, n_bins = tile.program, tile.program.memory(self.spec), tile.n_bins
        with program.loop(0, tile.n_bands) as band:
            first, left, value = band * LANES, n_bins - band * LANES, program.zeros(2)
            with program.loop(0, self.n_mics) as m:
                own = spec.load_complex(((item * self.n_mics + m) * tile.n_frames + frame) * n_bins + first, left)
                with self.filters.if_nonzero():
                    place = ((item * self.n_rows + row) * self.n_mics + m) * n_bins + first
                    value.set_entry(0, value.entry(0).plus(program.memory(self.filters).load_complex(place, left), own))
                with (self.filters.at_most(1) - 1).if_nonzero():
                    value.set_entry(0, own)
            target[band] = value.entry(0)
        with program.loop(tile.n_bands, target.n_rows + 1) as band:
            target[band] = Complex(program.constant(0), program.constant(0))
        for end in (0, target.n_rows):  # those bins are real
            target.planes[1].store_real(program.index(end * LANES), program.index(1), program.constant(0))


def _add_frame(fft: _Transform, window: Memory, sums: Memory) -> None:
    with fft.program.loop(0, fft.n_rows) as row:
        fft.rows.set_entry(row, fft.with_mirror(row, is_inverse=True).conj())
    fft.run()
    with fft.program.loop(0, fft.n_rows) as row:
        for half, samples in enumerate(interleaved(fft[row].conj() * (1 / (LANES * fft.n_rows)))):
            sums[row * 2 + half] = sums[row * 2 + half] + samples * window[row * 2 + half]


def synthesize(tile: Tile, framing: Framing, twiddles: Twiddles, given: Filtered, n_hops: Index, output: Index) -> None:
    """A run of hops of (batch, rows, hops, hop). The rows take turns, so that they find the frames in the cache."""
    program, size, hop = tile.program, tile.n_rows, framing.hop
    fft, sums = _Transform(program, size, twiddles), program.scratch(size // LANES + 1)
    run, n_runs = tile.task // given.n_rows, (n_hops + (HOPS_PER_TASK - 1)) // HOPS_PER_TASK
    item, row = run // n_runs, tile.task - run * given.n_rows
    start = (run - item * n_runs) * HOPS_PER_TASK
    n_earlier = (program.index(size - 1) // hop).at_most(start)
    with program.loop(0, size // LANES + 1) as index:
        sums[index] = program.constant(0)
    with program.loop(start - n_earlier, (start + HOPS_PER_TASK).at_most(n_hops)) as frame:
        with program.loop(frame, (frame + 1).at_most(tile.n_frames)):
            given.read(tile, item, row, frame, fft)
            _add_frame(fft, program.memory(framing.window), sums)
        target = program.memory(output).shifted(((item * given.n_rows + row) * n_hops + frame) * hop)
        with program.loop(0, (frame - start + 1).at_most(1) * hop, LANES) as first:
            target.store_real(first, hop - first, sums.shifted(first)[0])
        with program.loop(0, size // LANES) as index:
            sums[index] = sums.shifted((index * LANES + hop).at_most(size))[0]
