"""Keeping a speaker's own microphone from harm.

A microphone near the mouth is often cleaner than a separation can make it, since a head that moves changes its phases.
The levels stay true, and say how much of the others and of the noise it holds. No more than that may be taken away.
"""

import torch
from torch import Tensor
from torch.nn.functional import adaptive_max_pool1d, max_pool1d, pad

from torchgiva.matrices import lanes
from torchgiva.signal.level import noise_floor
from torchgiva.signal.stft import Stft, fft_size
from torchgiva.tensors.precision import exact_matmul

_WINDOW_SECONDS = 0.064
_BAND_BINS = 16
_RINGING_FRAMES, _RINGING = 8, 0.45  # for which a sound still bleeds, and the share that is left after each
_CLEAN_DB = (
    6.0,
    14.0,
)  # of a speaker over the rest at their microphone: from where it counts, to where it counts fully
_ALLOWANCE = 4.0  # of the expected power, since a single cell scatters about it


def _in_bands(power: Tensor) -> Tensor:
    """(..., frames, bins) -> (..., frames, bands)."""
    return pad(power, (0, -power.shape[-1] % _BAND_BINS)).unflatten(-1, (-1, _BAND_BINS)).sum(-1)


def unwanted_power(power: Tensor, speaks: Tensor, alone: Tensor) -> Tensor:
    """What the others and the noise add to the `power` at each speaker's microphone, (speakers, frames, bins).

    `speaks` and `alone` are (speakers, frames).
    """
    noise, bands = noise_floor(power.mT).mT, _in_bands(power) + 1e-12
    weights = (alone[..., None] + 1e-3 * speaks[..., None]) * (bands - 3 * _in_bands(noise)).clamp_min(1e-12).sqrt()
    weights = weights / (weights.sum(1, keepdim=True) + 1e-20)
    # A mean of logarithms, so that a few frames in which two speak after all do not count as bleed.
    levels = (bands - _in_bands(noise)).maximum(0.1 * bands).log()
    heard = exact_matmul(weights.permute(2, 0, 1), levels.permute(2, 1, 0))  # (bands, speakers, microphones)
    leaks = (heard - heard.diagonal(dim1=1, dim2=2)[..., None]).clamp_max(3).exp()
    leaks = (leaks * (1 - lanes.eye(len(power), power)[..., 0])).repeat_interleave(_BAND_BINS, 0)[: power.shape[-1]]
    sound = power * max_pool1d(pad(speaks, (_RINGING_FRAMES, 0)), _RINGING_FRAMES + 1, 1)[..., None]
    for lag in (1, 2, 4):
        sound = sound + _RINGING**lag * pad(sound, (0, 0, lag, -lag))
    return (1 - _RINGING) * exact_matmul(leaks.mT, sound.permute(2, 0, 1).contiguous()).permute(1, 2, 0) + noise


def kept_clean(tracks: Tensor, microphones: Tensor, activity: Tensor, alone: Tensor, sample_rate: int) -> Tensor:
    """The `tracks`, drawn toward their speakers' `microphones`, both (speakers, samples).

    `activity` and `alone`, (speakers, steps), say when each speaks, and when nobody else does.
    """
    n_fft = fft_size(_WINDOW_SECONDS, sample_rate)
    stft = Stft(n_fft, n_fft // 2, "sine")
    heard, removed = (stft.analyze(signals).mT for signals in (microphones, microphones - tracks))
    power = lanes.abs2(heard)
    speaks, is_alone = (adaptive_max_pool1d(marks, heard.shape[1]) for marks in (activity, alone))
    unwanted = unwanted_power(power, speaks, is_alone)
    spoken, bled = ((values.sum(-1) * speaks).sum(-1, keepdim=True) + 1e-20 for values in (power, unwanted))
    trust = ((10 * (spoken / bled).log10() - _CLEAN_DB[0]) / (_CLEAN_DB[1] - _CLEAN_DB[0])).clamp(0, 1)
    unwanted = _ALLOWANCE * unwanted
    removed = removed * torch.clamp_max(unwanted / (lanes.abs2(removed) + 1e-20), 1).sqrt()
    # A Wiener gain on the microphone errs in other ways than the separation does, so their mean is better than either.
    masked = heard * (unwanted / (lanes.abs2(heard - removed) + unwanted + 1e-20))
    return torch.lerp(tracks, microphones - stft.synthesize(((removed + masked) / 2).mT, tracks.shape[-1]), trust)
