"""A recording's one time line: all of its recorders in step, and where its time begins and ends."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgiva.errors import warn
from torchgiva.io.recording import Recording
from torchgiva.machine.workers import INLINE, Workers
from torchgiva.recorders.clock import Read, padded, read_in_step
from torchgiva.recorders.echo import LONGEST_ECHO, Echo, find_echoes
from torchgiva.recorders.grouping import Recorder, find_recorders
from torchgiva.signal.level import peak_of
from torchgiva.signal.loudness import idle_channels, liveliness, loudness
from torchgiva.signal.runs import even_spans

_NEGLIGIBLE_SECONDS, _PIECE_SECONDS = 0.5, 8
_MIX_CORRELATION = 0.998  # canonical, which microphones of two recorders do not reach


class Sound(NamedTuple):
    """A recording on the host, as it was stored."""

    read: Callable[[int, int, Sequence[int] | None], Tensor]  # a `Read` of all rows, where only the listed ones count
    lengths: Sequence[int]  # of each channel, in samples
    sample_rate: int
    is_excerpt: bool = False  # then its ends were chosen, and stay where they are

    @property
    def samples_per_second(self) -> int:
        return len(self.lengths) * self.sample_rate

    def reader(self, wanted: Sequence[int] | None) -> Read:
        """The rows that are not `wanted` may be zeros, which spares decoding them."""
        return lambda start, stop: self.read(start, stop, wanted)

    @classmethod
    def of(cls, signal: Tensor, sample_rate: int) -> "Sound":
        """Of (channels, samples) in memory."""
        held = signal.cpu().contiguous()  # a file's samples, transposed, would slow every pass over a channel
        return cls(lambda start, stop, _: held[:, start:stop], [held.shape[1]] * len(held), sample_rate)

    @classmethod
    def of_files(cls, recording: Recording) -> "Sound":
        return cls(recording.read, recording.channel_lengths(), recording.sample_rate, bool(recording.first))


def _crosses(echo: Echo, recorder: Recorder) -> bool:
    return (echo.source in recorder.channels) != (echo.target in recorder.channels)


class Timeline:
    """Where all recorders are in step, the sound is read as it is.

    `span` is what the time line covers, in the samples of the first channel's recorder. `read` counts from its start.
    The `busy` channels are those that have any sound to compare.
    """

    def __init__(self, sound: Sound, host: Workers = INLINE, aligns: bool = True) -> None:
        self._sound, self.sample_rate = sound, sound.sample_rate
        self.n_channels, self.span = len(sound.lengths), (0, max(sound.lengths))
        self._pieces = even_spans(self.n_samples, _PIECE_SECONDS * self.sample_rate)
        powers = list(host.map(self._loudness, self._pieces))
        self._piece_frames = [power.shape[1] for power in powers]
        self.power = torch.cat(powers, 1)  # the loudness as it was stored, (channels, frames)
        self.busy = sorted(set(range(self.n_channels)) - set(idle_channels(self.power)))
        busy, read = self.busy if aligns else [], sound.reader(self.busy)
        echoes = find_echoes(read, busy, self.n_samples, self.sample_rate, host)
        self.recorders = [
            recorder
            for recorder in find_recorders(read, busy, self.n_samples, self.sample_rate, host)
            if not any(self._explains(echo, recorder) for echo in echoes)
            and not self._is_mixed_with_others(recorder.channels, busy)
        ]
        self.echoes = [echo for echo in echoes if not any(_crosses(echo, own) for own in self.recorders)]

    def _explains(self, echo: Echo, recorder: Recorder) -> bool:
        """Whether all that seemed to be a recorder's offset may be the lag of an echo."""
        offset = 0 if recorder.clock is None else abs(float(recorder.clock.shift(np.array(0.0))))
        return _crosses(echo, recorder) and offset < LONGEST_ECHO * self.sample_rate

    @cached_property
    def _products(self) -> Tensor:
        """The sums of products of the samples' differences, as they were stored: (channels, channels)."""
        pieces = (self._sound.read(*span, self.busy).double().diff() for span in self._pieces)
        return torch.stack([piece @ piece.T for piece in pieces]).sum(0)

    def _is_mixed_with_others(self, own: Sequence[int], busy: list[int]) -> bool:
        """Whether a sum of these channels is a sum of the others, as on a desk. Then they have one clock."""
        order = [*own, *(channel for channel in busy if channel not in own)]
        products = self._products[order][:, order]
        products += (1e-6 * products.diagonal() + 1e-300).diag()
        ours, theirs = slice(len(own)), slice(len(own), None)
        first, second = (torch.linalg.cholesky(products[side, side]) for side in (ours, theirs))
        between = torch.linalg.solve(first, torch.linalg.solve(second, products[theirs, ours]).T)
        return bool(torch.linalg.matrix_norm(between, 2) > _MIX_CORRELATION)

    def _loudness(self, span: tuple[int, int]) -> Tensor:
        def of_row(row: Tensor) -> Tensor:
            peak = peak_of(row) + 1e-30
            return loudness(row / peak, self.sample_rate) * peak.double().square()

        return torch.cat(list(map(of_row, self._sound.read(*span, None).split(1))))

    def liveliest_piece(self) -> Tensor:
        """A few seconds of all channels as they were stored, in which the most of the `busy` ones hold the most."""
        shares = [float(piece.sum()) for piece in liveliness(self.power[self.busy]).split(self._piece_frames)]
        return self._sound.read(*self._pieces[int(np.argmax(shares))], None)

    @property
    def n_samples(self) -> int:
        return self.span[1] - self.span[0]

    @property
    def is_shifted(self) -> bool:
        return self.span != (0, max(self._sound.lengths))

    def shift(self, channel: int, at: int) -> int:
        """By how many samples a channel's own count is ahead of the first recorder's."""
        clock = next((recorder.clock for recorder in self.recorders if channel in recorder.channels), None)
        return 0 if clock is None else int(clock.shift(np.array(float(at))))

    def whole_span(self) -> tuple[int, int]:
        """From the first recorder's start to the last one's end. A moment more, or mere silence, changes nothing."""
        _, lengths, rate, is_excerpt = self._sound
        n_stored, shift = max(lengths), self.shift

        def is_worth(start: int, stop: int) -> bool:
            return (
                stop - start > _NEGLIGIBLE_SECONDS * rate and not is_excerpt and bool(self._in_step(start, stop).any())
            )

        start = min(-shift(channel, 0) for channel in range(self.n_channels))
        stop = max(length - shift(channel, length) for channel, length in enumerate(lengths))
        start = start if is_worth(start, 0) else 0
        return start, stop if is_worth(n_stored, stop) or (start and stop < n_stored) else n_stored

    def warn(self) -> None:
        for recorder in self.recorders:
            recorder.doubt(self.sample_rate, ". It was brought into step").warn()
        if self.span[0]:
            warn(
                "origin",
                f"one recorder began {-self.span[0] / self.sample_rate:.3f} s before the first file or channel, "
                "so the tracks and the turns count from its start",
            )

    def read(self, start: int, stop: int, wanted: Sequence[int] | None = None) -> Tensor:
        """(channels, samples), and zeros where a recorder did not run. Rows that are not `wanted` may be zeros too."""
        return self._in_step(start + self.span[0], stop + self.span[0], wanted)

    def _in_step(self, start: int, stop: int, wanted: Sequence[int] | None = None) -> Tensor:
        samples = self._stored(start, stop, wanted).clone() if self.recorders else self._stored(start, stop, wanted)
        for recorder in self.recorders:
            assert recorder.clock is not None
            own = partial(self._channels, list(recorder.channels))
            samples[list(recorder.channels)] = read_in_step(own, recorder.clock, self.sample_rate, start, stop)
        return samples

    def _channels(self, channels: list[int], start: int, stop: int) -> Tensor:
        return self._stored(start, stop, channels)[channels]

    def _stored(self, start: int, stop: int, wanted: Sequence[int] | None) -> Tensor:
        return padded(self._sound.reader(wanted), max(self._sound.lengths), start, stop)
