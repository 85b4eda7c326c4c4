"""A better phase for the post-filter's output, whose real gains cannot mend one.

The linear filter that best imitates that output has been told who is where in every cell, which the iterations were
not. Its output lends its phase, and the post-filter keeps the say on the size.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.backends import LARGEST_KERNEL_ARRAY, choose_backend
from torchgiva.core.whitening import Floors
from torchgiva.models.base import BAND_BINS
from torchgiva.signal.level import clear_padding
from torchgiva.stages.heard import Heard
from torchgiva.tensors import lanes
from torchgiva.tensors.precision import recomputed
from torchgiva.tensors.shapes import pick

_TOP_HZ = 2000.0  # nearly all of the gain lies below, and the time grows with it
_DOUBT_FLOOR = 0.3  # of a band's mean doubt: less would let a few frames decide the fit
_FLOORS = Floors(1e-5, 1e-4)
_KEPT = 0.4  # of the post-filter's output


@dataclass(frozen=True)
class LowBand:
    """The part of the spectrogram that a refit needs, (batch, channels, bins, frames)."""

    mics: Tensor
    reference: Tensor

    @classmethod
    def of(cls, heard: Heard, reference: int | Tensor) -> "LowBand":
        n_bands = max(1, min(int(_TOP_HZ * heard.stft.n_fft / heard.sample_rate), heard.stft.n_bins) // BAND_BINS)
        low = heard.spec[:, :, : n_bands * BAND_BINS].mT
        return cls(low[:, :: -(-low.shape[1] // LARGEST_KERNEL_ARRAY)].contiguous().mT, pick(low, reference).clone().mT)


def _best_imitation(heard: Heard, low: LowBand, talkers: Tensor, power: Tensor, backend: str) -> Tensor:
    """By least squares, in which a cell counts less where the talker and the rest are both loud."""
    mixture = choose_backend(backend, low.mics)(low.mics, heard.frames, None, _FLOORS)
    rest, bands, algebra = lanes.abs2(low.reference - talkers), mixture.cells["band"], mixture.algebra
    doubt = (power * rest / (power + rest + 1e-9)).mT.unflatten(-1, (mixture.n_bands, -1)).mean(-1).mT
    weights = mixture.frame_share / (doubt + _DOUBT_FLOOR * bands.mean(doubt) + 1e-9)
    weights = (weights / weights.sum(-1, keepdim=True)).contiguous()
    weighted = (talkers.mT.unflatten(-1, (mixture.n_bands, -1)) * weights.mT.unsqueeze(-1)).flatten(-2)
    cross = algebra.matmul(weighted, lanes.adjoint(low.mics.mT))
    cross = algebra.matmul(cross, lanes.adjoint(mixture.whitening.inverse), cross.dtype)
    covariances = lanes.load_diagonal(mixture.weighted_covariances(weights))
    return mixture.apply(algebra.solve(covariances, cross.conj().unsqueeze(2)).squeeze(2).conj().resolve_conj())


def refit(heard: Heard, low: LowBand, filtered: Tensor, backend: str) -> Tensor:
    """The post-filter's talkers (batch, talkers, samples), improved. The backward pass computes them again."""
    return recomputed(partial(_refitted, heard, low, backend=backend), filtered)


def _refitted(heard: Heard, low: LowBand, filtered: Tensor, backend: str) -> Tensor:
    n_bins = low.mics.shape[2]
    talkers = heard.stft.analyze(filtered)[:, :, :n_bins].mT.contiguous().mT
    power = lanes.abs2(talkers)
    linear = _best_imitation(heard, low, talkers, power, backend)
    ratio = ((power + 1e-12) / (lanes.abs2(linear) + 1e-9)).sqrt()
    gain = torch.minimum(0.45 * ratio + 0.15, 1.2 * ratio).clamp_max(0.75)  # it falls to nothing where the talker does
    change = pad(torch.add(linear * gain, talkers, alpha=_KEPT - 1).mT, (0, heard.stft.n_bins - n_bins)).mT
    return filtered + clear_padding(heard.stft.synthesize(change, filtered.shape[-1]), heard.lengths)
