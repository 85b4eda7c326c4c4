"""The Triton kernels of the post-filter's layers. They mirror `signal.layers`."""

import triton.language as tl

from torchgiva.backends.cuda.tiles import item_and_block, kernel


@kernel
def dense(
    source: tl.tensor,
    talker_stride: tl.tensor,
    frame_stride: tl.tensor,
    band_stride: tl.tensor,
    input_stride: tl.tensor,
    weight: tl.tensor,
    bias: tl.tensor,
    first: tl.tensor,
    first_talker_stride: tl.tensor,
    first_frame_stride: tl.tensor,
    first_band_stride: tl.tensor,
    n_first: tl.tensor,
    second: tl.tensor,
    second_talker_stride: tl.tensor,
    second_frame_stride: tl.tensor,
    second_band_stride: tl.tensor,
    n_second: tl.tensor,
    output: tl.tensor,
    n_rows: tl.tensor,
    n_columns: tl.tensor,
    n_inputs: tl.tensor,
    n_channels: tl.tensor,
    n_side: tl.tensor,
    n_spread: tl.tensor,
    RECTIFIES: tl.constexpr,
    SQUARES: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> None:
    """Some channels of some squares, of `n_rows` by `n_columns`. An added term has its `n_` channels, or none."""
    talker, block = item_and_block(n_rows * n_columns, SQUARES)
    square = block.to(tl.int64) * SQUARES + tl.arange(0, SQUARES)[:, None]
    row, column, has_square = square // n_columns, square % n_columns, square < n_rows * n_columns
    channel = tl.program_id(1) * CHANNELS + tl.arange(0, CHANNELS)[None, :]
    has_channel, corner = (
        channel < n_channels,
        talker * talker_stride + (row * frame_stride + column * band_stride) * n_side,
    )
    sums, n_terms = tl.zeros((SQUARES, CHANNELS), tl.float32), n_inputs * n_side * n_side
    for start in range(0, n_terms, CHANNELS):
        term = start + tl.arange(0, CHANNELS)
        own = (term // (n_side * n_side)).to(tl.int64) * input_stride
        own += term // n_side % n_side * frame_stride + term % n_side * band_stride
        values = tl.load(source + corner + own[None, :], has_square & (term < n_terms)[None, :], 0.0)
        if RECTIFIES:
            values = tl.where(values < 0, 0.0, values)
        factors = tl.load(weight + channel * n_terms + term[:, None], has_channel & (term < n_terms)[:, None], 0.0)
        sums += tl.dot(values, factors, input_precision="ieee")
    sums += tl.load(bias + channel, has_channel, 0.0)
    for cell in range(n_spread * n_spread):
        frame, band = row * n_spread + cell // n_spread, column * n_spread + cell % n_spread
        place = talker * first_talker_stride + frame * first_frame_stride + band * first_band_stride
        result = sums + tl.load(first + place + channel, has_square & (channel < n_first), 0.0)
        place = talker * second_talker_stride + frame * second_frame_stride + band * second_band_stride
        result += tl.load(second + place + channel, has_square & (channel < n_second), 0.0)
        place = ((talker * n_rows * n_spread + frame) * n_columns * n_spread + band) * n_channels
        tl.store(output + place + channel, result, has_square & has_channel)


@kernel
def residual(
    hidden: tl.tensor,
    valid: tl.tensor,
    weight: tl.tensor,
    bias: tl.tensor,
    output: tl.tensor,
    n_frames: tl.tensor,
    n_bands: tl.tensor,
    n_channels: tl.tensor,
    n_apart: tl.tensor,
    HAS_VALID: tl.constexpr,
    CELLS: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> None:
    """Some channels of some cells. The nine taps are `n_apart`."""
    talker, block = item_and_block(n_frames * n_bands, CELLS)
    cell = block * CELLS + tl.arange(0, CELLS)[:, None]
    channel = tl.program_id(1) * CHANNELS + tl.arange(0, CHANNELS)[None, :]
    has_cell, has_channel = cell < n_frames * n_bands, channel < n_channels
    own = (talker * n_frames * n_bands + cell) * n_channels + channel
    sums = tl.load(hidden + own, has_cell & has_channel, 0.0) + tl.load(bias + channel, has_channel, 0.0)
    for tap in range(9):
        frame, band = cell // n_bands + (tap // 3 - 1) * n_apart, cell % n_bands + (tap % 3 - 1) * n_apart
        inside = has_cell & (frame >= 0) & (frame < n_frames) & (band >= 0) & (band < n_bands)
        row = talker * n_frames + frame
        for start in range(0, n_channels, CHANNELS):
            term = start + tl.arange(0, CHANNELS)
            has_term = term < n_channels
            values = tl.load(
                hidden + (row * n_bands + band) * n_channels + term[None, :], inside & has_term[None, :], 0.0
            )
            values = tl.where(values < 0, 0.0, values)
            if HAS_VALID:
                values *= tl.load(valid + row, inside, 0.0)
            place = (channel * n_channels + term[:, None]) * 9 + tap
            sums += tl.dot(
                values, tl.load(weight + place, has_channel & has_term[:, None], 0.0), input_precision="ieee"
            )
    tl.store(output + own, sums, has_cell & has_channel)
