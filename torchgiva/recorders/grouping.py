"""Which channels of a recording share a clock."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgiva.errors import Doubt, named_channels
from torchgiva.machine.workers import INLINE, Workers
from torchgiva.recorders.clock import Clock, Read
from torchgiva.recorders.fitting import LONGEST_TRAVEL, measure_clock
from torchgiva.recorders.tracking import Channel
from torchgiva.recorders.windows import ALIKE, CLEAR_PEAK, SAME_PLACE, Analysis, Window

_GROUP_WINDOWS, _SHARED_WINDOWS = 48, 12  # that the quick look compares at a time, and keeps for the next time
_SKIPPED_WINDOWS = 3  # of which a recording over a minute shows one to the quick look
_SHORTEST = 4  # windows: less cannot be judged
_SLIPPED = 0.75  # of the likeness at the best delay, below which the likeness at no delay is suspect
_MOST_TRIED = 3  # as the first recorder: the very first channels may be broken


@dataclass(frozen=True)
class Recorder:
    channels: tuple[int, ...]
    clock: Clock | None  # None if it shares no sound with the first

    def summary(self, sample_rate: int, numbers: list[int] | None = None) -> dict[str, Any]:
        """`numbers` are what the user calls the channels. A positive offset is a later start than the first's."""
        known: dict[str, Any] = {"channels": [numbers[channel] if numbers else channel for channel in self.channels]}
        if self.clock is None:
            return known | {"is_used": False}
        return known | {
            "is_used": True,
            "offset": round(-float(self.clock.shift(np.array(0.0))) / sample_rate, 4),
            "drift_ppm": round(self.clock.drift * 1e6, 2),
            "dropped": [{"at": round(at / sample_rate, 2), "samples": round(-size)} for at, size in self.clock.jumps],
        }

    def doubt(self, sample_rate: int, ending: str) -> Doubt:
        found = self.summary(sample_rate)
        losses = [
            f"{'it' if lost['samples'] > 0 else 'the first'} lost {abs(lost['samples'])} samples at {lost['at']:g} s"
            for lost in found["dropped"]
        ]
        facts = [
            f"it starts {abs(found['offset']):.3f} s {'after' if found['offset'] > 0 else 'before'} the first",
            f"its clock is {abs(found['drift_ppm']):.1f} ppm {'slow' if found['drift_ppm'] < 0 else 'fast'}",
            *losses[:3],
            *[f"and {len(losses) - 3} more such losses"] * (len(losses) > 3),
        ]
        state = f" is out of step: {', '.join(facts)}{ending}"
        return Doubt.of("out of step", "the recorder of ", *named_channels(self.channels), state)


