"""The CPU kernel of the post-filter's residual layers, with the channels as lanes."""

from torchgiva.backends.cpu.tile import Tile
from torchgiva.backends.cpu.vectors import LANES, Index

MOST_PADDED_ROW = 2048  # numbers
BAND_MULTIPLE = 20


def residual(
    tile: Tile, hidden: Index, valid: Index, weight: Index, bias: Index, n_bands: Index, dilation: Index, output: Index
) -> None:
    """One frame of hidden + convolution(relu(hidden) · valid), for hidden (talkers, frames, bands, channels).

    `valid` is (talkers, frames) or null, `weight` is (3, 3, in, out), and `tile.n_rows` is the number of channels.
    """
    program, channels, zero = tile.program, tile.n_rows, tile.program.constant(0)
    n_vectors, frame = channels // LANES, tile.task - tile.task // tile.n_frames * tile.n_frames
    own, target = (program.memory(address).shifted(tile.task * n_bands * channels) for address in (hidden, output))
    rows = program.scratch(3 * MOST_PADDED_ROW // LANES)
    with program.loop(0, 3) as tap:
        row, shift, gain = rows.shifted(tap * MOST_PADDED_ROW), (tap - 1) * dilation, program.scratch(1)
        with program.loop(0, (n_bands + dilation * 2) * n_vectors) as index:
            row[index] = zero
        with program.loop(0, (frame + shift + 1).at_most(tile.n_frames - frame - shift).at_most(1)):  # if it exists
            gain[0], source = program.constant(1), own.shifted(shift * n_bands * channels)
            with valid.if_nonzero():
                gain[0] = program.memory(valid).broadcast(tile.task + shift)
            with program.loop(0, n_bands * n_vectors) as index:
                row[index + dilation * n_vectors] = source[index].at_least(zero) * gain[0]

    with program.slices() as part:
        at_once = next(count for count in (20, 10, 5, 4, 2, 1) if count * n_vectors <= part.n_accumulators)
        offsets, layer = (part.view(program.memory(address)) for address in (bias, weight))
        with program.loop(0, n_bands, at_once) as first:
            sums = part.scratch(at_once * n_vectors)
            for cell in range(at_once * n_vectors):
                sums[cell] = part.view(own)[first * n_vectors + cell] + offsets[cell % n_vectors]
            with program.loop(0, 3) as down, program.loop(0, 3) as across, program.loop(0, channels) as channel:
                weights = layer.shifted(((down * 3 + across) * channels + channel) * channels)
                start = down * MOST_PADDED_ROW + (first + across * dilation) * channels + channel
                inputs = [part.view(rows).broadcast(start + band * channels) for band in range(at_once)]
                for cell in range(at_once * n_vectors):
                    sums[cell] = sums[cell] + weights[cell % n_vectors] * inputs[cell // n_vectors]
            for cell in range(at_once * n_vectors):
                part.view(target)[first * n_vectors + cell] = sums[cell]
