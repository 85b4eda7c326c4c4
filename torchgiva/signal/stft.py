"""torchaudio's STFT, framed so that an item gives the same result alone and padded."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import fold, pad

from torchgiva.tensors.constants import constant
from torchgiva.tensors.gradients import gradient_by
from torchgiva.tensors.precision import wide_dtype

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

    def analyze(self, waveform: Tensor, n_frames: int | None = None) -> Tensor:
        """(..., samples) -> complex (..., freq, time). `n_frames` can ask for more frames than touch the signal."""
        samples, before = waveform.shape[-1], self.n_fft // 2
        after = ((n_frames or self.n_frames(samples)) - 1) * self.hop + self.n_fft - before - samples

        def transform(signal: Tensor) -> Tensor:
            padded, window = pad(signal, (before, after)), self.taper(signal)
            if spectrogram is not None:
                return spectrogram(padded, 0, window, self.n_fft, self.hop, self.n_fft, None, False, center=False)
            flat = padded.reshape(-1, padded.shape[-1])
            spec = torch.stft(flat, self.n_fft, self.hop, window=window, center=False, return_complex=True)
            return spec.reshape(*signal.shape[:-1], *spec.shape[-2:])

        def adjoint(grad: Tensor) -> tuple[Tensor]:
            halves = 2 - _kept_parts(grad, self.n_bins, self.n_fft)[:, 1]  # the real bins are not mirrored
            frames = inverse_fft(grad.mT * (halves * (self.n_fft / 2)), self.n_fft).mul_(self.taper(grad))
            return (overlap_add(frames, self.hop)[..., before : before + samples],)

        return gradient_by(adjoint, keeps="nothing")(transform)(waveform)

    def synthesize(self, spec: Tensor, samples: int) -> Tensor:
        """Complex (..., freq, time) -> (..., samples). As `torch.istft`, which is slower and makes a GPU wait."""
        window, kept = self.taper(spec), slice(self.n_fft // 2, self.n_fft // 2 + samples)
        envelope = overlap_add(window.square().expand(spec.shape[-1], -1), self.hop)
        return overlap_add(inverse_fft(spec.mT, self.n_fft).mul_(window), self.hop)[..., kept] / envelope[kept]
