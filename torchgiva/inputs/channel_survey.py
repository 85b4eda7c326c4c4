"""One pass over a whole recording, which measures all that is needed to judge its channels."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchgiva.inputs.presence import silent_steps
from torchgiva.machine.workers import Workers
from torchgiva.recorders.clock import Read
from torchgiva.signal.level import normalize_level, peak_of
from torchgiva.signal.loudness import STEPS_PER_FRAME, frame_power, loudness_frame
from torchgiva.signal.stft import window_of
from torchgiva.spatial.probe import phase_only

PIECE_FRAMES = 512  # of loudness, or about half a minute
_STRIDE = 4  # of the samples that are compared
_COMPARED_FRAMES, _BAND_BINS = 96, (12, 256)  # 200 Hz to 4 kHz, at any rate


class ChannelSurvey(NamedTuple):
    """Frames are those of `loudness`, and each has `STEPS_PER_FRAME` steps. Powers are at the recording's own level."""

    power: Tensor  # (channels, frames), float64
    clipped: Tensor  # (channels, frames): the share of the samples that are at the rail
    is_off: np.ndarray  # (channels, steps)
    products: Tensor  # (channels, channels): the sums of products of the samples' differences
    sharing: Tensor  # (channels, channels): the clearest peak of GCC-PHAT in any piece, in standard deviations


def _sharing(audio: Tensor, power: Tensor, size: int) -> Tensor:
    loud = (power / (power.mean(1, keepdim=True) + 1e-30)).sqrt().sum(0).topk(min(_COMPARED_FRAMES, power.shape[1]))
    frames = audio.unfold(1, size, size)[:, loud.indices] * window_of(audio, "hann", size)
    phases = phase_only(torch.fft.rfft(frames)[..., slice(*_BAND_BINS)]).permute(2, 0, 1).contiguous()
    values = torch.fft.irfft(pad((phases @ phases.mH).permute(1, 2, 0), (_BAND_BINS[0], 0)), 4 * _BAND_BINS[1]).abs()
    return values.amax(-1) / (1.48 * values.median(-1).values + 1e-6 * values.amax(-1) + 1e-30)


def _of_piece(read: Read, size: int, span: tuple[int, int]) -> ChannelSurvey:
    audio, gain = (part[0] for part in normalize_level(read(*span)[None], None))
    audio = audio.float()
    if missing := -audio.shape[1] % size:
        audio = torch.cat([audio, audio[:, -1:].expand(-1, missing)], 1)
    steps, scale = frame_power(audio, size // STEPS_PER_FRAME), gain.double().square()
    before, after = audio[:, ::_STRIDE], audio[:, 1::_STRIDE]
    rail = peak_of(audio) * 0.9998  # 16 bits have two rails
    is_clipped, changes = (before + after).abs_() > 2 * rail, after - before
    clipped = is_clipped.unflatten(1, (-1, size // _STRIDE)).sum(-1) * (_STRIDE / size)
    power = avg_pool1d(steps, STEPS_PER_FRAME)
    products = (changes @ changes.T).double() * scale
    return ChannelSurvey(
        power * scale, clipped * (power > 0), silent_steps(steps), products, _sharing(audio, power, size)
    )


def piece_spans(n_samples: int, sample_rate: int) -> list[tuple[int, int]]:
    """Of equal length, but for a last one that takes in a short remainder."""
    length = PIECE_FRAMES * loudness_frame(sample_rate)
    starts = range(0, max(1, n_samples - length // 2), length)
    return list(zip(starts, [*starts[1:], n_samples], strict=True))


def survey_channels(read: Read, n_samples: int, sample_rate: int, host: Workers) -> ChannelSurvey:
    pieces = host.map(partial(_of_piece, read, loudness_frame(sample_rate)), piece_spans(n_samples, sample_rate))
    power, clipped, is_off, products, sharing = zip(*pieces, strict=True)
    over_time = torch.cat(power, 1), torch.cat(clipped, 1), np.concatenate(is_off, 1)
    return ChannelSurvey(*over_time, torch.stack(products).sum(0), torch.stack(sharing).amax(0))
