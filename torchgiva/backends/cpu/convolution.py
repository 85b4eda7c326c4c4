"""The CPU kernel of the post-filter's residual layers, with the channels as lanes.

Along the bands it uses Winograd's F(2, 3): two outputs cost four products, not six. Of inputs d₀ to d₃, the terms
d₀ − d₂, d₁ + d₂, d₂ − d₁ and d₁ − d₃ meet the weights times `WEIGHT_TRANSFORM`. The outputs are m₀ + m₁ + m₂ and
m₁ − m₂ − m₃.
"""

from contextlib import nullcontext

from torchgiva.backends.cpu.program import Memory, Program
from torchgiva.backends.cpu.tile import Tile
from torchgiva.backends.cpu.vectors import LANES, Index

WEIGHT_TRANSFORM = [[1, 0, 0], [0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0, 0, 1]]
MOST_PADDED_ROW = 2048  # numbers, in the bands and four dilations
_TERMS = len(WEIGHT_TRANSFORM)
_MOST_AT_ONCE = 20  # pairs of bands


def _multiply(program: Program, terms: Memory, weights: Memory, channels: int, n_pairs: Index, sums: Memory) -> None:
    """sums (pairs, 4, out) from terms (pairs, 4, 3, in) and weights (4, 3, in, out). Both need spare pairs."""
    n_vectors = channels // LANES
    # A slice of a single vector would need one load for every product.
    with program.slices() if n_vectors > 1 else nullcontext(program) as part, program.loop(0, _TERMS) as term:
        at_once = next(count for count in (_MOST_AT_ONCE, 10, 5, 3, 1) if count * n_vectors <= part.n_accumulators)
        cells = list(enumerate((pair, vector) for pair in range(at_once) for vector in range(n_vectors)))
        with program.loop(0, n_pairs, at_once) as first:
            with program.loop(n_pairs, first + at_once) as spare, program.loop(0, 3 * n_vectors) as index:
                terms[(spare * _TERMS + term) * (3 * n_vectors) + index] = program.constant(0)
            held = part.zeros(len(cells))
            inputs = part.view(terms).shifted((first * _TERMS + term) * (3 * channels))
            with program.loop(0, 3 * channels) as step:
                row = part.view(weights).shifted((term * (3 * channels) + step) * channels)
                for cell, (pair, vector) in cells:
                    held[cell] = held[cell] + row[vector] * inputs.broadcast(step + pair * _TERMS * 3 * channels)
            for cell, (pair, vector) in cells:
                part.view(sums)[((first + pair) * _TERMS + term) * n_vectors + vector] = held[cell]


def residual(
    tile: Tile, hidden: Index, valid: Index, weight: Index, bias: Index, n_bands: Index, dilation: Index, output: Index
) -> None:
    """One frame of hidden + convolution(relu(hidden) · valid), for hidden (talkers, frames, bands, channels).

    `valid` is (talkers, frames) or null, `weight` is (4, 3, in, out), and `tile.n_rows` is the number of channels.
    """
    program, channels, zero = tile.program, tile.n_rows, tile.program.constant(0)
    n_vectors, frame = channels // LANES, tile.task - tile.task // tile.n_frames * tile.n_frames
    own, target = (program.memory(address).shifted(tile.task * n_bands * channels) for address in (hidden, output))
    # A pair is two bands that lie one dilation apart.
    n_pairs, step = (n_bands + dilation * 2 - 1) // (dilation * 2) * dilation, dilation * n_vectors
    room = (MOST_PADDED_ROW // 2 + _MOST_AT_ONCE * channels) * _TERMS // LANES
    row, terms, sums = program.scratch(MOST_PADDED_ROW // LANES), program.scratch(3 * room), program.scratch(room)

    def lower_band(pair: Index) -> Index:
        return pair + pair // dilation * dilation

    with program.loop(0, 3) as tap:
        shift, gain = (tap - 1) * dilation, program.scratch(1)
        with program.loop(0, (n_bands + dilation * 4) * n_vectors) as index:
            row[index] = zero
        with program.loop(0, (frame + shift + 1).at_most(tile.n_frames - frame - shift).at_most(1)):  # if it exists
            gain[0], source = program.constant(1), own.shifted(shift * n_bands * channels)
            with valid.if_nonzero():
                gain[0] = program.memory(valid).broadcast(tile.task + shift)
            with program.loop(0, n_bands * n_vectors) as index:
                row[index + step] = source[index].at_least(zero) * gain[0]
        with program.loop(0, n_pairs) as pair:
            for vector in range(n_vectors):
                d = [row[lower_band(pair) * n_vectors + step * place + vector] for place in range(_TERMS)]
                for term, value in enumerate([d[0] - d[2], d[1] + d[2], d[2] - d[1], d[1] - d[3]]):
                    terms[((pair * _TERMS + term) * 3 + tap) * n_vectors + vector] = value

    _multiply(program, terms, program.memory(weight), channels, n_pairs, sums)
    with program.loop(0, n_pairs) as pair:
        for vector in range(n_vectors):
            m = [sums[(pair * _TERMS + term) * n_vectors + vector] for term in range(_TERMS)]
            for place, value in enumerate([m[0] + m[1] + m[2], m[1] - m[2] - m[3]]):
                start = lower_band(pair) + dilation * place
                with program.loop(start, (start + 1).at_most(n_bands)) as band:
                    cell = band * n_vectors + vector
                    target[cell] = own[cell] + program.memory(bias)[vector] + value