def _window_groups(read: Read, n_samples: int, how: Analysis, channels: list[int], host: Workers) -> Iterator[Window]:
    """Of the later `channels` against the first, as (channels, windows, ...). Neighbours share some windows."""
    stride = how.step * (1 if n_samples < 64 * how.step else _SKIPPED_WINDOWS)
    starts, shared = range(0, n_samples - how.length + 1, stride), None

    def compare(starts: range) -> Window:
        samples = torch.stack([read(start, start + how.length)[channels] for start in starts], 1).float()
        spectra = how.spectra(samples / (samples.abs().amax((0, 2), keepdim=True) + 1e-30))
        found = how.window(spectra[:1], spectra[1:])
        return found._replace(power=(found.power > 0) * samples[0].diff().std(-1))

    found = host.map(compare, (starts[at : at + _SHARED_WINDOWS] for at in range(0, len(starts), _SHARED_WINDOWS)))
    while group := list(islice(found, _GROUP_WINDOWS // _SHARED_WINDOWS + (shared is None))):
        yield Window(*(torch.cat(parts, 1) for parts in zip(*filter(None, [shared, *group]), strict=True)))
        shared = group[-1]


def _has_slipped(how: Analysis, own: Window, is_clear: Tensor) -> bool:
    """Whether one channel's delay changed between windows in which the same place speaks."""
    coherence, colour = own.coherence[is_clear], own.colour[is_clear]
    is_same = (colour @ colour.T > SAME_PLACE).triu(1)
    if is_same.sum() < len(colour):  # a room without reflections gives no colour, and neighbours have to do
        is_same = torch.ones_like(is_same).triu(1).tril(2)
    likeness = (coherence @ coherence.mH).real
    first, second = (is_same & (likeness < _SLIPPED)).nonzero().T
    if len(first) < 3:
        return False
    best = how.peak(coherence[first] * coherence[second].conj())[1]
    n_slipped = int(((best > ALIKE) & (likeness[first, second] < _SLIPPED * best)).sum())
    return n_slipped >= max(3, 0.03 * int(is_same.sum()))


def _plainly_in_step(read: Read, n_samples: int, how: Analysis, channels: list[int], host: Workers) -> list[int]:
    """The first of `channels`, and those that a quick look finds in step with it."""
    n_clear, is_doubtful = np.zeros(len(channels) - 1, int), np.zeros(len(channels) - 1, bool)
    for group in _window_groups(read, n_samples, how, channels, host) if channels[1:] else ():
        for index, channel in enumerate(Window(*parts) for parts in zip(*group, strict=True)):
            is_clear = (channel.clarity > CLEAR_PEAK) & (channel.lag.abs() < LONGEST_TRAVEL * how.sample_rate)
            is_missed = ~is_clear[channel.power > 0.5 * channel.power.quantile(0.8)]
            n_clear[index] += int(is_clear.sum())
            is_doubtful[index] = (
                is_doubtful[index] or (is_missed[1:] & is_missed[:-1]).any() or _has_slipped(how, channel, is_clear)
            )
    return [channels[0], *np.array(channels[1:], int)[(n_clear > 1) & ~is_doubtful].tolist()]


def _is_still(clock: Clock, how: Analysis, n_samples: int) -> bool:
    """A talker who sways moves the delays by as much as a sample."""
    shifts = clock.shift(np.linspace(0, n_samples, 100))
    return not clock.jumps and bool(np.ptp(shifts) < how.unit and abs(shifts[0]) < LONGEST_TRAVEL * how.sample_rate)


@torch.no_grad()
def find_recorders(
    read: Read, channels: list[int], n_samples: int, sample_rate: int, host: Workers = INLINE
) -> list[Recorder]:
    """Those that are out of step with the first, which is that of the first channel that hears what another does."""
    how, rest, groups = Analysis(sample_rate), list(channels), list[list[int]]()
    if n_samples < _SHORTEST * how.length:
        return []
    while rest:
        groups.append(_plainly_in_step(read, n_samples, how, rest, host))
        rest = [channel for channel in rest if channel not in groups[-1]]
    channel = partial(Channel, read, n_samples, sample_rate=sample_rate)
    for first in groups[:_MOST_TRIED]:
        others = [group for group in groups if group is not first]
        found = [Recorder(tuple(group), measure_clock(channel(first[0]), channel(group[0]), how)) for group in others]
        if len(first) > 1 or any(recorder.clock for recorder in found):
            moved = [recorder for recorder in found if recorder.clock and not _is_still(recorder.clock, how, n_samples)]
            return _joined(moved, how, n_samples)
    return []


def _joined(recorders: list[Recorder], how: Analysis, n_samples: int) -> list[Recorder]:
    """Channels that turn out to have one clock are one recorder."""
    times, joined = np.linspace(0, n_samples, 100), list[Recorder]()
    for recorder in recorders:
        for index, known in enumerate(joined):
            if recorder.clock and known.clock:
                gaps = recorder.clock.shift(times) - known.clock.shift(times)
                middle = np.median(gaps)
                if abs(middle) < LONGEST_TRAVEL * how.sample_rate and np.quantile(abs(gaps - middle), 0.9) < how.unit:
                    joined[index] = Recorder(tuple(sorted(known.channels + recorder.channels)), known.clock)
                    break
        else:
            joined.append(recorder)
    return joined
