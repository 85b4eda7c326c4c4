"""Sharing a block's cells among sources: a mixture of complex angular Gaussians whose weights vary over time.

Ito, Araki and Nakatani (2016). A source is a full-rank matrix per bin, so it owns its echoes too, and there may be
more sources than microphones.
"""

import torch
from torch import Tensor

from torchgiva.diarization.cells import SpatialCells, by_bins, packed, smoothed, unpacked
from torchgiva.matrices import lanes
from torchgiva.tensors.precision import exact_matmul

_ROUNDS = 4
_PRIOR_CELLS = 4.0  # that each source is given of its expected shape, so that a bin that it hardly uses says little
_LOADING = 2e-3
_LEAST_WEIGHT = 0.01
_SHARPNESS = 1.5  # few speak at once, so the weights are drawn toward the leaders


def _raised(values: Tensor, exponent: int) -> Tensor:
    """By squaring, which is many times faster than `pow`, or than a logarithm and a softmax."""
    if exponent == 1:
        return values
    half = _raised(values.square(), exponent // 2)
    return half.mul_(values) if exponent % 2 else half


def share_cells(cells: SpatialCells, vectors: Tensor, seeds: Tensor) -> Tensor:
    """Whom each cell that counts belongs to, (bins, sources, frames). What is left of it is noise.

    `vectors` (sources, mics, bins) of length one are the sources' direct sound, and `seeds` (sources, frames) are a
    first guess at who is active.
    """
    size, quiet = cells.n_mics, 1.001 - cells.counts
    noise = cells.sums(quiet[:, None]) / quiet.sum(1)[:, None, None]
    expected = torch.cat([(packed(lanes.outer(vectors).permute(3, 0, 1, 2)) + noise) / 2, noise], 1)
    owned = torch.cat([seeds, torch.zeros_like(seeds[:1])]) * cells.counts.mean(0)
    shares = torch.cat([seeds, torch.zeros_like(seeds[:1])]) * cells.counts[:, None]
    sums = cells.sums(shares)
    for is_last in [False] * (_ROUNDS - 1) + [True]:
        counts = shares.sum(2, keepdim=True)
        sums = sums * (counts / (sums[..., :: size + 1].sum(-1, keepdim=True) + 1e-12))
        shapes = (sums + _PRIOR_CELLS * expected) / (counts + _PRIOR_CELLS)
        shapes[:, -1:] = noise
        matrices = unpacked(shapes).permute(1, 2, 3, 0).contiguous()
        factor, inverse = lanes.cholesky_with_inverse(matrices + _LOADING / size * lanes.eye(size, matrices))
        precision = packed(lanes.matmul(lanes.adjoint(inverse), inverse).permute(3, 0, 1, 2))
        scales = (-2 * factor.real.diagonal(dim1=1, dim2=2).log().mean(-1)).exp().T.unsqueeze(-1)
        weights = smoothed(owned, 2) ** _SHARPNESS
        roots = (weights / (weights.sum(0) + 1e-9) + _LEAST_WEIGHT) ** (1 / size)
        parts = by_bins(shares, sums, precision, scales, cells.outers, cells.counts[:, None])
        for share, total, inverses, scale, outers, counted in parts:
            forms = exact_matmul(inverses, outers).clamp_min_(1e-3)
            fits = (roots * scale).div_(forms)  # to the power of `size`, this is the weight times the density
            odds = _raised(fits.div_(fits.amax(1, keepdim=True)), size)
            torch.mul(odds, counted / odds.sum(1, keepdim=True), out=share)
            if not is_last:
                total.copy_(exact_matmul(torch.div(share, forms, out=forms), outers.mT))
        owned = shares.mean(0)
    return shares[:, :-1]
