"""The linear stage of a stream: long filters, applied to short frames that end at the newest sample.

A filter looks a little ahead. Where that reaches past the newest sample it finds zeros, but the frame has faded out
by then. Frames overlap by half, so new filters fade in and cannot click.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchgiva.live.adaptation import Adaptation, Fit
from torchgiva.live.look_ahead import LOOK_AHEAD_HOPS
from torchgiva.signal.stft import Stft, inverse_fft

_HOP_SECONDS = 0.016
_FRAME_HOPS = 8  # of the adaptation
_ROUND_HOPS = 16
_WINDOW_HOPS = 24
_TAIL_HOPS = 12
_AHEAD_HOPS = 2
_FULL_EVIDENCE = 25.0  # frames
_LEAST_TRUST = 0.05
_KEPT_SHARE = 0.45  # of the last filters


@dataclass(frozen=True)
class Timing:
    """In samples."""

    hop: int  # a frame is two
    delay: int  # from a frame's end to the newest sample
    hindsight: int  # from there to the output

    @classmethod
    def of(cls, sample_rate: int, latency_seconds: float, has_postfilter: bool) -> "Timing":
        quick = (2**a * 3**b * 5**c * 7**d for a in range(1, 15) for b in range(3) for c in range(4) for d in range(2))
        hop = max(size for size in quick if size <= _HOP_SECONDS * sample_rate)
        spare = max(0, int(latency_seconds * sample_rate + 1e-6) // hop - 2)
        hindsight = LOOK_AHEAD_HOPS if has_postfilter and spare >= LOOK_AHEAD_HOPS else 0
        return cls(hop, (spare - hindsight) * hop, hindsight * hop)

    @property
    def lag(self) -> int:
        """From a frame's start to the newest sample."""
        return 2 * self.hop + self.delay

    @property
    def stft(self) -> Stft:
        """Of the adaptation."""
        return Stft(_WINDOW_HOPS * self.hop, _FRAME_HOPS * self.hop)

    @cached_property
    def reach(self) -> tuple[int, int]:
        """Of a filter, into the past and into the future."""
        return _TAIL_HOPS * self.hop, min(_TAIL_HOPS * self.hop, _AHEAD_HOPS * self.hop + self.delay)


class Filtering:
    """`channels` are the microphones that are filtered, the reference first."""

    def __init__(self, timing: Timing, adaptation: Adaptation, channels: list[int], n_mics: int) -> None:
        like, (past, future) = adaptation.doa, timing.reach
        self.timing, self.adaptation = timing, adaptation
        self.channels, self.size = torch.tensor(channels, device=like.device), past + 2 * timing.hop + future
        self.history = like.new_zeros(len(like), n_mics, max(timing.stft.n_fft, past + timing.lag))
        self.n_hops, self.reference = 0, self.channels[:1].expand(len(like))
        self._lags = torch.arange(-future, past).to(like)
        taps = like.new_zeros(len(like), adaptation.n_rows, len(channels), self.size)
        taps[:, :, 0, future] = 1 / adaptation.n_rows  # until the first round ends
        self.filters = torch.fft.rfft(taps)

    def _take(self, fit: Fit) -> None:
        """Filters that were fitted to little sound are mostly chance, so they are cut short and averaged."""
        (past, future), taps = self.timing.reach, inverse_fft(fit.filters, self.timing.stft.n_fft)
        trust = (fit.evidence / _FULL_EVIDENCE).clamp(_LEAST_TRUST, 1)[:, None, None, None]
        distance = torch.maximum(self._lags.abs() / (past * trust), self._lags / -future).clamp_max(1)
        fade = distance.mul(torch.pi / 2).cos().square()
        newest = torch.fft.rfft(torch.cat([taps[..., -future:], taps[..., :past]], -1) * fade, self.size)
        reference = self.channels[fit.reference]
        is_continued = ~fit.afresh & (reference == self.reference)
        kept = is_continued[:, None, None, None] * trust.sqrt() * _KEPT_SHARE
        if fit.rests is not None:
            kept, reference = (
                kept.masked_fill(fit.rests[:, None, None, None], 1),
                self.reference.where(fit.rests, reference),
            )
        self.filters, self.reference = self.filters * kept + newest * (1 - kept), reference

    def _adapt(self, heard: Tensor, end: int, doa: Tensor) -> None:
        """The step of the round for the hop that ends at sample `end`."""
        phase, self.n_hops = self.n_hops % _ROUND_HOPS, self.n_hops + 1
        if phase % _FRAME_HOPS == 0:
            self.adaptation.remember(heard[:, self.channels, end - self.timing.stft.n_fft : end], doa)
        if phase == 0:
            self.adaptation.begin(doa, may_rest=self.n_hops // _ROUND_HOPS % 2 == 1)
        elif not self.adaptation.is_in_round:
            return
        elif phase == 2:  # a chunk may hold two hops, and the first step is the longest
            self.adaptation.start()
        elif phase in (3, 4):
            self.adaptation.iterate(phase - 3)
        elif phase == 5:
            self._take(self.adaptation.finish())

    def __call__(self, hops: Tensor, doa: Tensor) -> tuple[Tensor, Tensor]:
        """From whole hops (batch, mics, samples), one frame for each.

        Returns the frames of the microphones and then the rows, (batch, channels, frames, 2 · hop), and which
        microphone the rows imitate, (batch, frames).
        """
        timing, n_old, (past, future) = self.timing, self.history.shape[-1], self.timing.reach
        signal = torch.cat([self.history, hops], -1)
        first, n_known = n_old + timing.hop - timing.lag, past + 2 * timing.hop + min(timing.delay, future)
        self.history, frames = signal[..., -n_old:], []
        for offset in range(0, hops.shape[-1], timing.hop):
            self._adapt(signal, n_old + offset + timing.hop, doa)
            known = signal.narrow(2, first + offset - past, n_known).index_select(1, self.channels)
            rows = inverse_fft((self.filters * torch.fft.rfft(known, self.size).unsqueeze(1)).sum(2), self.size)
            mics = signal.narrow(2, first + offset, 2 * timing.hop)
            frames.append((torch.cat([mics, rows.narrow(2, past + future, 2 * timing.hop)], 1), self.reference))
        channels, references = zip(*frames, strict=True)
        return torch.stack(channels, 2), torch.stack(references, 1)
