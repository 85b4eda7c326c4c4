"""Channels that are dead, copied or clipped."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgiva.errors import Channel, Doubt
from torchgiva.signal.level import peak_of
from torchgiva.tensors.precision import exact_matmul

_DEAD_SHARE = 10**-3.5
COPY_CORRELATION = 0.9999  # squared, and of the samples' differences: neighbours hear low tones almost alike
CLIPPED_SHARE = 2e-3
_LEAST_SAMPLES = 1000
_STRIDE = 5


class Fault(NamedTuple):
    kind: str  # dead, copy, clipped, inverted or far
    channel: int
    original: int | None = None  # of a copy

    @property
    def state(self) -> str:
        return "far from the talkers, or unused" if self.kind == "far" else self.kind

    def doubt(self, ending: str) -> Doubt:
        parts = (self.state,) if self.original is None else ("a duplicate of channel ", Channel(self.original))
        return Doubt.of(self.kind, "channel ", Channel(self.channel), " is ", *parts, ending)


def channel_power(waveform: Tensor, lengths: Tensor | None) -> Tensor:
    """Without the offset, (batch, channels), for zero-padded items at the reference level."""
    waveform = waveform.detach()
    count = waveform.shape[-1] if lengths is None else lengths.clamp_min(1)[:, None]
    square, mean = torch.linalg.vector_norm(waveform, dim=-1).square() / count, waveform.mean(-1)
    mean = mean if lengths is None else mean * (waveform.shape[-1] / count)
    return (square - 1.00001 * mean.square()).clamp_min(0)


def live_channels(power: Tensor) -> Tensor:
    """Which of the powers (batch, channels) are not far below their item's usual one."""
    usual = power.sort(1).values[:, power.shape[1] // 2, None]
    return power > _DEAD_SHARE * usual


def first_live(power: Tensor) -> Tensor:
    """(batch,), and 0 if none is."""
    return live_channels(power).max(1).indices


def measure_faults(waveform: Tensor, lengths: Tensor | None) -> Tensor:
    """Boolean (batch, channels, 2 + channels): dead, clipped, and a copy of each earlier channel."""
    waveform = waveform.detach()
    count = waveform.new_full((1, 1), waveform.shape[-1]) if lengths is None else lengths[:, None]
    before, after = waveform[..., :-1:_STRIDE], waveform[..., 1::_STRIDE]
    steps = after - before
    gram = exact_matmul(steps, steps.mT)
    power = gram.diagonal(dim1=1, dim2=2)
    is_live = live_channels(channel_power(waveform, lengths))
    is_copy = (gram.square() > COPY_CORRELATION * power[:, None] * power[..., None]).tril(-1) & is_live[:, None]
    rail = peak_of(waveform) * 0.9998  # 16 bits have two rails
    is_clipped = ((before + after).abs() > 2 * rail).sum(-1) * _STRIDE > CLIPPED_SHARE * count
    faults = torch.cat([~is_live[..., None], is_clipped[..., None] & is_live[..., None], is_copy], -1)
    return faults & (count >= _LEAST_SAMPLES)[..., None]


def list_faults(measured: Tensor) -> list[Fault]:
    """Of one item of `measure_faults`, with one fault per channel."""
    faults = []
    for channel, (is_dead, is_clipped, *copies) in enumerate(measured.tolist()):
        if is_dead or is_clipped or any(copies):
            kind = "dead" if is_dead else "copy" if any(copies) else "clipped"
            faults.append(Fault(kind, channel, copies.index(True) if kind == "copy" else None))
    return faults
