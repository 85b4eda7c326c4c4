"""The Triton kernels between spectra and a post-filter's bands. They mirror `signal.parts`, one frame at a time."""

import triton
import triton.language as tl

from torchgiva.backends.cuda.tiles import item_and_block, kernel, load, store, times


@triton.jit
def _sum_of_rows(
    rows: tl.tensor, place: tl.tensor, inside: tl.tensor, n_rows: tl.tensor, stride: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    real, imag = load(rows, place, inside)
    for _ in range(1, n_rows):
        place += stride
        more_real, more_imag = load(rows, place, inside)
        real, imag = real + more_real, imag + more_imag
    return real, imag


@triton.jit
def _store_sum(target: tl.tensor, values: tl.tensor, mask: tl.tensor) -> None:
    tl.store(target, tl.sum(values, 1, keep_dims=True), mask)


@kernel
def measure_parts(
    mics: tl.tensor,
    mics_stride: tl.tensor,
    rows: tl.tensor,
    rows_stride: tl.tensor,
    reference_index: tl.tensor,
    beams: tl.tensor,
    edges_index: tl.tensor,
    sums: tl.tensor,
    n_mics: tl.tensor,
    n_rows: tl.tensor,
    n_talkers: tl.tensor,
    n_frames: tl.tensor,
    n_bins: tl.tensor,
    n_bands: tl.tensor,
    n_beams: tl.tensor,
    n_measured: tl.tensor,
    BANDS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """Into (batch, channels, frames, bands). `edges_index` holds each band's first bin, and then the end."""
    task, block = item_and_block(n_bands, BANDS)
    item, frame, band = task // n_frames, task % n_frames, block * BANDS + tl.arange(0, BANDS)[:, None]
    has_band, stride, step = band < n_bands, n_frames.to(tl.int64) * n_bins, n_frames.to(tl.int64) * n_bands
    bins = tl.load(edges_index + band, has_band, 0) + tl.arange(0, WIDTH)[None, :]
    inside, cell = bins < tl.load(edges_index + band + 1, has_band, 0), frame * n_bins + bins
    own_mics, own_rows = item * mics_stride + cell, item * rows_stride + cell
    target = sums + item * (2 + n_beams + 6 * n_talkers) * step + frame * n_bands + band
    reference = tl.minimum(tl.maximum(tl.load(reference_index + task), 0), n_mics - 1)
    wr, wi = load(mics, own_mics + reference * stride, inside)
    _store_sum(target, wr * wr + wi * wi, has_band)
    total = tl.zeros_like(wr)
    for m in range(n_mics):
        xr, xi = load(mics, own_mics + m * stride, inside)
        total += xr * xr + xi * xi
    _store_sum(target + step, total / n_mics, has_band)
    for beam in range(n_beams):
        yr, yi = tl.zeros_like(wr), tl.zeros_like(wr)
        for m in range(n_mics):
            xr, xi = load(mics, own_mics + m * stride, inside)
            gr, gi = load(beams, ((item * n_beams + beam) * n_mics + m) * n_measured + bins, inside)
            tr, ti = times(gr, gi, xr, xi)
            yr, yi = yr + tr, yi + ti
        _store_sum(target + (2 + beam) * step, yr * yr + yi * yi, has_band)
    sr, si = _sum_of_rows(rows, own_rows, inside, n_rows, stride)
    cr, ci = wr - sr, wi - si
    for talker in range(n_talkers):
        ar, ai = load(rows, own_rows + talker * stride, inside)
        br, bi, own = sr - ar, si - ai, target + (2 + n_beams + 6 * talker) * step
        _store_sum(own, ar * ar + ai * ai, has_band)
        _store_sum(own + step, br * br + bi * bi, has_band)
        _store_sum(own + 2 * step, cr * cr + ci * ci, has_band)
        _store_sum(own + 3 * step, ar * br + ai * bi, has_band)
        _store_sum(own + 4 * step, ar * cr + ai * ci, has_band)
        _store_sum(own + 5 * step, br * cr + bi * ci, has_band)


@kernel
def combine_parts(
    mics: tl.tensor,
    mics_stride: tl.tensor,
    rows: tl.tensor,
    rows_stride: tl.tensor,
    reference_index: tl.tensor,
    gains: tl.tensor,
    ranges_index: tl.tensor,
    output: tl.tensor,
    n_mics: tl.tensor,
    n_rows: tl.tensor,
    n_talkers: tl.tensor,
    n_frames: tl.tensor,
    n_bins: tl.tensor,
    n_bands: tl.tensor,
    gains_stride: tl.tensor,
    BINS: tl.constexpr,
    FOLLOWED: tl.constexpr,
) -> None:
    """Into (batch, talkers, frames, bins). `ranges_index` (2, bins) holds each bin's first band and count."""
    task, block = item_and_block(n_bins, BINS)
    item, frame, bins = task // n_frames, task % n_frames, block * BINS + tl.arange(0, BINS)[:, None]
    inside, stride, cell = bins < n_bins, n_frames.to(tl.int64) * n_bins, frame * n_bins + bins
    count, offset = tl.load(ranges_index + n_bins + bins, inside, 1), tl.arange(0, FOLLOWED)[None, :]
    band, has_band = tl.load(ranges_index + bins, inside, 0) + offset, inside & (offset < count)
    reference = tl.minimum(tl.maximum(tl.load(reference_index + task), 0), n_mics - 1)
    wr, wi = load(mics, item * mics_stride + reference * stride + cell, inside)
    sr, si = _sum_of_rows(rows, item * rows_stride + cell, inside, n_rows, stride)
    for talker in range(n_talkers):
        own = gains + ((item * n_talkers + talker) * n_frames + frame) * n_bands + band
        on_own = tl.sum(tl.load(own, has_band, 0.0), 1, keep_dims=True) / count
        on_others = tl.sum(tl.load(own + gains_stride, has_band, 0.0), 1, keep_dims=True) / count
        on_rest = tl.sum(tl.load(own + gains_stride + gains_stride, has_band, 0.0), 1, keep_dims=True) / count
        ar, ai = load(rows, item * rows_stride + talker * stride + cell, inside)
        real = ar * on_own + (sr - ar) * on_others + (wr - sr) * on_rest
        imag = ai * on_own + (si - ai) * on_others + (wi - si) * on_rest
        store(output, (item * n_talkers + talker) * stride + cell, real, imag, inside)
