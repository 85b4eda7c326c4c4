"""Checking the tracks against the recording: what is left of the channels without them, and whether it is speech."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, avg_pool1d, max_pool1d, pad

from torchgiva.diarization.speakers import Stretch
from torchgiva.inputs.channels import Channels
from torchgiva.inputs.presence import faded
from torchgiva.signal.level import normalize_level
from torchgiva.signal.loudness import loud_frames, loudness, percentile
from torchgiva.signal.runs import runs
from torchgiva.signal.speech import speech_logits
from torchgiva.signal.stft import Stft, fft_size

_WINDOW_SECONDS, _LAGS = 0.128, (-1, 0, 1)  # of the filters from the tracks to a channel, in half windows
# `scripts/evaluate.py leftovers` shows the false alarms and the misses that the next three trade.
_LEFT = 1.5  # times the power that the tracks explain
_RINGING = 0.5  # of that power, which may still ring one frame later
_SHORTEST_FRAMES = 6  # of a stretch, or 0.4 s


class Leftover(NamedTuple):
    rest: Tensor  # (samples,)
    speech: dict[int, list[Stretch]]  # by channel, in the recording's seconds


def remainder(audio: Tensor, tracks: Tensor, sample_rate: int) -> Tensor:
    """Of (channels, samples), without whatever a short filter can make of the `tracks`, (speakers, samples)."""
    if not len(tracks):
        return audio
    n_fft = fft_size(_WINDOW_SECONDS, sample_rate)
    stft, own = Stft(n_fft, n_fft // 2, "sine"), tracks / (tracks.abs().amax(1, keepdim=True) + 1e-30)
    heard, spoken = (stft.analyze(signals).transpose(0, 1) for signals in (audio, own.to(audio)))
    spoken = torch.cat([pad(spoken, (lag, -lag)) for lag in _LAGS], 1)
    gram = spoken @ spoken.mH
    ridge = 1e-5 * gram.real.diagonal(dim1=1, dim2=2) + 1e-9
    filters = torch.linalg.solve(gram + ridge.diag_embed(), spoken @ heard.mH)
    return audio - stft.synthesize((filters.mH @ spoken).transpose(0, 1), audio.shape[1])


def _left_frames(powers: Tensor, loudest: Tensor) -> Tensor:
    """Boolean (channels, frames), from their loudness, then that of what is left, then that of what is explained.

    What bleeds into other microphones changes as a head turns, so only the loudest count.
    """
    whole, left, explained = avg_pool1d(powers, 5, 1, 2).chunk(3) if powers.shape[1] > 4 else powers.chunk(3)
    for lag in (1, 2, 4):
        explained = (
            explained.maximum(_RINGING**lag * pad(explained, (lag, -lag))) if lag < whole.shape[1] else explained
        )
    return loud_frames(whole, loudest) & (whole > 0.5 * whole.amax(0)) & (left > _LEFT * explained)


def _long_runs(marks: np.ndarray) -> list[tuple[int, int]]:
    """With their gaps of a frame or two closed."""
    closed = -max_pool1d(-max_pool1d(torch.from_numpy(marks)[None].float(), 3, 1, 1), 3, 1, 1)[0]
    return [(start, stop) for start, stop in runs(closed.numpy() > 0) if stop - start >= _SHORTEST_FRAMES]


def leftover(channels: Channels, watched: list[int], audio: Tensor, tracks: Tensor, start: int) -> Leftover:
    """Of one place, at its `watched` channels. `audio` has all channels, from sample `start`.

    The rest is that of the first channel, but for where another has speech left.
    """
    level, gain = (part[0] for part in normalize_level(audio[None, watched], None))
    left, rate, speech = remainder(level.float(), tracks, channels.sample_rate), channels.sample_rate, {}
    powers = loudness(torch.cat([level, left, level - left]), rate)
    loudest = (percentile(channels.power[watched], 0.98).amax() / gain.double().square()).to(level)
    rest = left[0]
    for channel, own, is_left in zip(watched, left, _left_frames(powers, loudest), strict=True):
        if not _long_runs(is_left.numpy()):
            continue
        chances = adaptive_avg_pool1d(speech_logits(own[None], rate).sigmoid(), len(is_left))[0]
        if found := _long_runs((is_left & (chances > 0.5)).numpy()):
            speech[channel] = [
                ((start + a * channels.frame) / rate, (start + b * channels.frame) / rate) for a, b in found
            ]
            marks = torch.zeros(1, len(is_left))
            for first, last in found:
                marks[0, max(0, first - 3) : last + 3] = 1
            rest = torch.lerp(rest, own, faded(marks, len(own))[0])
    return Leftover(rest * gain[0], speech)
