"""The Triton kernels of WPE, in single precision. They mirror `signal.wpe`.

Signals are (batch, M, frames, bins). Entry j · M + m of the past at frame t is channel m of `white` at t + j − lead.
"""

import triton
import triton.language as tl

from torchgiva.backends.cuda.tiles import item_and_block, kernel, load, store, times
from torchgiva.signal.wpe import ROUNDING_LOAD, STRETCH_FRAMES, WHITENING_FLOOR

STRETCH, FLOOR = tl.constexpr(STRETCH_FRAMES), tl.constexpr(WHITENING_FLOOR)
LOAD = tl.constexpr(ROUNDING_LOAD * 1.1920929e-07)


@triton.jit
def _count(counts: tl.tensor, item: tl.tensor, n_frames: tl.tensor) -> tl.tensor:
    """Nothing may wait to check them, so they are kept within the frames here."""
    return tl.minimum(tl.maximum(tl.load(counts + item), 1), n_frames).to(tl.int32)


@kernel
def wpe_level(
    spec: tl.tensor,
    counts_index: tl.tensor,
    observed: tl.tensor,
    power: tl.tensor,
    levels: tl.tensor,
    loads: tl.tensor,
    n_mics: tl.tensor,
    n_frames: tl.tensor,
    n_bins: tl.tensor,
    FRAMES: tl.constexpr,
    BINS: tl.constexpr,
) -> None:
    """Scale each bin so that no square leaves the range, and clear the padding.

    `power` is (batch, frames, bins). `levels` (batch, 2, bins) are the scale and the mean power, and `loads`
    (batch, bins) go on the diagonal of the channels' summed products.
    """
    item, block = item_and_block(n_bins, BINS)
    bins, count = block * BINS + tl.arange(0, BINS)[None, :], _count(counts_index, item, n_frames)
    peak, total = tl.zeros([1, BINS], tl.float32), tl.zeros([1, BINS], tl.float32)
    for m in range(n_mics):
        for first in range(0, count, FRAMES):
            frame = first + tl.arange(0, FRAMES)[:, None]
            xr, xi = load(
                spec, ((item * n_mics + m) * n_frames + frame) * n_bins + bins, (frame < count) & (bins < n_bins)
            )
            peak = tl.maximum(peak, tl.max(tl.maximum(tl.abs(xr), tl.abs(xi)), 0, keep_dims=True))
    peak = tl.where(peak > 3.6e-29, peak, 1.0)
    for first in range(0, n_frames, FRAMES):
        frame, summed = first + tl.arange(0, FRAMES)[:, None], tl.zeros([FRAMES, BINS], tl.float32)
        inside = (frame < n_frames) & (bins < n_bins)
        for m in range(n_mics):
            place = ((item * n_mics + m) * n_frames + frame) * n_bins + bins
            xr, xi = load(spec, place, inside & (frame < count))
            xr, xi = xr / peak, xi / peak
            store(observed, place, xr, xi, inside)
            summed += (xr * xr + xi * xi) / n_mics
        tl.store(power + (item * n_frames + frame) * n_bins + bins, summed, inside)
        total += tl.sum(summed, 0, keep_dims=True)
    mean = tl.where(total > 1e-20 * count, total / count, 1.0)
    tl.store(levels + item * 2 * n_bins + bins, peak, bins < n_bins)
    tl.store(levels + (item * 2 + 1) * n_bins + bins, mean, bins < n_bins)
    tl.store(loads + item * n_bins + bins, mean * count * FLOOR, bins < n_bins)


