"""Late reverberation out, before anything else."""

from torch import Tensor

from torchgiva.functional import wpe
from torchgiva.settings import Settings
from torchgiva.signal.level import clear_padding
from torchgiva.signal.stft import Stft, fft_size
from torchgiva.tensors.precision import widen

_WINDOW_SECONDS = 0.032  # the separation's own window is so long that it hides most of the reverberation


def dereverberate(waveform: Tensor, lengths: Tensor | None, sample_rate: int, settings: Settings) -> Tensor:
    """WPE on (batch, channels, samples), with an STFT of its own: 32 ms frames every 8 ms."""
    n_fft = fft_size(_WINDOW_SECONDS, sample_rate)
    stft = Stft(n_fft, n_fft // 4)
    spec = wpe(
        widen(stft.analyze(waveform)) if settings.revision == 1 else stft.analyze(waveform),
        taps=settings.dereverb_taps,
        delay=settings.dereverb_delay,
        frames=None if lengths is None else stft.n_frames(lengths),
        backend=settings.backend,
    )
    return clear_padding(stft.synthesize(spec.to(waveform.dtype.to_complex()), waveform.shape[-1]), lengths)
