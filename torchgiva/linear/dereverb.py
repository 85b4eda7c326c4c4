"""Late reverberation out, before anything else."""

from typing import Any

import torch
from torch import Tensor

from torchgiva.backends import choose_stft
from torchgiva.functional import wpe
from torchgiva.settings import Settings
from torchgiva.signal.level import clear_padding
from torchgiva.signal.stft import Stft, fft_size
from torchgiva.tensors.memory import joined
from torchgiva.tensors.precision import widen
from torchgiva.tensors.shapes import has_data, is_capturing, rows_of

_HALF_TAPS = {2: 2, 5: 2, 10: 5, 14: 5, 20: 10}  # the choices are few, since each is a kernel of its own
# Above it a room rings for less long, and a filter that is chosen for the user has half the taps. Lower is faster:
# `scripts/evaluate.py words recognition` and `scripts/benchmark.py meeting`.
_LOW_BAND_HZ = 3000.0
_FRAMES_PER_WEIGHT = 25  # with fewer, the filter learns the speech itself and takes it away


def _stft(sample_rate: int, settings: Settings) -> Stft:
    n_fft = fft_size(settings.dereverb_window, sample_rate)
    return Stft(n_fft, max(1, int(n_fft * (1 - settings.dereverb_overlap))))


def taps_for(n_samples: int, n_mics: int, sample_rate: int, settings: Settings) -> int:
    """Unless they are set, those of the longest filter that this much audio can fit."""
    most = _stft(sample_rate, settings).n_frames(n_samples) // (n_mics * _FRAMES_PER_WEIGHT)
    return settings.dereverb_taps or max(taps for taps in _HALF_TAPS if taps <= max(most, 2))


def dereverberate(
    waveform: Tensor,
    lengths: Tensor | None,
    sample_rate: int,
    settings: Settings,
    host_lengths: list[int] | None = None,
) -> Tensor:
    """WPE on (batch, channels, samples), with an STFT of its own: the separation's window hides most reverberation."""
    stft = choose_stft(settings.backend, _stft(sample_rate, settings), waveform)
    n_items, n_mics, n_samples = waveform.shape
    how: dict[str, Any] = {"delay": settings.dereverb_delay, "backend": settings.backend}
    how["incremental"], n_iter = settings.method.incremental_wpe, settings.dereverb_iterations
    n_low = stft.n_bins if settings.dereverb_taps else round(_LOW_BAND_HZ * stft.n_fft / sample_rate)

    def run(waveform: Tensor, lengths: Tensor | None, taps: int) -> Tensor:
        spec = widen(stft.analyze(waveform)) if settings.method.double_precision_wpe else stft.analyze(waveform)
        frames = None if lengths is None else stft.n_frames(lengths)
        parts = [wpe(spec[:, :, :n_low], taps=taps, n_iter=n_iter, frames=frames, **how).mT]
        if n_low < stft.n_bins:
            parts.append(wpe(spec[:, :, n_low:], taps=_HALF_TAPS[taps], n_iter=min(n_iter, 2), frames=frames, **how).mT)
        spec = joined(parts, -1).mT.to(waveform.dtype.to_complex())
        return clear_padding(stft.synthesize(spec, n_samples), lengths)

    if settings.dereverb_taps or lengths is None or not has_data(lengths) or is_capturing(lengths):
        return run(waveform, lengths, taps_for(n_samples, n_mics, sample_rate, settings))
    taps = [taps_for(length, n_mics, sample_rate, settings) for length in host_lengths or lengths.tolist()]
    if len(set(taps)) == 1:
        return run(waveform, lengths, taps[0])
    results: dict[int, Tensor] = {}
    for count in set(taps):
        items = [item for item in range(n_items) if taps[item] == count]
        results |= dict(zip(items, run(rows_of(waveform, items), rows_of(lengths, items), count), strict=True))
    return torch.stack([results[item] for item in range(n_items)])
