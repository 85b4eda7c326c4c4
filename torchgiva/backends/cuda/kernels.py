"""The four kernels of an iteration: weights, covariances, projection and power, and two gradients. Single precision.

Complex tensors come as their real views. The whitened spectrogram is (batch, M, frames, bins), so that neighbouring
threads read neighbouring bins. M and K are the microphones and rows, and MP and KP those rounded up to powers of two.
A program's first index runs over items and bin blocks together, because only that axis may exceed 65,535.
"""

import triton
import triton.language as tl

from torchgiva.backends.cuda.tiles import dot, item_and_block, kernel, load, pick, store, times

BAND = tl.constexpr(16)
LAPLACE, GAUSS, BANDED = tl.constexpr(0), tl.constexpr(1), tl.constexpr(2)
EPS, TINY = tl.constexpr(1.1920929e-07), tl.constexpr(1.17549435e-38)


@kernel
def weigh(
    power: tl.tensor,
    frame_share: tl.tensor,
    weights: tl.tensor,
    n_rows: tl.tensor,
    n_bins: tl.tensor,
    n_heard_bins: tl.tensor,
    n_frames: tl.tensor,
    MODEL: tl.constexpr,
    FRAMES: tl.constexpr,
) -> None:
    """A built-in source model's weights times the frames' shares, from power (batch, K, bands, frames)."""
    row, block = item_and_block(n_frames, FRAMES)
    frame = block * FRAMES + tl.arange(0, FRAMES)
    inside = frame < n_frames
    n_bands = tl.cdiv(n_bins, BAND)
    start = row * n_bands * n_frames + frame
    share = tl.load(frame_share + row // n_rows * n_frames + frame, inside, 0.0)
    summed = tl.zeros([FRAMES], tl.float32)
    for band in range(tl.cdiv(n_heard_bins, BAND)):
        value = tl.load(power + start + band * n_frames, inside, 1.0)
        if MODEL == BANDED:
            width = tl.minimum(n_bins - band * BAND, BAND).to(tl.float32)
            value = tl.sqrt(tl.sqrt(value / width)) * width
        summed += value
    mean = summed / n_heard_bins
    if MODEL == BANDED:
        for band in range(n_bands):
            value = tl.load(power + start + band * n_frames, inside, 1.0) / tl.minimum(n_bins - band * BAND, BAND)
            tl.store(weights + start + band * n_frames, share * tl.sqrt(tl.sqrt(value)) / (value * mean), inside)
    else:
        tl.store(weights + row * n_frames + frame, share / (mean if MODEL == GAUSS else tl.sqrt(mean * n_bins)), inside)


@kernel
def accumulate(
    spec: tl.tensor,
    noise: tl.tensor,
    weights: tl.tensor,
    covariances: tl.tensor,
    n_cells: tl.tensor,
    n_bins: tl.tensor,
    n_frames: tl.tensor,
    PER_BIN: tl.constexpr,
    M: tl.constexpr,
    K: tl.constexpr,
    MP: tl.constexpr,
    KP: tl.constexpr,
) -> None:
    """Row m of Σ weight · (z zᴴ + noise) for all outputs at once, into (batch, K, M, M, bins)."""
    item, band = item_and_block(n_bins, BAND)
    m = tl.program_id(1)
    k, n = tl.arange(0, KP)[:, None, None], tl.arange(0, MP)[None, :, None]
    bins = band * BAND + tl.arange(0, BAND)[None, None, :]
    inside = (bins < n_bins) & (n < M)
    cell = tl.minimum(bins if PER_BIN else band, n_cells - 1)
    own_weights = weights + ((item * K + k) * n_cells + cell) * n_frames
    real, imag = tl.zeros([KP, MP, BAND], tl.float32), tl.zeros([KP, MP, BAND], tl.float32)
    weight_sum = tl.zeros([KP, 1, BAND], tl.float32)
    for frame in range(n_frames):
        ar, ai = load(spec, ((item * M + m) * n_frames + frame) * n_bins + bins, bins < n_bins)
        br, bi = load(spec, ((item * M + n) * n_frames + frame) * n_bins + bins, inside)
        pr, pi = times(ar, ai, br, -bi)
        weight = tl.load(own_weights + frame, k < K, 0.0)
        real += weight * pr
        imag += weight * pi
        weight_sum += weight
    nr, ni = load(noise, ((item * M + m) * M + n) * n_bins + bins, inside)
    target = (((item * K + k) * M + m) * M + n) * n_bins + bins
    store(covariances, target, real + weight_sum * nr, imag + weight_sum * ni, inside & (k < K))


@triton.jit
def _dual_basis(wr: tl.tensor, wi: tl.tensor, row: tl.tensor, K: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """As `lanes.dual_basis`, on a tile (bins, rows, M)."""
    pr, pi = wr, wi
    dr, di = tl.zeros_like(wr), tl.zeros_like(wr)
    for k in range(K):
        rr, ri = pick(wr, wi, row == k, 1)
        qr, qi = pick(pr, pi, row == k, 1)
        length = tl.sum(qr * qr + qi * qi + (rr * rr + ri * ri) * (EPS * EPS), 2, keep_dims=True) + TINY
        nr, ni = qr / length, -qi / length
        cr, ci = dot(pr, pi, nr, ni, 2)
        cr, ci = times(cr, ci, qr, qi)
        pr, pi = pr - cr, pi - ci
        cr, ci = dot(dr, di, rr, ri, 2)
        cr, ci = times(cr, ci, nr, ni)
        dr, di = tl.where(row == k, nr, dr - cr), tl.where(row == k, ni, di - ci)
    return dr, di


@triton.jit
def _solve_conjugate(
    ar: tl.tensor, ai: tl.tensor, br: tl.tensor, bi: tl.tensor, row: tl.tensor, column: tl.tensor, M: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """x with x D = b for row vectors (bins, 1, M), by Gauss-Jordan elimination on the columns."""
    for pivot in range(M):
        rr, ri = pick(ar, ai, row == pivot, 1)
        cr, ci = pick(ar, ai, column == pivot, 2)
        vr, vi = pick(br, bi, column == pivot, 2)
        inverse = 1 / (tl.abs(tl.sum(tl.where(column == pivot, rr, 0.0), 2, keep_dims=True)) + 1e-19)
        fr, fi = rr * inverse, ri * inverse
        tr, ti = times(cr, ci, fr, fi)
        ar, ai = tl.where(column == pivot, cr * inverse, ar - tr), tl.where(column == pivot, ci * inverse, ai - ti)
        tr, ti = times(vr, vi, fr, fi)
        br, bi = tl.where(column == pivot, vr * inverse, br - tr), tl.where(column == pivot, vi * inverse, bi - ti)
    return br, bi


@kernel
def project(
    rows: tl.tensor,
    covariances: tl.tensor,
    penalty: tl.tensor,
    strength: tl.tensor,
    new_rows: tl.tensor,
    n_bins: tl.tensor,
    HAS_PRIOR: tl.constexpr,
    ADAPTIVE: tl.constexpr,
    M: tl.constexpr,
    K: tl.constexpr,
    MP: tl.constexpr,
    BINS: tl.constexpr,
) -> None:
    """Iterative projection of every row (batch, K, M, bins) in turn."""
    item, block = item_and_block(n_bins, BINS)
    bins = block * BINS + tl.arange(0, BINS)[:, None, None]
    row, column = tl.arange(0, MP)[None, :, None], tl.arange(0, MP)[None, None, :]
    inside = (bins < n_bins) & (column < M)
    wr, wi = load(rows, ((item * K + row) * M + column) * n_bins + bins, inside & (row < K))
    dr, di = _dual_basis(wr, wi, row, K)
    loading = tl.where(row == column, 1 + 4 * M * EPS, 1.0)
    for k in range(K):
        entries = (((item * K + k) * M + row) * M + column) * n_bins + bins
        vr, vi = load(covariances, entries, inside & (row < M))
        pr, pi = vr, vi
        if HAS_PRIOR:
            gain = tl.load(strength + bins, bins < n_bins, 0.0)
            if ADAPTIVE:
                gain *= tl.sum(tl.sum(tl.where(row == column, vr, 0.0), 2, keep_dims=True), 1, keep_dims=True) / M
            pr, pi = load(penalty, entries, inside & (row < M))
            pr, pi = vr + gain * pr, vi + gain * pi
        ar, ai = pick(dr, di, row == k, 1)
        ur, ui = _solve_conjugate(pr * loading, pi, ar, -ai, row, column, M)
        norm = tl.abs(tl.sum(ur * ar - ui * ai, 2, keep_dims=True)) + TINY
        cr, ci = dot(dr, di, ur, ui, 2)
        cr, ci = times(cr, ci, ar / norm, ai / norm)
        dr, di = dr - cr, di - ci
        ur, ui = ur / tl.sqrt(norm), ui / tl.sqrt(norm)
        if ADAPTIVE:
            cr, ci = dot(vr * loading, vi, ur, -ui, 2)
            tr, ti = pick(ur, ui, row == column, 2)
            norm = tl.abs(tl.sum(tr * cr - ti * ci, 1, keep_dims=True)) + TINY
            ur, ui = ur / tl.sqrt(norm), ui / tl.sqrt(norm)
        store(new_rows, ((item * K + k) * M + column) * n_bins + bins, ur, ui, inside)


@kernel
def measure(
    spec: tl.tensor,
    noise: tl.tensor,
    rows: tl.tensor,
    power: tl.tensor,
    n_bins: tl.tensor,
    n_frames: tl.tensor,
    PER_BIN: tl.constexpr,
    M: tl.constexpr,
    K: tl.constexpr,
    KP: tl.constexpr,
    FRAMES: tl.constexpr,
) -> None:
    """The rows' power with the noise floors, into (batch, K, bands or bins, frames)."""
    item, band = item_and_block(n_bins, BAND)
    k = tl.arange(0, KP)[:, None, None]
    bins = band * BAND + tl.arange(0, BAND)[None, None, :]
    own_rows, has_row = (item * K + k) * M * n_bins + bins, (k < K) & (bins < n_bins)
    floor = tl.zeros([KP, 1, BAND], tl.float32)
    for entry in range(M * M):
        ar, ai = load(rows, own_rows + entry // M * n_bins, has_row)
        br, bi = load(rows, own_rows + entry % M * n_bins, has_row)
        nr, ni = load(noise, (item * M * M + entry) * n_bins + bins, bins < n_bins)
        pr, pi = times(ar, ai, nr, ni)
        floor += pr * br + pi * bi
    for first in range(0, n_frames, FRAMES):
        frame = first + tl.arange(0, FRAMES)[None, :, None]
        yr, yi = tl.zeros([KP, FRAMES, BAND], tl.float32), tl.zeros([KP, FRAMES, BAND], tl.float32)
        for m in range(M):
            wr, wi = load(rows, own_rows + m * n_bins, has_row)
            zr, zi = load(
                spec, ((item * M + m) * n_frames + frame) * n_bins + bins, (frame < n_frames) & (bins < n_bins)
            )
            tr, ti = times(wr, wi, zr, zi)
            yr, yi = yr + tr, yi + ti
        value = yr * yr + yi * yi + tl.abs(floor)
        if PER_BIN:
            tl.store(power + ((item * K + k) * n_bins + bins) * n_frames + frame, value, has_row & (frame < n_frames))
        else:
            target = ((item * K + k) * tl.cdiv(n_bins, BAND) + band) * n_frames + frame
            tl.store(power + target, tl.sum(value, 2, keep_dims=True), (k < K) & (frame < n_frames))


@kernel
def measure_backward(
    spec: tl.tensor,
    rows: tl.tensor,
    power_grad: tl.tensor,
    rows_grad: tl.tensor,
    spec_grad: tl.tensor,
    n_bins: tl.tensor,
    n_frames: tl.tensor,
    WANTS_SPEC: tl.constexpr,
    M: tl.constexpr,
    K: tl.constexpr,
    MP: tl.constexpr,
    KP: tl.constexpr,
) -> None:
    """The gradients of `measure` per band, without the noise floors."""
    item, band = item_and_block(n_bins, BAND)
    k, m = tl.arange(0, KP)[:, None, None], tl.arange(0, MP)[None, :, None]
    bins = band * BAND + tl.arange(0, BAND)[None, None, :]
    inside, entries = (bins < n_bins) & (m < M), ((item * K + k) * M + m) * n_bins + bins
    own_grad = power_grad + ((item * K + k) * tl.cdiv(n_bins, BAND) + band) * n_frames
    wr, wi = load(rows, entries, inside & (k < K))
    real, imag = tl.zeros_like(wr), tl.zeros_like(wr)
    for frame in range(n_frames):
        place = ((item * M + m) * n_frames + frame) * n_bins + bins
        zr, zi = load(spec, place, inside)
        yr, yi = dot(wr, wi, zr, zi, 1)
        grad = 2 * tl.load(own_grad + frame, k < K, 0.0)
        tr, ti = times(grad * yr, grad * yi, zr, -zi)
        real, imag = real + tr, imag + ti
        if WANTS_SPEC:
            tr, ti = dot(grad * yr, grad * yi, wr, -wi, 0)
            store(spec_grad, place, tr, ti, inside)
    store(rows_grad, entries, real, imag, inside & (k < K))


@kernel
def accumulate_backward(
    spec: tl.tensor,
    weights: tl.tensor,
    doubled: tl.tensor,
    weights_grad: tl.tensor,
    spec_grad: tl.tensor,
    n_cells: tl.tensor,
    n_bins: tl.tensor,
    n_frames: tl.tensor,
    WANTS_SPEC: tl.constexpr,
    M: tl.constexpr,
    K: tl.constexpr,
    MP: tl.constexpr,
    FRAMES: tl.constexpr,
) -> None:
    """The gradients of `accumulate` per band, without the noise floors. `doubled` is G + Gᴴ for its gradient G."""
    item, band = item_and_block(n_bins, BAND)
    m, bins = tl.arange(0, MP)[:, None, None], band * BAND + tl.arange(0, BAND)[None, None, :]
    for first in range(tl.program_id(1) * FRAMES, n_frames, tl.num_programs(1) * FRAMES):
        frame = first + tl.arange(0, FRAMES)[None, :, None]
        is_cell = (frame < n_frames) & (bins < n_bins)
        place = ((item * M + m) * n_frames + frame) * n_bins + bins
        zr, zi = load(spec, place, is_cell & (m < M))
        real, imag = tl.zeros_like(zr), tl.zeros_like(zr)
        for k in range(K):
            hr, hi = tl.zeros_like(zr), tl.zeros_like(zr)
            for n in range(M):
                ar, ai = load(doubled, (((item * K + k) * M + m) * M + n) * n_bins + bins, (m < M) & (bins < n_bins))
                br, bi = load(spec, ((item * M + n) * n_frames + frame) * n_bins + bins, is_cell)
                tr, ti = times(ar, ai, br, bi)
                hr, hi = hr + tr, hi + ti
            value = 0.5 * tl.sum(tl.sum(zr * hr + zi * hi, 2, keep_dims=True), 0, keep_dims=True)
            target = ((item * K + k) * tl.cdiv(n_bins, BAND) + band) * n_frames + frame
            tl.store(weights_grad + target, value, frame < n_frames)
            own = ((item * K + k) * n_cells + tl.minimum(band, n_cells - 1)) * n_frames + frame
            weight = tl.load(weights + own, frame < n_frames, 0.0)
            real, imag = real + weight * hr, imag + weight * hi
        if WANTS_SPEC:
            store(spec_grad, place, real, imag, is_cell & (m < M))
