"""A better phase for the post-filter's output, whose real gains cannot mend one.

The linear filter that best imitates that output has been told who is where in every cell, which the iterations were
not. The phase comes from this filter, and the magnitude from the post-filter.
"""

import torch
from torch import Tensor

from torchgiva.backends import LARGEST_KERNEL_ARRAY, choose_backend
from torchgiva.core.whitening import Floors
from torchgiva.inputs.observation import Observation
from torchgiva.matrices import lanes
from torchgiva.models.base import BAND_BINS
from torchgiva.signal.level import clear_padding
from torchgiva.tensors.shapes import pick

_TOP_HZ = 2000.0  # nearly all of the gain lies below, and the time grows with it
_DOUBT_FLOOR = 0.3  # of a band's mean doubt: less would let a few frames decide the fit
_ALONE = 0.05  # of a talker's power in a frame: with less beside them, the microphone's phase is the better one
_KEPT = 0.4  # of the post-filter's output, in a refit
_FLOORS = Floors(1e-5, 1e-4)


def low_band(observed: Observation) -> Tensor:
    """The part of the spectrogram that a refit needs. A copy lets the rest go, unless a graph holds it anyway."""
    n_bands = max(1, min(int(_TOP_HZ * observed.stft.n_fft / observed.sample_rate), observed.stft.n_bins) // BAND_BINS)
    low = observed.spec[:, :, : n_bands * BAND_BINS]
    return low if low.requires_grad else low.mT.contiguous().mT


def _best_imitation(observed: Observation, low: Tensor, talkers: Tensor, doubt: Tensor, backend: str) -> Tensor:
    """By least squares, in which a cell counts less the more `doubt` (batch, talkers, frames, bins) it has."""
    mics = low[:, :: -(-low.shape[1] // LARGEST_KERNEL_ARRAY)].mT.contiguous().mT
    mixture = choose_backend(backend, mics)(mics, observed.frames, None, _FLOORS)
    bands, algebra = mixture.cells["band"], mixture.algebra
    doubt = doubt.unflatten(-1, (mixture.n_bands, -1)).mean(-1).mT
    weights = mixture.frame_share / torch.add(doubt, bands.mean(doubt), alpha=_DOUBT_FLOOR)
    weights = (weights / weights.sum(-1, keepdim=True)).contiguous()
    weighted = (talkers.mT.unflatten(-1, (mixture.n_bands, -1)) * weights.mT.unsqueeze(-1)).flatten(-2)
    cross = algebra.matmul(weighted, lanes.adjoint(mics.mT))
    cross = algebra.matmul(cross, lanes.adjoint(mixture.whitening.inverse), cross.dtype)
    covariances = lanes.load_diagonal(mixture.weighted_covariances(weights))
    return mixture.apply(algebra.solve(covariances, cross.conj().unsqueeze(2)).squeeze(2).conj().resolve_conj())


def refit(observed: Observation, low: Tensor, reference: int | Tensor, filtered: Tensor, backend: str) -> Tensor:
    """The post-filter's talkers (batch, talkers, samples), improved. `low` is from `low_band`."""
    talkers = observed.stft.analyze(filtered, n_bins=low.shape[2])
    power, rest = lanes.abs2(talkers), lanes.abs2(pick(low.mT, reference).mT - talkers)
    doubt = power * rest / (power + rest + 1e-9) + 7.7e-10  # large where the talker and the rest are both loud
    linear = _best_imitation(observed, low, talkers, doubt.mT, backend)
    ratio, beside = ((power + 1e-12) / (lanes.abs2(linear) + 1e-9)).sqrt(), rest.sum(2, keepdim=True)
    need = beside / (beside + power.sum(2, keepdim=True) * _ALONE + 1e-9)
    gain = (ratio * 0.45 + 0.15).minimum(ratio * 1.2).clamp(0, 0.75)  # it falls to nothing where the talker does
    change = linear * (gain * need) + talkers * (need * (_KEPT - 1))
    return filtered + clear_padding(observed.stft.synthesize(change, filtered.shape[-1]), observed.lengths)
