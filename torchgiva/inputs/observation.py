"""One flat batch as the stages see it."""

from dataclasses import dataclass
from functools import cached_property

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


@dataclass(frozen=True)
class Observation:
    """What an array heard, at the reference level."""

    waveform: Tensor  # (batch, mics, samples), zero on padding
    lengths: Tensor | None  # (batch,)
    sample_rate: int
    array: Array
    stft: Stft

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
