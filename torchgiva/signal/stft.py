"""The STFT, framed so that an item gives the same result alone and padded.

torchaudio makes the spectra, unless a kernel does. The inverse is an overlap-add of our own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import fold, pad

from torchgiva.matrices import lanes
from torchgiva.matrices.algebra import Algebra
from torchgiva.tensors.constants import constant
from torchgiva.tensors.gradients import gradient_by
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
_LONGEST_KEPT_ENVELOPE = 1 << 20  # samples

Count = TypeVar("Count", int, Tensor)


def fft_size(seconds: float, sample_rate: int) -> int:
    """The quick FFT size, a small multiple of a power of two, that is nearest to a duration."""
    sizes = (factor << shift for factor in (8, 9, 10, 12, 14) for shift in range(1, 19))
    return min(sizes, key=lambda size: abs(size - seconds * sample_rate))


def overlap_add(frames: Tensor, hop: int) -> Tensor:
    """(..., time, size) -> (..., whole hops that hold them all)."""
    n_frames, size = frames.shape[-2:]
    n_parts = -(-size // hop)
    if n_parts > _MOST_SHIFTED_SUMS:
        length = (n_frames + n_parts - 1) * hop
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


def plain_spectra(signals: Tensor, window: Tensor, hop: int, n_frames: int, n_bins: int) -> Tensor:
    """(signals, samples) -> (signals, frames, the lowest bins)."""
    n_fft = len(window)
    padded = pad(signals, (n_fft // 2, (n_frames - 1) * hop + (n_fft + 1) // 2 - signals.shape[1]))
    if spectrogram is None:
        return torch.stft(padded, n_fft, hop, window=window, center=False, return_complex=True).mT[..., :n_bins]
    return spectrogram(padded, 0, window, n_fft, hop, n_fft, None, False, center=False).mT[..., :n_bins]


def plain_sum(spec: Tensor, filters: Tensor | None, window: Tensor, hop: int) -> Tensor:
    """The tapered frames of (batch, mics, frames, bins), or of its filtered rows, as (batch, rows, hops, hop)."""
    frames = inverse_fft(spec if filters is None else lanes.matmul(filters, spec), len(window))
    return overlap_add(frames.mul_(window), hop).unflatten(-1, (-1, hop))


@dataclass(frozen=True)
class Stft:
    """Frame t is centred on sample t · hop, and every frame that touches the signal is kept.

    A back end's subclass has kernels for `spectra` and `summed`.
    """

    n_fft: int
    hop: int
    window: str = "hann"

    spectra: ClassVar[Callable[..., Tensor]] = staticmethod(plain_spectra)
    summed: ClassVar[Callable[..., Tensor]] = staticmethod(plain_sum)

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
        return self._evened(self._overlapped(spec, samples, False), spec.shape[-1])

    def synthesize_filtered(self, filters: Tensor, spec: Tensor, samples: int, algebra: Algebra) -> Tensor:
        """Of what filters (batch, rows, mics, freq) make of (batch, mics, freq, time)."""
        return self.synthesize(algebra.matmul(filters, spec.mT).mT, samples)

    def _evened(self, summed: Tensor, n_frames: int) -> Tensor:
        n_samples, envelope = summed.shape[-1], _inverse_envelope
        if self.n_frames(n_samples) <= n_frames <= _LONGEST_KEPT_ENVELOPE // self.hop:
            envelope, n_frames = _kept_envelope, 1 << (int(n_frames) - 1).bit_length()  # later frames change nothing
        gains = envelope(summed, self, n_frames)[:n_samples]
        return summed * gains if needs_grad(summed) else summed.mul_(gains)

    def _transformed(self, waveform: Tensor, shape: Sequence[int], is_adjoint: bool) -> Tensor:
        """The spectra, of `shape` (bins, frames). As the adjoint of `_overlapped`, their bins are weighed too."""
        samples, (n_bins, n_frames) = waveform.shape[-1], shape

        @gradient_by(lambda grad: (self._overlapped(grad, samples, not is_adjoint),), keeps="nothing")
        def transform(waveform: Tensor) -> Tensor:
            spec = self.spectra(waveform.reshape(-1, samples), self.taper(waveform), self.hop, n_frames, n_bins)
            spec = spec.mul_(_bin_weights(spec, self.n_fft, 1)[:n_bins]) if is_adjoint else spec
            return spec.view(*waveform.shape[:-1], n_frames, n_bins).mT

        return transform(waveform)

    def _overlapped(self, spec: Tensor, samples: int, is_adjoint: bool) -> Tensor:
        """The windowed frames, overlapped and added, or the adjoint of `_transformed`."""
        shape = spec.shape[-2:]

        @gradient_by(lambda grad: (self._transformed(grad, shape, not is_adjoint),), keeps="nothing")
        def add_up(spec: Tensor) -> Tensor:
            weighed = spec * _bin_weights(spec, self.n_fft, -1)[: shape[0], None] if is_adjoint else spec
            summed = self._add_up(weighed.reshape(1, -1, *shape), samples)
            return summed.view(*spec.shape[:-2], summed.shape[-1])

        return add_up(spec)

    def _add_up(self, spec: Tensor, samples: int, filters: Tensor | None = None) -> Tensor:
        summed = self.summed(spec.mT, filters, self.taper(spec), self.hop)
        return summed.flatten(-2)[..., self.n_fft // 2 : self.n_fft // 2 + samples]


def _inverse_envelope(like: Tensor, stft: Stft, n_frames: int) -> Tensor:
    """From the first frame's centre on."""
    return overlap_add(stft.taper(like).square().expand(n_frames, -1), stft.hop)[stft.n_fft // 2 :].reciprocal()


_kept_envelope = constant(_inverse_envelope)
