"""The CPU kernel of the post-filter's residual layers and of their gradient, with the channels as lanes.

Along the bands it uses Winograd's F(4, 3): four outputs cost six products, not twelve. A patch of six inputs times
`_INPUT_TRANSFORM` meets the weights times `WEIGHT_TRANSFORM`, and `_OUTPUT_TRANSFORM` gives the outputs.
"""

from dataclasses import dataclass

from torchgiva.backends.cpu.program import Memory, Program
from torchgiva.backends.cpu.tile import Tile
from torchgiva.backends.cpu.vectors import LANES, Index, Real, total

_POINTS = (0, 1, -1, 2, -2)  # and infinity
WEIGHT_TRANSFORM = [
    *([point**power / size for power in range(3)] for point, size in zip(_POINTS, (4, -6, -6, 24, 24), strict=True)),
    [0, 0, 1],
]
_INPUT_TRANSFORM = [
    [4, 0, -5, 0, 1, 0],
    [0, -4, -4, 1, 1, 0],
    [0, 4, -4, -1, 1, 0],
    [0, -2, -1, 2, 1, 0],
    [0, 2, -1, -2, 1, 0],
    [0, 4, 0, -5, 0, 1],
]
_OUTPUT_TRANSFORM = [[*(point**power for point in _POINTS), int(power == 3)] for power in range(4)]
_TERMS, _OUTPUTS = len(_INPUT_TRANSFORM), len(_OUTPUT_TRANSFORM)
MOST_PADDED_ROW = 2304  # numbers, in the bands and `PADDING` dilations
PADDING = _OUTPUTS + 2
FRAMES_PER_TASK = 40  # each needs its neighbours, so a run of them shares the input's transform
_MOST_AT_ONCE = 20  # patches


def _transformed(matrix: list[list[int]], values: list[Real]) -> list[Real]:
    rows = (sorted(zip(row, values, strict=True), key=lambda term: term[0] != 1) for row in matrix)
    return [total(value if factor == 1 else value * factor for factor, value in row if factor) for row in rows]


def _multiply(
    program: Program, terms: list[Memory], weights: Memory, channels: int, count: Index, sums: Memory
) -> None:
    """sums (patches, 6, out) from three frames' terms (patches, 6, in) and weights (6, 3, in, out).

    Both need spare patches.
    """
    n_vectors = channels // LANES
    together = n_vectors if 5 * n_vectors <= program.n_accumulators else 1
    most = next((size for size in (_MOST_AT_ONCE, 10, 5) if size * together <= program.n_accumulators), 1)
    is_uneven = (count - count // most * most).at_most(1)
    for at_once, is_chosen in ((most, is_uneven - 1), (min(most, 4), is_uneven)):
        cells = list(enumerate((patch, vector) for patch in range(at_once) for vector in range(together)))
        with (
            is_chosen.if_nonzero(),
            program.loop(0, _TERMS) as term,
            program.loop(0, n_vectors, together) as out,
            program.loop(0, count, at_once) as first,
        ):
            held = program.zeros(len(cells))
            with program.loop(0, channels) as channel:
                for tap, frame in enumerate(terms):
                    row = weights.shifted(((term * 3 + tap) * channels + channel) * channels + out * LANES)
                    inputs = frame.shifted((first * _TERMS + term) * channels + channel)
                    for cell, (patch, vector) in cells:
                        held[cell] = held[cell] + row[vector] * inputs.broadcast(patch * _TERMS * channels)
            for cell, (patch, vector) in cells:
                sums[((first + patch) * _TERMS + term) * n_vectors + out + vector] = held[cell]


@dataclass(frozen=True)
class Layer:
    hidden: Index  # (talkers, frames, bands, channels)
    valid: Index  # (talkers, frames), or null
    weight: Index  # (6, 3, in, out)
    n_bands: Index
    dilation: Index


def residual(tile: Tile, layer: Layer, bias: Index, output: Index) -> None:
    """A run of frames of hidden + convolution(relu(hidden) · valid). `tile.n_rows` is the number of channels."""
    program, channels, zero, dilation = tile.program, tile.n_rows, tile.program.constant(0), layer.dilation
    n_vectors, n_runs = channels // LANES, (tile.n_frames + (FRAMES_PER_TASK - 1)) // FRAMES_PER_TASK
    talker, row_size, step = tile.task // n_runs, layer.n_bands * channels, dilation * n_vectors
    start = (tile.task - talker * n_runs) * FRAMES_PER_TASK
    stop = (start + FRAMES_PER_TASK).at_most(tile.n_frames)
    # A patch is six bands that lie one dilation apart.
    count = (layer.n_bands + dilation * _OUTPUTS - 1) // (dilation * _OUTPUTS) * dilation
    room = (MOST_PADDED_ROW // _OUTPUTS + _MOST_AT_ONCE * channels) * _TERMS // LANES
    row, terms, sums = program.scratch(MOST_PADDED_ROW // LANES), program.scratch(3 * room), program.scratch(room)
    with program.loop(0, 3 * room) as index:
        terms[index] = zero

    def of_frame(address: Index, frame: Index) -> Memory:
        return program.memory(address).shifted((talker * tile.n_frames + frame) * row_size)

    def validity(frame: Index) -> Real:
        gain = program.scratch(1)
        gain[0] = program.constant(1)
        with layer.valid.if_nonzero():
            gain[0] = program.memory(layer.valid).broadcast(talker * tile.n_frames + frame)
        return gain[0]

    def slot(turn: Index) -> Memory:
        return terms.shifted((turn - turn // 3 * 3) * (room * LANES))

    def lowest_band(patch: Index) -> Index:
        return patch + patch // dilation * dilation * (_OUTPUTS - 1)

    def transform(frame: Index, target: Memory) -> None:
        with program.loop(0, (layer.n_bands + dilation * PADDING) * n_vectors) as index:
            row[index] = zero
        with program.loop(0, (frame + 1).at_most(tile.n_frames - frame).at_most(1)):  # if it exists
            source, gain = of_frame(layer.hidden, frame), validity(frame)
            with program.loop(0, layer.n_bands * n_vectors) as index:
                row[index + step] = source[index].at_least(zero) * gain
        with program.loop(0, count) as patch:
            for vector in range(n_vectors):
                inputs = [row[lowest_band(patch) * n_vectors + step * place + vector] for place in range(_TERMS)]
                for term, value in enumerate(_transformed(_INPUT_TRANSFORM, inputs)):
                    target[(patch * _TERMS + term) * n_vectors + vector] = value

    def finish(frame: Index) -> None:
        own, target = (of_frame(address, frame) for address in (layer.hidden, output))
        with program.loop(0, count) as patch:
            for vector in range(n_vectors):
                products = [sums[(patch * _TERMS + term) * n_vectors + vector] for term in range(_TERMS)]
                for place, value in enumerate(_transformed(_OUTPUT_TRANSFORM, products)):
                    first = lowest_band(patch) + dilation * place
                    with program.loop(first, (first + 1).at_most(layer.n_bands)) as band:
                        cell = band * n_vectors + vector
                        target[cell] = own[cell] + program.memory(bias)[vector] + value

    with (
        program.loop(0, dilation) as phase,
        program.loop(0, (stop - start - phase + dilation - 1) // dilation + 2) as turn,
    ):
        newest = start + phase + (turn - 1) * dilation
        transform(newest, slot(turn))
        with (turn // 2).if_nonzero():
            _multiply(
                program, [slot(turn + tap) for tap in (1, 2, 3)], program.memory(layer.weight), channels, count, sums
            )
            finish(newest - dilation)
