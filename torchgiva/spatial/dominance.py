"""Steering vectors that the recording has corrected.

Whitening magnifies whatever part of a free-field vector the room does not bear out. If one talker is far louder than
the rest, that error is nearly all that is left of their vector, and a null toward it no longer blocks them.
"""

import torch
from torch import Tensor

from torchgiva.matrices import lanes
from torchgiva.matrices.algebra import Algebra
from torchgiva.spatial.direct import gap_coherence
from torchgiva.spatial.probe import Probe
from torchgiva.tensors.constants import constant, counting, identity
from torchgiva.tensors.precision import exact_matmul

_MOST_MICS = 8  # the fit's cost grows with their square
# `scripts/evaluate.py field linear --group absent --group dominant --group pair` shows both sides of the next two.
# Of the direct sound: from where a talker starts to dominate, to where they do. Lower keeps a lone talker's level in
# more rooms, and bends the vectors of talkers who are merely unequal.
_DOMINANT_SHARES = (0.68, 0.9)
_SHRINKAGE = 0.03  # more calls fewer close talkers dominant by mistake, and misses more who are


@constant
def _weights(like: Tensor, n_mics: int, bin_width: float, *bins: int) -> Tensor:
    """Of each pair of microphones in each probed bin."""
    hertz = counting(like, *bins, bin_width)
    return (hertz.clamp_min(1000) / 1000).rsqrt() * (hertz < 5000) * (1 - lanes.eye(n_mics, hertz))


def dominance(probe: Probe, steering: Tensor, gaps: Tensor) -> Tensor:
    """From 0 to 1, (batch, talkers): how much of the direct sound is that of `steering` (batch, talkers, M, freq).

    The cross-spectra of all probed bins are fitted at once, by a plane wave per talker and a diffuse field. `gaps`
    are the seconds between the microphones, (batch or 1, M, M).
    """
    mics, hertz = slice(0, None, -(-steering.shape[2] // _MOST_MICS)), probe.frequencies
    spec = probe.spec[:, :, mics]
    covariance = exact_matmul(spec, spec.mH).movedim(1, -1)
    waves = lanes.outer(steering[:, :, mics, probe.bins].to(spec.dtype))
    diffuse = gap_coherence(gaps[:, mics, mics], hertz).expand(len(spec), 1, -1, -1, -1)
    observed = covariance / (lanes.mean_diagonal(covariance) + 1e-6)
    weight = _weights(hertz, spec.shape[2], probe.bin_width, probe.bins.start, probe.bins.stop, probe.bins.step)
    terms = torch.view_as_real(torch.cat([waves, diffuse, observed[:, None]], 1) * weight).flatten(2)
    products = exact_matmul(terms[:, :-1], terms.mT)
    gram, fits = products[..., :-1], products[..., -1:]
    # Shrinkage shares the sound out evenly where the array can hardly tell two directions apart.
    loaded = gram + (_SHRINKAGE * gram[:, :1, :1] + 1e-6) * identity(gram, gram.shape[1])
    direct, (low, high) = lanes.solve_batched(loaded, fits)[:, :-1, 0].clamp_min(0), _DOMINANT_SHARES
    shares = direct / (direct.sum(1, keepdim=True) + 2e-3)
    return ((shares - low) / (high - low)).clamp(0, 1)


def heard_part(steering: Tensor, covariance: Tensor, cutoff: Tensor, algebra: Algebra) -> Tensor:
    """Damp the parts of `steering` (batch, talkers, M, bins) along which less than `cutoff` of the power arrives.

    `covariance` is (batch, M, M, bins) with a trace of 1, and `cutoff` is (batch, 1, 1, 1).
    """
    unheard = algebra.solve(covariance, steering, cutoff + 1e-4)
    return lanes.normalize(steering - cutoff * unheard) * steering.shape[2] ** 0.5
