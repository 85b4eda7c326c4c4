"""Following one channel against another through a recording, in constant memory."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchgiva.recorders.clock import Read, padded
from torchgiva.recorders.windows import ALIKE, CLEAR_PEAK, SAME_PLACE, Analysis, Window

LONGEST_OFFSET = 62.0  # seconds
_NEAR_SEARCH, _SEARCHED_SECONDS = 5.0, 8.0
_SEARCH_PEAK = 9.0  # standard deviations: among a million lags, chance reaches about 6
_HELD = 6  # clear windows, from which the lag is believed
_REMEMBERED = 48  # windows that a new one is compared with
_LONGEST_REWIND = 72  # windows
_QUIET = 0.05  # of the power of the windows that were clear: in a pause, nothing is expected
_BUFFER_SECONDS = 20


class Channel:
    """Any span of one channel. Beyond the recording it is zero."""

    def __init__(self, read: Read, n_samples: int, number: int, sample_rate: int) -> None:
        self.read, self.n_samples, self.number, self.size = read, n_samples, number, _BUFFER_SECONDS * sample_rate
        self._start, self._buffer = 0, torch.zeros(0)

    def __call__(self, start: int, stop: int) -> Tensor:
        if start < self._start or stop > self._start + len(self._buffer):
            ends = range(start, max(stop, start + 1), self.size)
            pieces = [padded(self.read, self.n_samples, at, at + self.size)[self.number].clone() for at in ends]
            self._start, self._buffer = start, torch.cat(pieces).float().cpu()
        return self._buffer[start - self._start : stop - self._start]


@dataclass
class Evidence:
    """Times and lags are in samples."""

    times: list[float] = field(default_factory=list)  # the middles of the clear windows
    lags: list[float] = field(default_factory=list)  # there, with the sound's own travel
    balances: list[float] = field(default_factory=list)  # there, the dB by which the second channel is the louder
    missed: set[int] = field(default_factory=set)  # the starts of the loud windows that were not clear
    pairs: list[np.ndarray] = field(default_factory=list)  # rows: earlier time, later time, change of lag, same place
    sound: dict[int, tuple[float, float]] = field(default_factory=dict)  # by start: the power, and its `shared` part


def _search(first: Channel, second: Channel, start: int, lag: int, reach: float, rate: int) -> int | None:
    """The lag within `reach` seconds of `lag` at which a few seconds of the two fit, if any does clearly."""
    length, margin = round(_SEARCHED_SECONDS * rate), round(reach * rate)
    begin, end = max(start + lag - margin, -length), min(start + lag + margin, second.n_samples) + length
    if end - begin < length + rate:
        return None
    size = 1 << (end - begin - 1).bit_length()
    n_bins = int(size * min(0.5, 3000 / rate))
    own, other = (torch.fft.rfft(part, size)[:n_bins] for part in (first(start, start + length), second(begin, end)))
    cross = other * own.conj()
    width = size // 512 + 1  # whitened by the smoothed size, so that bins without speech do not drown the rest
    whitened = cross / (
        avg_pool1d(cross.abs()[None], width, width, ceil_mode=True)[0].repeat_interleave(width)[:n_bins] + 1e-30
    )
    correlation = torch.fft.irfft(whitened, size)[: end - begin - length]
    blocks = correlation[: len(correlation) // (rate // 2) * (rate // 2)].view(-1, rate // 2)
    (heights, places), spread = blocks.abs().max(1), blocks.square().mean(1).sqrt()
    heights = heights * (heights > _SEARCH_PEAK * (spread + 0.1 * spread.mean()))
    if not heights.max() > 0:
        return None
    lags = torch.arange(len(blocks)) * (rate // 2) + places + begin - start
    rivals = lags[heights > 0.8 * heights.max()]  # sound that repeats itself fits in several places
    return int(rivals[(rivals - lag).abs().argmin()])


def _is_time_to_search(n_misses: int) -> bool:
    return n_misses == 2 or n_misses % (6 if n_misses <= _LONGEST_REWIND else 64) == 0


def _compared(
    how: Analysis, recent: deque[tuple[float, int, Window]], time: float, lag: int, now: Window
) -> np.ndarray:
    times, lags, windows = zip(*recent, strict=True)
    change, likeness, _ = how.peak(now.coherence * torch.stack([window.coherence for window in windows]).conj())
    is_same = torch.stack([window.colour for window in windows]) @ now.colour > SAME_PLACE
    rows = np.stack([times, np.full(len(times), time), change.numpy() + (lag - np.array(lags)), is_same.numpy()], 1)
    return rows[(likeness > ALIKE).numpy()]


def follow(first: Channel, second: Channel, how: Analysis, drift: float = 0.0, most: int | None = None) -> Evidence:
    """Go through the recording, or until `most` windows were clear. A lost channel is searched for again."""
    found, recent = Evidence(), deque[tuple[float, int, Window]](maxlen=_REMEMBERED)
    start = lag = n_misses = unsettled = searched = 0
    usual = 0.0
    while start + how.length <= first.n_samples and len(found.times) != most:
        pair = torch.stack([first(start, start + how.length), second(start + lag, start + lag + how.length)])
        spectra = how.spectra(pair / (pair.abs().amax(1, keepdim=True) + 1e-30))
        now, power = how.window(spectra[0], spectra[1], drift), float(pair[0].double().diff().square().mean())
        found.missed.discard(start)
        found.sound[start] = power * float(now.power > 0), power * float(now.shared)
        is_held = len(found.times) >= _HELD
        is_loud = power > _QUIET * usual * is_held
        if now.clarity <= CLEAR_PEAK and is_loud and now.power > 0:
            found.missed.add(start)
        if now.clarity > CLEAR_PEAK:
            time = start + how.length / 2
            found.times.append(time)
            found.lags.append(lag + float(now.lag))
            found.balances.append(10 * float((pair[1].double().diff().square().mean() / power).log10()))
            found.pairs += [_compared(how, recent, time, lag, now)] if recent else []
            recent.append((time, lag, now))
            lag += round(float(now.lag)) if abs(now.lag) > how.n_fft / 16 else 0
            usual += (power - usual) / min(len(found.times), 30)
            n_misses, unsettled = 0, start + how.step
        elif is_loud and start >= searched and (now.power > 0 or not is_held):
            n_misses += 1
            if _is_time_to_search(n_misses):
                reach = _NEAR_SEARCH if is_held and n_misses < 12 else LONGEST_OFFSET
                better = _search(first, second, start - how.step, lag, reach, how.sample_rate)
                if better is not None and abs(better - lag) > how.n_fft / 16:
                    lag, searched = better, start + how.step
                    if not is_held:  # what seemed clear was chance
                        found, unsettled = Evidence(), 0
                        recent.clear()
                    start = max(unsettled, start - _LONGEST_REWIND * how.step)
                    continue
        start += how.step
    return found
