"""What each channel of a recording is: its health, its polarity, when it runs, and with which others it shares a place.

Everything after this asks here. Only a channel that holds no sound of its own is left out.
"""

from bisect import bisect_right
from functools import partial
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from torchgiva.errors import Doubt, named_channels
from torchgiva.inputs.channel_survey import CLEAR_PEAK, PIECE_FRAMES, piece_spans, survey_channels, used_inputs
from torchgiva.inputs.mixes import Mix, fitted_mix, is_mix
from torchgiva.inputs.presence import is_a_line
from torchgiva.io.shelf import Shelf, Shelved
from torchgiva.machine.workers import INLINE, Workers
from torchgiva.recorders.echo import LONGEST_ECHO, Echo, without_echo
from torchgiva.recorders.timeline import Timeline
from torchgiva.signal.channels import CLIPPED_SHARE, COPY_CORRELATION, Fault, live_channels
from torchgiva.signal.level import normalize_level
from torchgiva.signal.loudness import (
    STEPS_PER_FRAME,
    gap_range,
    levels,
    liveliness,
    loudness,
    loudness_frame,
    prominence,
)
from torchgiva.spatial.polarity import closeness, polarity

_ALIKE = 3.5  # standard deviations of a correlation between the changes of two levels, which faint bleed still follows
_TWIN_CORRELATION = 0.998  # squared, of the two sides of a stereo track that a codec has made unequal
_LEAST_SHARED_FRAMES = 48
_PROMINENT_DB = 10.0


