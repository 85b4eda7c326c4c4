"""Echoes on a call: one channel's sound comes back in another, a moment later.

Two recorders that started apart also hold one sound at two times. But then all of their sound has that lag, while a
channel with an echo has a talker of its own, of whom the other knows nothing.
"""

import math
from itertools import chain, combinations
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torchgiva.machine.workers import Workers
from torchgiva.matrices import lanes
from torchgiva.recorders.clock import Read
from torchgiva.recorders.fitting import LONGEST_TRAVEL
from torchgiva.signal.level import peak_of
from torchgiva.signal.loudness import gap_range, levels, loud_frames, loudness, loudness_frame
from torchgiva.signal.stft import Stft, fft_size

LONGEST_ECHO = 1.0  # seconds
_EXCERPT_SECONDS, _EXCERPTS, _MOST_CHANNELS = 40, 3, 8
_BAND = (200.0, 3400.0)  # Hz
_CLEAR_PEAK = 12.0  # standard deviations of a correlation: chance reaches about 7 in speech
_OWN_SOUND, _OWN_SHARE = 16.0, 0.15  # times the power that an echo would have, and in what share of the loud frames
_WINDOW_SECONDS, _TAPS, _EARLY_TAPS = 0.064, 20, 3  # of the canceller, whose taps are a quarter of a window apart


class Echo(NamedTuple):
    source: int
    target: int
    lag: int  # samples


def _correlation(source: Tensor, target: Tensor, sample_rate: int) -> Tensor:
    """In standard deviations, at the lags from −`LONGEST_ECHO` to as much after."""
    reach = round(LONGEST_ECHO * sample_rate)
    size = 1 << (len(source) + reach).bit_length()
    low, high = (round(min(edge / sample_rate, 0.5) * size) for edge in _BAND)
    cross, width = (torch.fft.rfft(target, size) * torch.fft.rfft(source, size).conj())[low:high], size // 1024 + 1
    usual = avg_pool1d(cross.abs()[None], width, width, ceil_mode=True)[0].repeat_interleave(width)[: len(cross)]
    values = torch.fft.irfft(pad(cross / (usual + 1e-30), (low, 0)), size).roll(reach)[: 2 * reach + 1].abs()
    return values / (values.square().mean().sqrt() + 1e-30)


def _own_frames(source: Tensor, target: Tensor, lag: int) -> Tensor | None:
    """The frames in which the target sounds alone, far above an echo of the source. Both are powers, by frame."""
    late = max_pool1d(pad(source, (lag + 3, 1 - lag))[None], 5, 1)[0]
    is_loud, is_echo = loud_frames(torch.stack([target, late]))
    if not (is_loud.any() and is_echo.any()):
        return None
    is_own = is_loud & (target > _OWN_SOUND * (target / late)[is_echo].quantile(0.3) * late)
    # The source is seldom silent if it holds an echo of the target too.
    return next((own for own in (is_own & ~is_echo, is_own) if own.sum() > _OWN_SHARE * is_loud.sum()), None)


def _are_level(power: Tensor) -> bool:
    """Whether two channels' loudness, (2, frames), rises and falls together, as in any array."""
    return gap_range(levels(power)[:, loud_frames(power).any(0)]) < 10 * math.log10(_OWN_SOUND)


def _echoes_in(excerpt: Tensor, sample_rate: int) -> list[Echo]:
    power, size, found = loudness(excerpt, sample_rate), loudness_frame(sample_rate), []
    reach, near = round(LONGEST_ECHO * sample_rate), round(LONGEST_TRAVEL * sample_rate)
    for pair in combinations(range(len(power)), 2):
        if _are_level(power[list(pair)]):
            continue
        both_ways = _correlation(excerpt[pair[0]], excerpt[pair[1]], sample_rate)
        for (source, target), values in ((pair, both_ways), (pair[::-1], both_ways.flip(0))):
            lag = int(values[reach - near :].argmax()) - near
            if lag <= near or values[reach + lag] < _CLEAR_PEAK:
                continue
            if (is_own := _own_frames(power[source], power[target], lag // size)) is not None:
                own = excerpt[target, : len(is_own) * size] * is_own.repeat_interleave(size)
                there = _correlation(excerpt[source, : len(own)], own, sample_rate)[reach + lag - near :][: 2 * near]
                found += (
                    [Echo(source, target, lag)]
                    if there.max() < min(_CLEAR_PEAK, float(values[reach + lag]) / 2)
                    else []
                )
    return found


def find_echoes(read: Read, channels: list[int], n_samples: int, sample_rate: int, host: Workers) -> list[Echo]:
    """Among the first few of these channels, from a few excerpts."""
    length, found = min(n_samples, _EXCERPT_SECONDS * sample_rate), dict[tuple[int, int], Echo]()
    count = min(_EXCERPTS, n_samples // length) if length > 4 * LONGEST_ECHO * sample_rate and channels[1:] else 0

    def in_excerpt(number: int) -> list[Echo]:
        start = (n_samples - length) * (2 * number + 1) // (2 * count)
        excerpt = read(start, start + length)[channels[:_MOST_CHANNELS]]
        return _echoes_in(excerpt.div_(peak_of(excerpt) + 1e-30).float(), sample_rate)

    for echo in chain.from_iterable(host.map(in_excerpt, range(count))):
        pair = channels[echo.source], channels[echo.target]
        found.setdefault(pair, Echo(*pair, echo.lag))
    return list(found.values())


def without_echo(target: Tensor, source: Tensor, lag: int, sample_rate: int) -> Tensor:
    """Both are (samples,). The echo is predicted in each bin by least squares, in which double talk counts little."""
    n_fft = fft_size(_WINDOW_SECONDS, sample_rate)
    stft, scales = Stft(n_fft, n_fft // 4), [float(signal.abs().max()) + 1e-30 for signal in (target, source)]
    heard, played = stft.analyze(torch.stack([target / scales[0], pad(source, (lag, -lag)) / scales[1]]).float())
    past = pad(played, (_TAPS - _EARLY_TAPS - 1, _EARLY_TAPS)).unfold(-1, heard.shape[-1], 1)  # (bins, taps, frames)
    echoes = []
    for own, taps in zip(heard[:, None].split(32), past.split(32), strict=True):
        taps, left = taps.contiguous(), own
        for _ in range(3):
            power = avg_pool1d(lanes.abs2(left), 5, 1, 2)
            weighted = taps / (power + 1e-3 * lanes.abs2(own).mean(-1, keepdim=True) + 1e-12)
            gram = weighted @ taps.mH
            ridge = 1e-4 * gram.real.diagonal(dim1=1, dim2=2).mean(1)[:, None, None] + 1
            left = own - torch.linalg.solve(gram + ridge * torch.eye(_TAPS), weighted @ own.mH).mH @ taps
        echoes.append((own - left)[:, 0])
    return target - scales[0] * stft.synthesize(torch.cat(echoes), len(target))
