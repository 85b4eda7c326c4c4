"""torchaudio's STFT, framed so that an item gives the same result alone and padded."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import fold, pad

from torchgiva.tensors.constants import constant
from torchgiva.tensors.gradients import gradient_by
from torchgiva.tensors.memory import fresh, is_in_main_memory
from torchgiva.tensors.precision import needs_grad, wide_dtype

try:
    from torchaudio.functional import spectrogram
except (ImportError, OSError, RuntimeError):  # its libraries may be built for another torch or CUDA
    spectrogram = None

WINDOWS: dict[str, Callable[..., Tensor]] = {
    "hann": torch.hann_window,
    "hamming": torch.hamming_window,
    "sine": lambda size, **where: torch.hann_window(size, **where).sqrt(),
}
_MOST_SHIFTED_SUMS = 8
_LONGEST_KEPT_ENVELOPE = 1 << 18  # samples
_CPU_BLOCK = 1 << 18  # samples of frames per thread

Count = TypeVar("Count", int, Tensor)


def fft_size(seconds: float, sample_rate: int) -> int:
    """The quick FFT size, a small multiple of a power of two, that is nearest to a duration."""
    sizes = (factor << shift for factor in (8, 9, 10, 12, 14) for shift in range(1, 19))
    return min(sizes, key=lambda size: abs(size - seconds * sample_rate))


def overlap_add(frames: Tensor, hop: int) -> Tensor:
    """(..., time, size) -> (..., at least (time − 1) · hop + size)."""
    n_frames, size = frames.shape[-2:]
    n_parts = -(-size // hop)
    if n_parts > _MOST_SHIFTED_SUMS:
        length = (n_frames - 1) * hop + size
        summed = fold(frames.reshape(-1, n_frames, size).mT, (1, length), (1, size), stride=(1, hop))
        return summed.view(*frames.shape[:-2], length)
    parts = (frames if size == n_parts * hop else pad(frames, (0, n_parts * hop - size))).split(hop, -1)
    summed = pad(parts[0], (0, 0, 0, n_parts - 1))
    for shift, part in enumerate(parts[1:], 1):
        summed[..., shift : shift + n_frames, :].add_(part)
    return summed.flatten(-2)


@constant
def window_of(like: Tensor, name: str, size: int) -> Tensor:
    return WINDOWS[name](size, dtype=like.dtype.to_real(), device=like.device)


@constant
def _kept_parts(like: Tensor, n_bins: int, n_fft: int) -> Tensor:
    is_complex = 2 * torch.arange(n_bins, device=like.device) % n_fft != 0
    return torch.stack([torch.ones_like(is_complex), is_complex], -1).to(like.dtype.to_real())


@constant
def _bin_weights(like: Tensor, n_fft: int, exponent: int) -> Tensor:
    """A power of each bin's weight in the inverse FFT, which counts all but the real bins twice."""
    return (((1 + _kept_parts(like, n_fft // 2 + 1, n_fft)[:, 1]) / n_fft) ** exponent).to(like.dtype)


def with_real_ends(spec: Tensor, n_fft: int) -> Tensor:
    """(..., freq) without the imaginary parts at 0 Hz and half the rate, which cuFFT may not ignore."""
    return torch.view_as_complex(torch.view_as_real(spec.contiguous()) * _kept_parts(spec, spec.shape[-1], n_fft))


def inverse_fft(spec: Tensor, size: int) -> Tensor:
    return torch.fft.irfft(spec if spec.device.type == "cpu" else with_real_ends(spec, size), size)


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

    def taper(self, like: Tensor) -> Tensor:
        return window_of(like, self.window, self.n_fft)

    def analyze(self, waveform: Tensor, n_frames: int | None = None, n_bins: int | None = None) -> Tensor:
        """(..., samples) -> complex (..., freq, time).

        `n_frames` can ask for more frames than touch the signal, and `n_bins` for only the lowest bins.
        """
        return self._transformed(
            waveform, (n_bins or self.n_bins, n_frames or self.n_frames(waveform.shape[-1])), False
        )

    def synthesize(self, spec: Tensor, samples: int) -> Tensor:
        """Complex (..., freq, time) -> (..., samples). Bins that are missing at the top are zeros.

        As `torch.istft`, which is slower and makes a GPU wait.
        """
        is_short = spec.shape[-1] * self.hop <= _LONGEST_KEPT_ENVELOPE
        gains = (_kept_envelope if is_short else _inverse_envelope)(spec, self, spec.shape[-1])[:samples]
        summed = self._overlapped(spec, samples, False)
        return summed * gains if needs_grad(summed) else summed.mul_(gains)

    def _transformed(self, waveform: Tensor, shape: Sequence[int], is_adjoint: bool) -> Tensor:
        """The spectra, of `shape` (bins, frames). As the adjoint of `_overlapped`, their bins are weighed too."""
        samples, transform = waveform.shape[-1], partial(self._transform, shape=shape, is_adjoint=is_adjoint)
        rule = gradient_by(lambda grad: (self._overlapped(grad, samples, not is_adjoint),), keeps="nothing")
        return rule(transform)(waveform)

    def _overlapped(self, spec: Tensor, samples: int, is_adjoint: bool) -> Tensor:
        """The windowed frames, overlapped and added, or the adjoint of `_transformed`."""
        shape, add_up = spec.shape[-2:], partial(self._add_up, samples=samples, is_adjoint=is_adjoint)
        rule = gradient_by(lambda grad: (self._transformed(grad, shape, not is_adjoint),), keeps="nothing")
        return rule(add_up)(spec)

    def _blocks(self, n_signals: int, n_frames: int) -> Iterator[tuple[slice, int, int]]:
        """Some signals, and their first and last frame, that fit a CPU's cache."""
        most = max(1, _CPU_BLOCK * torch.get_num_threads() // self.n_fft)
        size, count = -(-n_frames // -(-n_frames // most)), max(1, most // n_frames)
        for signal, first in product(range(0, n_signals, count), range(0, n_frames, size)):
            yield slice(signal, signal + count), first, min(first + size, n_frames)

    def _spectra(self, signals: Tensor, first: int, last: int) -> Tensor:
        """Frames `first` to `last` of (signals, samples)."""
        start, stop = first * self.hop - self.n_fft // 2, (last - 1) * self.hop + (self.n_fft + 1) // 2
        part, window = signals[:, max(start, 0) : stop], self.taper(signals)
        if part.shape[1] < stop - start:
            part = pad(part, (max(-start, 0), stop - max(start, 0) - part.shape[1]))
        if spectrogram is None:
            return torch.stft(part, self.n_fft, self.hop, window=window, center=False, return_complex=True)
        return spectrogram(part, 0, window, self.n_fft, self.hop, self.n_fft, None, False, center=False)

    def _transform(self, waveform: Tensor, shape: Sequence[int], is_adjoint: bool) -> Tensor:
        signals, (n_bins, n_frames) = waveform.reshape(-1, waveform.shape[-1]), shape

        def spectra(signals: Tensor, first: int, last: int) -> Tensor:
            spec = self._spectra(signals, first, last).mT[..., :n_bins]
            return spec.mul_(_bin_weights(spec, self.n_fft, 1)[:n_bins]) if is_adjoint else spec

        if is_in_main_memory(signals):
            spec = fresh(signals, (len(signals), n_frames, n_bins), signals.dtype.to_complex())
            for own, first, last in self._blocks(len(signals), n_frames):
                spec[own, first:last] = spectra(signals[own], first, last)
        else:
            spec = spectra(signals, 0, n_frames)
        return spec.view(*waveform.shape[:-1], n_frames, n_bins).mT

    def _add_up(self, spec: Tensor, samples: int, is_adjoint: bool) -> Tensor:
        window, kept, n_frames = self.taper(spec), slice(self.n_fft // 2, self.n_fft // 2 + samples), spec.shape[-1]

        def frames(spectra: Tensor) -> Tensor:
            return inverse_fft(
                spectra * _bin_weights(spec, self.n_fft, -1)[: spec.shape[-2]] if is_adjoint else spectra, self.n_fft
            )

        if not is_in_main_memory(spec):
            return overlap_add(frames(spec.mT).mul_(window), self.hop)[..., kept]
        spectra, tapers = spec.reshape(-1, *spec.shape[-2:]).mT, window.split(self.hop)
        summed = fresh(window, (len(spectra), n_frames + len(tapers) - 1, self.hop)).zero_()
        for own, first, last in self._blocks(len(spectra), n_frames):
            parts = frames(spectra[own, first:last]).split(self.hop, -1)
            for shift, (part, taper) in enumerate(zip(parts, tapers, strict=True)):
                summed[own, first + shift : last + shift, : len(taper)].addcmul_(part, taper)
        return summed.view(*spec.shape[:-2], -1)[..., kept]


def _inverse_envelope(like: Tensor, stft: Stft, n_frames: int) -> Tensor:
    """From the first frame's centre on."""
    return overlap_add(stft.taper(like).square().expand(n_frames, -1), stft.hop)[stft.n_fft // 2 :].reciprocal()


_kept_envelope = constant(_inverse_envelope)
