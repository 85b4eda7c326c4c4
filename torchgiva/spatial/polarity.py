"""What the phases say without a geometry: which channels are wired the wrong way round, and if they are close."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchgiva.signal.stft import inverse_fft, window_of
from torchgiva.spatial.delays import frame_hop
from torchgiva.spatial.probe import phase_only, speech_bins
from torchgiva.tensors.precision import no_grad
from torchgiva.tensors.shapes import pick

_FRAMES = 96
_CLOSE_BAND = (200.0, 450.0)  # Hz: above a car's rumble, and with waves much longer than an array
_CLEAR_LEAD = 0.25  # of the troughs over the peaks, from −1 to 1. Channels that share no sound stay near 0.
_CHANCE_LEAD = 2.4  # over the root of the number of frames, which chance stays below in a short clip


@no_grad()
def polarity(waveform: Tensor, sample_rate: int) -> Tensor:
    """±1, (batch, mics, 1), against the loudest channel of (batch, mics, samples) at the reference level.

    In loud frames, the GCC-PHAT of an inverted channel has a trough where the others have a peak.
    """
    size = frame_hop(sample_rate)
    frames = (
        (waveform if waveform.shape[-1] >= size else pad(waveform, (0, size))).unfold(-1, size, size).transpose(1, 2)
    )
    power = torch.linalg.vector_norm(frames[..., 1::8] - frames[..., :-1:8], dim=-1)  # offsets and hum do not count
    # What the padding leaves of a frame is like a click, whose peak would outweigh all the others.
    is_whole = frames[..., -2:].flatten(2).any(-1)
    heard, loudest = (power.sum(2) * is_whole).topk(min(_FRAMES, power.shape[1]))
    loud = pick(frames, loudest) * window_of(frames, "hann", size) * (heard > 0)[..., None, None]
    band = speech_bins(sample_rate / size, size // 2 + 1)
    phases = phase_only(torch.fft.rfft(loud)[..., band.start : band.stop]).transpose(1, 2)
    cross = phases * pick(phases, power.sum(1).argmax(1)).conj()
    correlations = inverse_fft(pad(cross, (band.start, 0)), 4 << band.stop.bit_length())
    extremes = correlations.amin(-1), correlations.amax(-1)  # `aminmax` along an axis is many times slower
    troughs, peaks = (heights.pow(4).sum(-1, keepdim=True) for heights in extremes)
    least = (_CHANCE_LEAD * (heard > 0).sum(1).view(-1, 1, 1).to(peaks).rsqrt()).clamp_min(_CLEAR_LEAD)
    return 1 - 2 * (troughs - peaks > least * (troughs + peaks)).to(waveform)


def inverted_channels(signs: Tensor) -> list[int]:
    """From one item's `polarity`: the smaller of the two groups, or at a tie the one without channel 0."""
    groups = [(sign * signs.flatten() > 0).nonzero()[:, 0].tolist() for sign in (1, -1)]
    return min(groups, key=lambda group: (len(group), 0 in group))


def closeness(waveform: Tensor, sample_rate: int) -> float:
    """From 0 to 1: how far in phase a typical pair of (mics, samples) hears low sounds. It halves at about 30 cm."""
    size = frame_hop(sample_rate)
    frames = pad(waveform, (0, size)).unfold(-1, size, size)
    frames = frames[:, :: 1 + frames.shape[1] // (4 * _FRAMES)] * window_of(frames, "hann", size)
    low, high = (round(hertz * size / sample_rate) for hertz in _CLOSE_BAND)
    band = normalize(torch.view_as_real(torch.fft.rfft(frames)[..., low:high]).flatten(1))
    first, second = torch.triu_indices(len(band), len(band), 1)
    return float((band @ band.T)[first, second].median().nan_to_num(1).clamp(0, 1))
