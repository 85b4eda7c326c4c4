"""torchaudio's STFT, framed so that an item gives the same result alone and padded."""

from dataclasses import dataclass
from typing import TypeVar

import torch
import torchaudio.functional
from torch import Tensor

from torchgiva.tensors.precision import recomputed, wide_dtype
from torchgiva.tensors.shapes import has_data

WINDOWS = {"hann": torch.hann_window, "hamming": torch.hamming_window}

Count = TypeVar("Count", int, Tensor)


def fft_size(seconds: float, sample_rate: int) -> int:
    """The quick FFT size, a small multiple of a power of two, that is nearest to a duration."""
    sizes = (factor << shift for factor in (8, 9, 10, 12, 14) for shift in range(1, 19))
    return min(sizes, key=lambda size: abs(size - seconds * sample_rate))


@dataclass(frozen=True)
class Stft:
    """Frame t is centred on sample t · hop, and every frame that touches the signal is kept."""

    n_fft: int
    hop: int
    window: str = "hann"

    @property
    def n_bins(self) -> int:
        return self.n_fft // 2 + 1

    def n_frames(self, samples: Count) -> Count:
        return (samples + self.n_fft // 2 + self.hop - 1) // self.hop

    def frequencies(self, sample_rate: int, device: torch.device) -> Tensor:
        """Of the bins, in Hz."""
        return torch.arange(self.n_bins, dtype=wide_dtype(device), device=device) * (sample_rate / self.n_fft)

    def _arguments(self, like: Tensor) -> tuple[int, Tensor, int, int, int]:
        window = WINDOWS[self.window](self.n_fft, dtype=like.dtype.to_real(), device=like.device)
        return 0, window, self.n_fft, self.hop, self.n_fft

    def analyze(self, waveform: Tensor) -> Tensor:
        """(..., samples) -> complex (..., freq, time)."""
        samples, before = waveform.shape[-1], self.n_fft // 2
        after = (self.n_frames(samples) - 1) * self.hop + self.n_fft - before - samples

        def transform(signal: Tensor) -> Tensor:
            padded = torch.nn.functional.pad(signal, (before, after))
            return torchaudio.functional.spectrogram(padded, *self._arguments(signal), None, False, center=False)

        return recomputed(transform, waveform)

    def synthesize(self, spec: Tensor, samples: int) -> Tensor:
        """Complex (..., freq, time) -> (..., samples)."""
        if not has_data(spec):  # the inverse reads its window's values, and these have none
            return spec.real.new_empty(*spec.shape[:-2], samples)
        return torchaudio.functional.inverse_spectrogram(spec, samples, *self._arguments(spec), False)
