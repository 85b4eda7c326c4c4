"""Bringing any waveform to one level."""

import torch
from torch import Tensor

from torchgiva.tensors.precision import recomputed
from torchgiva.tensors.shapes import prefix_mask

REFERENCE_RMS = 0.5  # the level at which the paper's σ² = 40 is a fair trade, with an unnormalised STFT


def clear_padding(waveform: Tensor, lengths: Tensor | None) -> Tensor:
    """Zero (batch, channels, samples) beyond each item's length, whatever is there."""
    return waveform if lengths is None else torch.where(prefix_mask(lengths, waveform.shape[-1])[:, None], waveform, 0)


def normalize_level(waveform: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
    """Scale each zero-padded item to the reference RMS. Also returns the gain (batch, 1, 1) that undoes it."""
    n_channels, n_samples = waveform.shape[1:]
    count = n_channels * (n_samples if lengths is None else lengths.clamp_min(1)[:, None, None])

    def scale(waveform: Tensor) -> tuple[Tensor, Tensor]:
        peak = waveform.detach().abs().amax((1, 2), keepdim=True)
        is_silent = peak <= torch.finfo(peak.dtype).tiny ** 0.75
        peak = peak.masked_fill(is_silent, 1)
        bounded = waveform / peak  # its squares can neither overflow nor vanish
        square = bounded.square().sum((1, 2), keepdim=True) / (count * REFERENCE_RMS**2)
        rms = square.masked_fill(is_silent, REFERENCE_RMS**-2).sqrt()
        return bounded / rms, peak * rms

    return recomputed(scale, waveform)