class Channels:
    """`places` are the groups of channels that share sound, such as a room's microphones, or a caller's line.

    With `is_array`, the channels are known to be microphones in one place.
    """

    def __init__(self, timeline: Timeline, is_array: bool = False, host: Workers = INLINE) -> None:
        self.timeline, self.sample_rate, self.n_samples = timeline, timeline.sample_rate, timeline.n_samples
        self.frame, self._is_array = loudness_frame(self.sample_rate), is_array
        self._pieces, self._shelf, self._mended = piece_spans(self.n_samples, self.sample_rate), Shelf(), list[int]()
        self._shelved: list[Shelved] = []
        self.signs = torch.ones(timeline.n_channels, 1, dtype=torch.float32)
        used = used_inputs(timeline)
        self._used = used or [0]
        self._survey = survey_channels(self.read, timeline, self._used, host)
        self.faults = sorted(self._unused(used) + self._copies(used), key=lambda fault: fault.channel)
        self.kept = sorted(set(range(timeline.n_channels)) - {fault.channel for fault in self.faults})
        if not is_array:
            self._mend(host)
        self.places = self._places()
        self._closeness = {}
        for place in self.places:
            audio = normalize_level(self.read(*self._loudest_piece(place))[None, place], None)[0].float()
            self.signs[place] = polarity(audio, self.sample_rate)[0]
            self._closeness[place[0]] = closeness(audio[0] * self.signs[place], self.sample_rate)

    @property
    def power(self) -> Tensor:
        """The loudness, (channels, frames)."""
        return self._survey.power

    @property
    def are_copies(self) -> bool:
        """Whether there are several channels, and all hold one and the same sound."""
        return len(self.kept) == 1 and {fault.kind for fault in self.faults} == {"copy"}

    def _share_sound(self) -> Tensor:
        """Boolean (channels, channels)."""
        changes = levels(self.power).diff().clamp(-3, 3)
        changes = torch.nn.functional.normalize(changes - changes.mean(1, keepdim=True))
        return (self._survey.sharing > CLEAR_PEAK) | (changes @ changes.T * changes.shape[1] ** 0.5 > _ALIKE)

    def _unused(self, used: list[int]) -> list[Fault]:
        mean = self.timeline.power.mean(1)
        is_live = live_channels(mean[None])[0]
        return [Fault("far" if is_live[k] else "dead", k) for k in range(len(mean)) if k not in used]

    def _copies(self, used: list[int]) -> list[Fault]:
        products, faults = self._survey.products, list[Fault]()
        likeness = products.square() / (products.diagonal() * products.diagonal()[:, None])
        is_copy, is_twin = likeness > COPY_CORRELATION, likeness > _TWIN_CORRELATION
        if not (self._is_array or is_twin.all()):
            is_copy |= is_twin.triu(-1)
        for channel in used:
            if originals := [k for k in range(channel) if is_copy[channel, k] and k not in [f.channel for f in faults]]:
                faults.append(Fault("copy", channel, originals[0]))
        return faults

    def _loudest_piece(self, channels: list[int]) -> tuple[int, int]:
        """In which the most of these channels hold the most sound."""
        shares = liveliness(self.power[channels]).split(PIECE_FRAMES)
        return self._pieces[int(np.argmax([float(piece.sum()) for piece in shares[: len(self._pieces)]]))]

    def _mixes(self) -> list[Mix]:
        """Those that hold somebody besides the other channels. One that holds nothing else is left out."""
        mixes = list[Mix]()
        for channel in list(self.kept):
            others = [other for other in self.kept if other not in [channel, *(mix.channel for mix in mixes)]]
            mix = fitted_mix(self._survey.products, channel, others)
            parts = mix.gains.nonzero()[:, 0].tolist()
            if not parts:
                continue
            if mix.has_nothing_else and len(parts) > 1 and self._differ(parts):
                self.kept.remove(channel)
            elif self._differ([channel, *parts]):
                audio = normalize_level(self.read(*self._loudest_piece([channel, *parts]))[None], None)[0][0]
                known = mix.gains.to(audio) @ audio
                power = loudness(torch.stack([audio[channel], known, audio[channel] - known]), self.sample_rate)
                mixes += [mix] if is_mix(*power) else []
        return mixes

    def _differ(self, channels: list[int]) -> bool:
        """Whether which of them is the louder depends much on who speaks."""
        return gap_range(levels(self.power[channels])) > 2 * _PROMINENT_DB

    def _mend(self, host: Workers) -> None:
        """Take echoes out, and a mix's other channels. What is left is the sound that only that channel has."""
        echoes = [echo for echo in self.timeline.echoes if {echo.source, echo.target} <= set(self.kept)]
        mixes = self._mixes()
        if mended := sorted({echo.target for echo in echoes} | {mix.channel for mix in mixes}):
            pieces = host.map(partial(self._mended_piece, echoes, mixes), self._pieces)
            self._shelved, self._mended = [self._shelf.put(piece[mended]) for piece in pieces], mended
            self._survey = survey_channels(self.read, self.timeline, self._used, host)

    def _mended_piece(self, echoes: list[Echo], mixes: list[Mix], span: tuple[int, int]) -> Tensor:
        margin = round(2 * LONGEST_ECHO * self.sample_rate)
        audio = self.timeline.read(span[0] - margin, span[1] + margin, self._used).clone()
        for channel, gains, _ in mixes:
            audio[channel] -= gains.to(audio) @ audio
        heard = {echo.target: audio[echo.target].clone() for echo in echoes}
        # Where both ends have an echo, the first round takes each out with a source that still has its own.
        for target in list(heard) * (1 + any(echo.source in heard for echo in echoes)):
            audio[target] = heard[target]
            for source, _, lag in (echo for echo in echoes if echo.target == target):
                audio[target] = without_echo(audio[target], audio[source], lag, self.sample_rate)
        return audio[:, margin:-margin]

    def _places(self) -> list[list[int]]:
        if self._is_array or len(self.kept) < 2:
            return [self.kept or [0]]
        power = self.power[self.kept]
        is_shared = self._share_sound()[self.kept][:, self.kept]
        # Channels that hardly run at the same time, as when one recorder takes over, cannot show whether they share.
        has_begun = ((power > 0).cumsum(1) > 0) & ((power > 0).flip(1).cumsum(1) > 0).flip(1)
        is_unknown = has_begun.double() @ has_begun.double().T < _LEAST_SHARED_FRAMES
        is_shared |= is_unknown | torch.eye(len(power), dtype=torch.bool)
        for _ in range(len(power).bit_length()):
            is_shared = is_shared.double() @ is_shared.double() > 0
        return sorted(map(list, {tuple(np.array(self.kept)[row.numpy()].tolist()) for row in is_shared}))

    def closeness(self, place: list[int]) -> float:
        """From 0 for microphones that stand apart, to 1 for those of a small array."""
        return self._closeness[place[0]]

    def read(self, start: int, stop: int) -> Tensor:
        """(all channels, samples), mended, and with inverted ones turned by their `signs`. Unused ones may be zeros."""
        audio = self.timeline.read(start, stop, self._used)
        if self._mended:
            first, last = (bisect_right(self._pieces, at, key=lambda span: span[0]) for at in (start, stop - 1))
            whole = torch.cat([self._shelf.get(entry) for entry in self._shelved[first - 1 : last]], 1)
            own = whole[:, start - self._pieces[first - 1][0] :][:, : stop - start]
            audio = audio.index_copy(0, torch.tensor(self._mended), own)
        return audio * self.signs if self.signs.min() < 0 else audio

    def frames(self, start: int, stop: int) -> slice:
        """Of `power`, for a span of samples."""
        return slice(start // self.frame, max(start // self.frame + 1, stop // self.frame))

    def is_off(self, channels: list[int], start: int, stop: int, alone: Tensor | None = None) -> np.ndarray:
        """(channels, steps): where a recorder has stopped, or is muted.

        With `alone`, (speakers, any steps), a channel that is only silent while its person listens counts as running.
        """
        step = self.frame // STEPS_PER_FRAME
        is_off = self._survey.is_off[channels, start // step : max(start // step + 1, stop // step)]
        if alone is not None and is_off.any():
            is_off[is_a_line(self.power[channels, self.frames(start, stop)], is_off, alone)] = False
        return is_off

    def clipped(self, channels: list[int], start: int, stop: int) -> list[int]:
        shares = self._survey.clipped[channels, self.frames(start, stop)].mean(1).tolist()
        return [channel for channel, share in zip(channels, shares, strict=True) if share > CLIPPED_SHARE]

    def prominent(self, place: list[int]) -> list[int]:
        """The channels that at times hear something far better than the rest do, the most prominent first."""
        decibels = dict(zip(place, prominence(self.power[place]).tolist(), strict=True))
        return sorted((channel for channel in place if decibels[channel] > _PROMINENT_DB), key=lambda c: -decibels[c])

    def warn(self) -> None:
        """About the faults. The two sides of a stereo file may well be the same."""
        faults = [f for f in self.faults if self._is_array or f.kind != "copy" or f.original != f.channel - 1]
        for _, group in groupby(sorted(faults), lambda fault: fault if fault.kind == "copy" else fault.kind):
            first, *others = group
            if others:
                listed = named_channels([fault.channel for fault in (first, *others)])
                Doubt.of(first.kind, *listed, f" are {first.state}, and were left out").warn()
            else:
                first.doubt(", and was left out").warn()
