"""One flat batch as the stages see it."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchgiva.signal.stft import Stft
from torchgiva.spatial.probe import Probe
from torchgiva.spatial.shape import Shape
from torchgiva.tensors.constants import counting
from torchgiva.tensors.precision import geometry_dtype


@dataclass(frozen=True)
class Array:
    positions: Tensor  # (mics, 3) in metres
    shape: Shape
    speed_of_sound: float

    @property
    def gaps(self) -> Tensor:
        """The seconds that sound takes between each two microphones, (1, mics, mics)."""
        return torch.linalg.vector_norm(self.positions[:, None] - self.positions, dim=-1)[None] / self.speed_of_sound


@dataclass(frozen=True)
class Observation:
    """What an array heard, at the reference level."""

    waveform: Tensor  # (batch, mics, samples), zero on padding
    lengths: Tensor | None  # (batch,)
    sample_rate: int
    geometry: Array | None
    stft: Stft

    @property
    def array(self) -> Array:
        """For the stages that work from directions, which are refused without a geometry."""
        assert self.geometry is not None
        return self.geometry

    @cached_property
    def spec(self) -> Tensor:
        """(batch, mics, bins, frames)."""
        return self.stft.analyze(self.waveform)

    @cached_property
    def probe(self) -> Probe:
        return Probe.of(self.spec, self.sample_rate / self.stft.n_fft)

    @cached_property
    def frequencies(self) -> Tensor:
        like = self.waveform.new_empty(0, dtype=geometry_dtype(self.waveform))
        return counting(like, 0, self.stft.n_bins, 1, self.sample_rate / self.stft.n_fft)

    @property
    def frames(self) -> Tensor | None:
        return None if self.lengths is None else self.stft.n_frames(self.lengths)
