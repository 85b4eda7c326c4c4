"""The Triton kernels of the small-matrix algebra, in either precision."""

import triton.language as tl

from torchgiva.backends.cuda.tiles import item_and_block, kernel, load, pick, store, times


@kernel
def matmul(
    left: tl.tensor,
    left_outer_stride: tl.tensor,
    left_inner_stride: tl.tensor,
    left_row_stride: tl.tensor,
    left_term_stride: tl.tensor,
    left_sign: tl.tensor,
    right: tl.tensor,
    right_outer_stride: tl.tensor,
    right_inner_stride: tl.tensor,
    right_term_stride: tl.tensor,
    right_column_stride: tl.tensor,
    right_sign: tl.tensor,
    product: tl.tensor,
    n_inner: tl.tensor,
    n_rows: tl.tensor,
    n_columns: tl.tensor,
    n_terms: tl.tensor,
    n_bins: tl.tensor,
    DOUBLE: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    BINS: tl.constexpr,
) -> None:
    """Into a contiguous product (outer, inner, rows, columns, bins). A sign of −1 conjugates a factor."""
    task, block = item_and_block(n_bins, BINS)
    across, down = tl.cdiv(n_columns, COLUMNS), tl.cdiv(n_rows, ROWS)
    item = task // (across * down)
    row = task // across % down * ROWS + tl.arange(0, ROWS)[:, None, None]
    column = task % across * COLUMNS + tl.arange(0, COLUMNS)[None, :, None]
    bins = block * BINS + tl.arange(0, BINS)[None, None, :]
    has_row, has_column = (row < n_rows) & (bins < n_bins), (column < n_columns) & (bins < n_bins)
    a = item // n_inner * left_outer_stride + item % n_inner * left_inner_stride + row * left_row_stride + bins
    b = item // n_inner * right_outer_stride + item % n_inner * right_inner_stride + column * right_column_stride + bins
    real = tl.zeros([ROWS, COLUMNS, BINS], tl.float64 if DOUBLE else tl.float32)
    imag = real
    for _ in range(n_terms):
        ar, ai = load(left, a, has_row)
        br, bi = load(right, b, has_column)
        pr, pi = times(ar.to(real.dtype), ai.to(real.dtype) * left_sign, br, bi * right_sign)
        real, imag, a, b = real + pr, imag + pi, a + left_term_stride, b + right_term_stride
    store(product, ((item * n_rows + row) * n_columns + column) * n_bins + bins, real, imag, has_row & has_column)


@kernel
def factor(
    matrix: tl.tensor,
    loads: tl.tensor,
    lower: tl.tensor,
    inverse: tl.tensor,
    n_bins: tl.tensor,
    HAS_LOAD: tl.constexpr,
    M: tl.constexpr,
    MP: tl.constexpr,
    BINS: tl.constexpr,
) -> None:
    """As `lanes.cholesky_with_inverse`, on (items, M, M, bins) with `loads` (items, bins) on the diagonal."""
    item, block = item_and_block(n_bins, BINS)
    bins = block * BINS + tl.arange(0, BINS)[:, None, None]
    row, column = tl.arange(0, MP)[None, :, None], tl.arange(0, MP)[None, None, :]
    inside, entries = (bins < n_bins) & (row < M) & (column < M), ((item * M + row) * M + column) * n_bins + bins
    ar, ai = load(matrix, entries, inside)
    if HAS_LOAD:
        ar += tl.where(row == column, tl.load(loads + item * n_bins + bins, bins < n_bins, 0.0), 0.0)
    rounding = 2.3e-16 if ar.dtype == tl.float64 else 1.2e-7
    tiny = tl.full([1, 1, 1], 1.5e-154 if ar.dtype == tl.float64 else 1.1e-19, ar.dtype)
    floors = tl.sum(tl.where(row == column, ar, 0.0), 2, keep_dims=True) * rounding + tiny
    er, ei = tl.zeros_like(ar) + (row == column), tl.zeros_like(ar)
    for pivot in range(M):
        cr, ci = pick(ar, ai, column == pivot, 2)
        square = tl.sum(tl.where(row == pivot, tl.abs(cr) + floors, 0.0), 1, keep_dims=True)
        scale = 1 / tl.sqrt(square)
        cr, ci = tl.where(row > pivot, cr * scale, 0.0), tl.where(row > pivot, ci * scale, 0.0)
        own, is_kept = ((item * M + row) * M + pivot) * n_bins + bins, (bins < n_bins) & (row < M)
        store(lower, own, tl.where(row == pivot, square * scale, cr), ci, is_kept)
        tr, ti = pick(cr, -ci, row == column, 1)
        tr, ti = times(cr, ci, tr, ti)
        ar, ai = ar - tr, ai - ti
        rr, ri = pick(er * scale, ei * scale, row == pivot, 1)
        tr, ti = times(cr, ci, rr, ri)
        er, ei = tl.where(row == pivot, rr, er - tr), tl.where(row == pivot, ri, ei - ti)
    store(inverse, entries, er, ei, inside)
