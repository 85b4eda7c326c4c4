"""The CPU kernel of any formula, with the last axis as lanes."""

from dataclasses import dataclass

from torchgiva.backends.cpu.tile import Tile
from torchgiva.backends.cpu.vectors import LANES, Index, Real
from torchgiva.signal.formulas import FORMULAS


@dataclass(frozen=True)
class Strided:
    """A real tensor of four axes. A stride is 0 where it broadcasts."""

    address: Index
    item_stride: Index
    talker_stride: Index
    frame_stride: Index
    stride: Index  # 0 or 1


def formula(tile: Tile, results: Index, n_cells: Index, n_talkers: Index, inputs: list[Strided]) -> None:
    """One frame of one talker. `tile.n_mics` is the formula's number, and `tile.n_rows` counts its inputs."""
    program, row = tile.program, tile.task // tile.n_frames
    item, frame = row // n_talkers, tile.task - row * tile.n_frames

    def read(own: Strided, first: Index) -> Real:
        start = item * own.item_stride + (row - item * n_talkers) * own.talker_stride + frame * own.frame_stride
        numbers, value = program.memory(own.address).shifted(start), program.scratch(1)
        value[0] = numbers.broadcast(0)
        with own.stride.if_nonzero():
            value[0] = numbers.load_real(first, tile.n_bins - first)
        return value[0]

    with program.loop(0, tile.n_bins, LANES) as first:
        for place, value in enumerate(FORMULAS[tile.n_mics](*(read(own, first) for own in inputs))):
            start = n_cells * place + tile.task * tile.n_bins + first
            program.memory(results).store_real(start, tile.n_bins - first, value)
