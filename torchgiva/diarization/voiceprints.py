"""Vectors that describe the voice on one channel: of a whole clip, or of each moment in it."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchgiva.diarization.cells import BAND, smoothed
from torchgiva.diarization.classifiers import shipped_classifiers
from torchgiva.diarization.tracks import band_means
from torchgiva.diarization.voices import N_BANDS
from torchgiva.matrices import lanes
from torchgiva.signal.level import noise_floor
from torchgiva.signal.speech import frame_size
from torchgiva.signal.stft import Stft
from torchgiva.tensors.precision import without_autocast

WINDOW_FRAMES, STEP_FRAMES = 48, 12  # 1.5 s, as the encoder was trained on


@torch.no_grad()
def window_vectors(signal: Tensor, sample_rate: int) -> Tensor:
    """Of (samples,) on the host, a vector for each `STEP_FRAMES`, from the `WINDOW_FRAMES` around them."""
    hop = frame_size(sample_rate)
    first, last = (min(round(edge * 2 * hop / sample_rate), hop) for edge in BAND)
    hertz = torch.arange(first, last, dtype=torch.float32) * sample_rate / (2 * hop)
    spec = Stft(2 * hop, hop).analyze((signal / (signal.abs().max() + 1e-30)).float(), n_bins=last)[first:]
    with without_autocast(signal.device):
        power = band_means(hertz, N_BANDS) @ lanes.abs2(spec)
        counts = (power > noise_floor(power).minimum(0.01 * power.mean(1, keepdim=True))).float()
        frames, middles = torch.arange(power.shape[1]), torch.arange(0, power.shape[1], STEP_FRAMES) + STEP_FRAMES / 2
        weights = ((frames - middles[:, None]).abs() <= WINDOW_FRAMES / 2) * smoothed(counts.mean(0), 2) ** 3
        return shipped_classifiers(signal.device).voices((power * counts).T[None], weights[None])[0]


def voiceprint(signal: Tensor, sample_rate: int) -> Tensor:
    """Of (samples,) that are all speech, at length one."""
    return normalize(window_vectors(signal, sample_rate).sum(0), dim=0)


def two_voices(vectors: np.ndarray) -> tuple[np.ndarray, float]:
    """The best split of `window_vectors` in two, as a mark for each, and the cosine between the two groups' means."""
    centred = vectors - vectors.mean(0)
    is_first = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1] > 0
    groups = regrouped(vectors, is_first.astype(int))
    means = [vectors[groups == group].sum(0) for group in (0, 1)]
    return groups > 0, float(means[0] @ means[1] / (np.linalg.norm(means[0]) * np.linalg.norm(means[1]) + 1e-9))


def regrouped(vectors: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """A few rounds of k-means by the cosine, in which neighbours in time vote together."""
    count, around = groups.max() + 1, np.ones(3) / 3
    for _ in range(10):
        means = np.array([vectors[groups == group].sum(0) for group in range(count)])
        fits = means / (np.linalg.norm(means, axis=1, keepdims=True) + 1e-9) @ vectors.T
        groups = np.argmax([np.convolve(fit, around)[1:-1] for fit in fits], 0)
    return groups
