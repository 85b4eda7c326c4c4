"""One pass over a whole recording, which measures all that is needed to judge its channels."""

from itertools import compress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchgiva.inputs.presence import silent_steps
from torchgiva.machine.workers import Workers
from torchgiva.recorders.clock import Read
from torchgiva.recorders.timeline import Timeline
from torchgiva.signal.level import normalize_level, peak_of
from torchgiva.signal.loudness import STEPS_PER_FRAME, frame_power, loudness_frame
from torchgiva.signal.runs import even_spans
from torchgiva.signal.stft import window_of
from torchgiva.spatial.probe import phase_only
from torchgiva.tensors.shapes import rows_of

PIECE_FRAMES = 512  # of loudness, or about half a minute
CLEAR_PEAK = 8.0  # standard deviations of a correlation between two channels: chance reaches about 6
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


def _of_piece(audio: Tensor, size: int) -> ChannelSurvey:
    audio, gain = (part[0] for part in normalize_level(audio[None], None))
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
    return even_spans(n_samples, PIECE_FRAMES * loudness_frame(sample_rate))


def used_inputs(timeline: Timeline) -> list[int]:
    """The busy ones, and any that hears their noise, which helps. Unused inputs may share a hum with each other."""
    heard = timeline.power.any(1).nonzero()[:, 0].tolist()
    if heard == timeline.busy:
        return heard
    sharing = _of_piece(rows_of(timeline.liveliest_piece(), heard), loudness_frame(timeline.sample_rate)).sharing
    hears_them = sharing[list(map(heard.index, timeline.busy))].amax(0) > CLEAR_PEAK
    return sorted({*timeline.busy, *compress(heard, hears_them)})


def survey_channels(read: Read, timeline: Timeline, used: list[int], host: Workers) -> ChannelSurvey:
    """The channels that are not `used` count as silent."""
    size, spans = loudness_frame(timeline.sample_rate), piece_spans(timeline.n_samples, timeline.sample_rate)
    pieces = host.map(lambda span: _of_piece(rows_of(read(*span), used), size), spans)
    power, clipped, is_off, products, sharing = zip(*pieces, strict=True)

    def of_all(values: Tensor) -> Tensor:
        return values.new_zeros(timeline.n_channels, values.shape[1]).index_copy_(0, torch.tensor(used), values)

    over_time = torch.cat(power, 1), torch.cat(clipped, 1), torch.from_numpy(np.concatenate(is_off, 1))
    power, clipped, is_off = map(of_all, over_time)
    pairwise = torch.stack(products).sum(0), torch.stack(sharing).amax(0)
    return ChannelSurvey(power, clipped, is_off.numpy(), *(of_all(of_all(values).T).T for values in pairwise))
