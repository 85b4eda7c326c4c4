"""Bringing any waveform to one level."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.tensors.gradients import gradient_by
from torchgiva.tensors.memory import fresh, in_pieces, is_in_main_memory, joined
from torchgiva.tensors.precision import needs_grad, recomputed
from torchgiva.tensors.shapes import prefix_mask

REFERENCE_RMS = 0.5  # the level at which the paper's σ² = 40 is a fair trade, with an unnormalised STFT
_QUIET_SHARE, _FLOOR_FRAMES = 0.12, 4  # of the frames, in which nobody is taken to speak; how many are pooled
_CPU_PIECE = 1 << 15  # samples


def clear_padding(waveform: Tensor, lengths: Tensor | None) -> Tensor:
    """Zero (batch, channels, samples) beyond each item's length, whatever is there."""
    return waveform if lengths is None else torch.where(prefix_mask(lengths, waveform.shape[-1])[:, None], waveform, 0)


@gradient_by(lambda grad, signals: (2 * grad * signals,), keeps="inputs")
def _energy(signals: Tensor) -> Tensor:
    """(batch, channels, samples) -> (batch, 1, 1)."""
    sums = joined([piece.square().sum(-1, keepdim=True) for piece in in_pieces(signals, _CPU_PIECE, -1)], -1)
    return sums.sum(2, keepdim=True).sum(1, keepdim=True)


def peak_of(values: Tensor, axes: int | tuple[int, ...] = -1) -> Tensor:
    """The largest size along `axes`, which are kept. Unlike `abs`, it makes no copy."""
    return torch.maximum(values.amax(axes, True), -values.amin(axes, True))


def normalize_level(waveform: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
    """Scale each zero-padded item to the reference RMS. Also returns the gain (batch, 1, 1) that undoes it."""
    n_channels, n_samples = waveform.shape[1:]
    count = n_channels * (n_samples if lengths is None else lengths.clamp_min(1)[:, None, None])

    def scale(waveform: Tensor) -> tuple[Tensor, Tensor]:
        peak = peak_of(waveform.detach(), (1, 2))
        is_silent = peak <= torch.finfo(peak.dtype).tiny ** 0.75
        peak = peak.masked_fill(is_silent, 1)
        is_tracked = needs_grad(waveform) or not is_in_main_memory(waveform)
        # Its squares can neither overflow nor vanish.
        bounded = torch.div(waveform, peak, out=None if is_tracked else fresh(waveform, waveform.shape))
        square = _energy(bounded) / (count * REFERENCE_RMS**2)
        rms = square.masked_fill(is_silent, REFERENCE_RMS**-2).sqrt()
        return bounded / rms if is_tracked else bounded.div_(rms), peak * rms

    return recomputed(scale, waveform)


def noise_floor(power: Tensor) -> Tensor:
    """The quiet level (..., bins, 1) of a power (..., bins, frames). Digital silence and padding do not count."""
    pooled = pad(power, (0, -power.shape[-1] % _FLOOR_FRAMES)).unflatten(-1, (-1, _FLOOR_FRAMES)).mean(-1)
    is_silent = pooled.sum(-2, keepdim=True) == 0
    rank = ((~is_silent).sum(-1, keepdim=True) * _QUIET_SHARE).long().expand(*pooled.shape[:-1], 1)
    n_quiet = int(pooled.shape[-1] * _QUIET_SHARE) + 2
    quiet = pooled.masked_fill(is_silent, torch.inf).topk(min(n_quiet, pooled.shape[-1]), largest=False).values
    return quiet.gather(-1, rank).nan_to_num(posinf=0)
