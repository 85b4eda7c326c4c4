"""Dereverberation by weighted prediction error (Nakatani et al. 2010)."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.errors import InputError
from torchgiva.signal.level import clear_padding
from torchgiva.signal.stft import Stft, fft_size
from torchgiva.tensors import lanes
from torchgiva.tensors.precision import exact_matmul, recomputed, widen
from torchgiva.tensors.shapes import flatten_batch, prefix_mask

_WINDOW_SECONDS = 0.032  # the separation's own window is so long that it hides most of the reverberation
_BLOCK_ELEMENTS = {"cpu": 1 << 20}  # of the stacked past, per block of bins
_DEFAULT_BLOCK_ELEMENTS = 1 << 26


def _dereverberate_bins(
    spec: Tensor, valid: Tensor, *, taps: int, delay: int, n_iter: int, power_floor: float, loading: float
) -> Tensor:
    """On (batch, bins, channels, frames), in double precision because past frames are nearly collinear."""
    observed = widen(spec.contiguous())
    n_frames = spec.shape[-1]
    padded = pad(observed, (delay + taps - 1, 0))
    past = torch.cat([padded[..., tap : tap + n_frames] for tap in range(taps)], -2)
    everything = torch.cat([past, observed], -2).mH.resolve_conj()
    n_past = past.shape[-2]
    identity = torch.eye(n_past, dtype=past.dtype, device=past.device)
    mean_power = lanes.abs2(observed).mean(-2, keepdim=True).sum(-1, keepdim=True) / valid.sum(-1, keepdim=True)
    mean_power = torch.where(mean_power > 0, mean_power, 1)
    estimate = observed
    for _ in range(n_iter):
        weights = valid / (lanes.abs2(estimate).mean(-2, keepdim=True) + power_floor * mean_power)
        covariance, correlation = exact_matmul(past * weights, everything).split([n_past, spec.shape[-2]], -1)
        size = covariance.real.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None] + 1
        filters = lanes.solve_batched(covariance + loading * size * identity, correlation)
        estimate = observed - exact_matmul(filters.mH, past)
    return (estimate * valid).to(spec.dtype)


def wpe(
    spec: Tensor,
    *,
    taps: int = 10,
    delay: int = 3,
    n_iter: int = 3,
    frames: Tensor | None = None,
    power_floor: float = 1e-4,
    loading: float = 1e-7,
) -> Tensor:
    """Subtract from (..., channel, freq, time) what `taps` frames, from `delay` frames back, predict.

    frames: frames per item of a padded batch, (...,).
    power_floor, loading: added to each frame's power and to the correlation's diagonal, relative to their means.
    """
    if not spec.is_complex() or spec.ndim < 3 or min(taps, delay) < 1:
        raise InputError("wpe needs a complex spectrogram (..., channel, freq, time), and taps and delay of at least 1")
    flat = spec.reshape(-1, *spec.shape[-3:]).transpose(1, 2)
    counts = torch.as_tensor(spec.shape[-1] if frames is None else frames, device=spec.device).clamp_min(1)
    valid = prefix_mask(flatten_batch(counts, spec.shape[:-3], 0, "frames"), spec.shape[-1])[:, None, None]
    budget = _BLOCK_ELEMENTS.get(spec.device.type, _DEFAULT_BLOCK_ELEMENTS)
    blocks = torch.where(valid, flat, 0).split(max(1, budget // (taps * flat[:, 0].numel())), 1)
    run = partial(_dereverberate_bins, taps=taps, delay=delay, n_iter=n_iter, power_floor=power_floor, loading=loading)
    return torch.cat([recomputed(run, block, valid) for block in blocks], 1).transpose(1, 2).reshape(spec.shape)


def dereverberate(waveform: Tensor, lengths: Tensor | None, sample_rate: int, taps: int, delay: int) -> Tensor:
    """WPE on (batch, channels, samples), with an STFT of its own: 32 ms frames every 8 ms."""
    n_fft = fft_size(_WINDOW_SECONDS, sample_rate)
    stft = Stft(n_fft, n_fft // 4)
    spec = wpe(
        stft.analyze(waveform), taps=taps, delay=delay, frames=None if lengths is None else stft.n_frames(lengths)
    )
    return clear_padding(stft.synthesize(spec, waveform.shape[-1]), lengths)
