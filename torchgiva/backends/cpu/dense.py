"""The CPU kernel of the post-filter's dense layers, with the channels as lanes. It mirrors `signal.layers`."""

from dataclasses import dataclass
from itertools import product

from torchgiva.backends.cpu.program import Memory, Program
from torchgiva.backends.cpu.tile import Tile
from torchgiva.backends.cpu.vectors import LANES, Index

MOST_IN_A_ROW = 2304  # numbers, of the source and of the result before it is spread
_MOST_AT_ONCE = 10  # cells


@dataclass(frozen=True)
class Cells:
    """(talkers, frames, bands, channels), or null. A stride is 0 where it broadcasts."""

    address: Index
    talker_stride: Index
    frame_stride: Index
    band_stride: Index
    channel_stride: Index

    def of_frame(self, program: Program, talker: Index, frame: Index) -> Memory:
        return program.memory(self.address).shifted(talker * self.talker_stride + frame * self.frame_stride)


@dataclass(frozen=True)
class Dense:
    """A source that is rectified, or whose squares have several cells, is contiguous."""

    weight: Index  # (side, side · inputs, outputs)
    bias: Index
    n_inputs: Index
    side: Index
    rectifies: Index
    spread: Index


def _add_products(tile: Tile, layer: Dense, source: Cells, row: Memory, weights: Memory, sums: Memory) -> None:
    """Of one frame of the source."""
    n_vectors = tile.n_rows // LANES
    with tile.program.slices() as part:
        count = max(1, min(_MOST_AT_ONCE, part.n_accumulators // n_vectors))
        places = list(enumerate(product(range(count), range(n_vectors))))
        with part.loop(0, tile.n_bins, count) as first:
            held, step = part.zeros(len(places)), source.band_stride * layer.side
            cells = [part.view(row).shifted((first + cell).at_most(tile.n_bins - 1) * step) for cell in range(count)]
            with part.loop(0, layer.side * layer.n_inputs) as term:
                for index, (cell, vector) in places:
                    factor = part.view(weights)[term * n_vectors + vector]
                    held[index] = held[index] + factor * cells[cell].broadcast(term * source.channel_stride)
            for index, _ in places:
                part.view(sums)[first * n_vectors + index] = part.view(sums)[first * n_vectors + index] + held[index]


def dense(tile: Tile, layer: Dense, source: Cells, first: Cells, second: Cells, output: Index) -> None:
    """One row of squares, of which there are `tile.n_bins`. `tile.n_rows` is the number of outputs."""
    program, n_vectors, talker = tile.program, tile.n_rows // LANES, tile.task // tile.n_frames
    frame, size = tile.task - talker * tile.n_frames, tile.n_bins * layer.side * layer.n_inputs
    rectified, sums = (program.scratch(MOST_IN_A_ROW // LANES + _MOST_AT_ONCE * n_vectors) for _ in range(2))
    with program.loop(0, tile.n_bins + _MOST_AT_ONCE) as cell:
        for vector in range(n_vectors):
            sums[cell * n_vectors + vector] = program.memory(layer.bias)[vector]
    with program.loop(0, layer.side) as offset:
        row = source.of_frame(program, talker, frame * layer.side + offset)
        with layer.rectifies.if_nonzero(), program.loop(0, size, LANES) as start:
            rectified.shifted(start)[0] = program.constant(0).at_least(row.load_real(start, size - start))
        weights = program.memory(layer.weight).shifted(offset * layer.side * layer.n_inputs * tile.n_rows)
        _add_products(tile, layer, source, row.unless(layer.rectifies, rectified), weights, sums)
    value, n_bands = program.scratch(n_vectors), tile.n_bins * layer.spread
    with (
        program.loop(0, layer.spread) as down,
        program.loop(0, tile.n_bins) as cell,
        program.loop(0, layer.spread) as up,
    ):
        band = cell * layer.spread + up
        for vector in range(n_vectors):
            value[vector] = sums[cell * n_vectors + vector]
        for term in (first, second):
            with term.address.if_nonzero():
                own = term.of_frame(program, talker, frame * layer.spread + down).shifted(band * term.band_stride)
                for vector in range(n_vectors):
                    value[vector] = value[vector] + own[vector]
        target = program.memory(output).shifted(((tile.task * layer.spread + down) * n_bands + band) * tile.n_rows)
        for vector in range(n_vectors):
            target[vector] = value[vector]