@kernel
def wpe_subtract(
    observed: tl.tensor,
    white: tl.tensor,
    filters: tl.tensor,
    counts_index: tl.tensor,
    levels: tl.tensor,
    weights: tl.tensor,
    output: tl.tensor,
    power_floor_value: tl.tensor,
    n_done: tl.tensor,
    n_least_part: tl.tensor,
    n_most_parts: tl.tensor,
    n_taps: tl.tensor,
    n_lead: tl.tensor,
    n_mics: tl.tensor,
    n_frames: tl.tensor,
    n_bins: tl.tensor,
    IS_LAST: tl.constexpr,
    MP: tl.constexpr,
    FRAMES: tl.constexpr,
    BINS: tl.constexpr,
) -> None:
    """The estimate after `n_done` fits, by filters (batch, taps · M, M, bins): into `output`, or as new weights."""
    task, block = item_and_block(n_bins, BINS)
    item, m = task // tl.cdiv(n_frames, FRAMES), tl.arange(0, MP)[:, None, None]
    frame = task % tl.cdiv(n_frames, FRAMES) * FRAMES + tl.arange(0, FRAMES)[None, :, None]
    bins, count = block * BINS + tl.arange(0, BINS)[None, None, :], _count(counts_index, item, n_frames)
    inside, place = (frame < n_frames) & (bins < n_bins), ((item * n_mics + m) * n_frames + frame) * n_bins + bins
    real, imag = load(observed, place, inside & (m < n_mics))
    for entry in range(n_taps * n_mics * tl.minimum(n_done, 1)):
        earlier = frame + entry // n_mics - n_lead
        pr, pi = load(
            white, ((item * n_mics + entry % n_mics) * n_frames + earlier) * n_bins + bins, inside & (earlier >= 0)
        )
        own = ((item * n_taps * n_mics + entry) * n_mics + m) * n_bins + bins
        gr, gi = load(filters, own, (m < n_mics) & (bins < n_bins))
        tr, ti = times(gr, -gi, pr, pi)
        real, imag = real - tr, imag - ti
    level = tl.load(levels + (item * 2 + 1 - IS_LAST) * n_bins + bins, bins < n_bins, 1.0)
    if IS_LAST:
        gain = tl.where(frame < count, level, 0.0)
        store(output, place, real * gain, imag * gain, inside & (m < n_mics))
    else:
        variance = tl.sum(real * real + imag * imag, 0, keep_dims=True) / n_mics + power_floor_value * level
        n_parts = tl.maximum(tl.minimum(count // n_least_part, n_most_parts), 1)
        is_fresh = (frame < count) & (frame // STRETCH % n_parts == n_done % n_parts)
        weight = tl.where(is_fresh, 1 / tl.maximum(variance, 3.6e-29), 0.0)
        tl.store(weights + (item * n_frames + frame) * n_bins + bins, weight, inside & (is_fresh | (n_done == 0)))


@kernel
def wpe_correlate(
    observed: tl.tensor,
    white: tl.tensor,
    weights: tl.tensor,
    counts_index: tl.tensor,
    system: tl.tensor,
    n_taps: tl.tensor,
    n_lead: tl.tensor,
    n_mics: tl.tensor,
    n_frames: tl.tensor,
    n_bins: tl.tensor,
    SIDE: tl.constexpr,
    BINS: tl.constexpr,
) -> None:
    """The past's weighted correlations with itself and then with each channel: (batch, bins, taps · M, that + M)."""
    item, block = item_and_block(n_bins, BINS)
    size, bins = n_taps * n_mics, block * BINS + tl.arange(0, BINS)[None, None, :]
    row = tl.program_id(1) * SIDE + tl.arange(0, SIDE)[:, None, None]
    column = tl.program_id(2) * SIDE + tl.arange(0, SIDE)[None, :, None]
    row_lag, column_lag = n_lead - row // n_mics, tl.where(column < size, n_lead - column // n_mics, 0)
    rows = ((item * n_mics + row % n_mics) * n_frames - row_lag) * n_bins + bins
    columns = ((item * n_mics + column % n_mics) * n_frames - column_lag) * n_bins + bins
    has_row, has_column = (row < size) & (bins < n_bins), (column < size + n_mics) & (bins < n_bins)
    own_weights = weights + item * n_frames * n_bins + bins
    real, imag = tl.zeros([SIDE, SIDE, BINS], tl.float32), tl.zeros([SIDE, SIDE, BINS], tl.float32)
    for frame in range(_count(counts_index, item, n_frames)):
        ar, ai = load(white, rows, has_row & (frame >= row_lag))
        br, bi = load(white, columns, has_column & (column < size) & (frame >= column_lag))
        xr, xi = load(observed, columns, has_column & (column >= size))
        weight = tl.load(own_weights, bins < n_bins, 0.0)
        tr, ti = times(ar * weight, ai * weight, br + xr, -bi - xi)
        real, imag = real + tr, imag + ti
        rows, columns, own_weights = rows + n_bins, columns + n_bins, own_weights + n_bins
    store(system, ((item * n_bins + bins) * size + row) * (size + n_mics) + column, real, imag, has_row & has_column)


@kernel
def wpe_solve(
    system: tl.tensor,
    ridge: tl.tensor,
    weights: tl.tensor,
    power: tl.tensor,
    filters: tl.tensor,
    loading_value: tl.tensor,
    n_taps: tl.tensor,
    n_lead: tl.tensor,
    n_mics: tl.tensor,
    n_frames: tl.tensor,
    n_bins: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Load one bin's system, and solve it in place by Gauss-Jordan elimination.

    A step writes neither the pivot's row nor its column, which are all that the threads share.
    """
    task = tl.program_id(0).to(tl.int64)
    item, own_bin, size = task // n_bins, task % n_bins, n_taps * n_mics
    width, down, along = size + n_mics, tl.arange(0, ROWS)[:, None], tl.arange(0, COLUMNS)[None, :]
    start, summed = task * size * width, tl.zeros([ROWS, COLUMNS], tl.float32)
    for first in range(0, n_frames, ROWS * COLUMNS):
        frame = first + down * COLUMNS + along
        place = (item * n_frames + frame) * n_bins + own_bin
        weight = tl.load(weights + place, frame < n_frames, 0.0)
        for lag in range(n_lead - n_taps + 1, n_lead + 1):
            summed += weight * tl.load(power + place - lag * n_bins, (frame < n_frames) & (frame >= lag), 0.0)
    amount = loading_value * (tl.sum(summed) / n_taps + 1)
    for first in range(0, size, ROWS):
        row = first + down
        inside, column = (row < size) & (along < n_mics), row // n_mics * n_mics + along
        real, imag = load(system, start + row * width + column, inside)
        rr, ri = load(ridge, ((item * n_mics + row % n_mics) * n_mics + along) * n_bins + own_bin, inside)
        real = tl.where(row == column, real + real * LOAD, real)
        store(system, start + row * width + column, real + amount * rr, imag + amount * ri, inside)
    for pivot in range(size):
        tl.debug_barrier()
        inverse = 1 / (tl.abs(tl.load(system + 2 * (start + pivot * width + pivot))) + 1e-19)
        for side in range(pivot + 1, width, COLUMNS):
            column = side + along
            pr, pi = load(system, start + pivot * width + column, column < width)
            for first in range(0, size, ROWS):
                row = first + down
                is_other = (row < size) & (row != pivot)
                fr, fi = load(system, start + row * width + pivot, is_other)
                real, imag = load(system, start + row * width + column, is_other & (column < width))
                tr, ti = times(fr * inverse, fi * inverse, pr, pi)
                store(system, start + row * width + column, real - tr, imag - ti, is_other & (column < width))
    tl.debug_barrier()
    for first in range(0, size, ROWS):
        row = first + down
        diagonal = tl.abs(tl.load(system + 2 * (start + row * width + row), row < size, 1.0)) + 1e-19
        real, imag = load(system, start + row * width + size + along, (row < size) & (along < n_mics))
        target = ((item * size + row) * n_mics + along) * n_bins + own_bin
        store(filters, target, real / diagonal, imag / diagonal, (row < size) & (along < n_mics))
