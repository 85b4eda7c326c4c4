"""Each talker's direct sound and the room's diffuse sound, read from the mixing vectors that a separation found.

Over frequency, the direct sound turns a vector's phases steadily, and reflections scatter them. So no geometry is
needed.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchgiva.matrices import lanes
from torchgiva.spatial.probe import SPEECH_BAND
from torchgiva.tensors.constants import counting
from torchgiva.tensors.precision import exact_matmul
from torchgiva.tensors.shapes import pick

_POOLED_HZ = 20.0  # delays of up to 12 ms, or 4 m, lose little in such a band
_LONGEST_DELAY = 0.012  # seconds
_OVERSAMPLING = 8
_ROUNDS = 3
_DIFFUSE_TOP = 4000.0  # Hz: above, only the smallest arrays hear diffuse sound coherently
_SHORTEST_GAP, _LONGEST_GAP, _GAPS = 3e-5, 1e-2, 96  # between two microphones, in seconds of sound's travel


def pooled(values: Tensor, bin_width: float) -> tuple[Tensor, float]:
    """Complex (..., bins) as means over bands of about 20 Hz, the first centred on 0 Hz, and their width."""
    step = max(1, round(_POOLED_HZ / bin_width))
    planes = torch.view_as_real(values.resolve_conj()).movedim(-1, 0)
    means = avg_pool1d(planes.flatten(0, -2), step // 2 * 2 + 1, step, step // 2).unflatten(0, planes.shape[:-1])
    return torch.complex(*means), step * bin_width


def _in_speech_band(hertz: Tensor) -> Tensor:
    return (hertz >= SPEECH_BAND[0]) & (hertz <= SPEECH_BAND[1])


def delayed(delays: Tensor, hertz: Tensor) -> Tensor:
    """The transfer functions (..., bins) of `delays` (...) in seconds."""
    phase = delays.unsqueeze(-1) * (-2 * torch.pi * hertz)
    return lanes.phasors(phase)


def direct_delays(
    mixing: Tensor, bin_width: float, reference: int | Tensor, expected: Tensor | None = None, slack: float = 0.0
) -> Tensor:
    """Seconds after the reference microphone, (batch, talkers, mics), for `mixing` (batch, talkers, mics, bins).

    Each microphone is compared with the reference, and then with the aligned sum of the others. With `expected`
    delays, it starts from those and stays within `slack` seconds of them.
    """
    hertz = counting(mixing, 0, mixing.shape[-1], 1, bin_width)
    phases = mixing.sgn() * _in_speech_band(hertz)

    def at_reference(values: Tensor) -> Tensor:
        return pick(values.transpose(1, 2), reference).transpose(1, 2)

    def peaks(rival: Tensor) -> Tensor:
        cross, width = pooled(phases * rival.conj(), bin_width)
        size = 2 * _OVERSAMPLING * cross.shape[-1]
        lags = (counting(cross, 0, size) + size // 2).remainder(size).sub(size // 2) / (size * width)
        distance, reach = (lags, _LONGEST_DELAY) if expected is None else (lags - expected.unsqueeze(-1), slack)
        # The tilt settles ties, as for a dead microphone.
        score = torch.fft.irfft(cross, size) - distance.abs() * 1e-4 - (distance.abs() > reach).to(lags) * 1e3
        return lags[score.argmax(-1)]

    delays = peaks(at_reference(phases)) if expected is None else expected
    for _ in range(_ROUNDS):
        aligned = phases * delayed(-delays, hertz)
        # A microphone's own share damps the rounds: without it, two microphones would swap their errors for ever.
        delays = peaks(aligned.sum(2, keepdim=True) - 0.5 * aligned)
    return delays - at_reference(delays)


def direct_and_diffuse_sizes(mixing: Tensor, direct: Tensor, bin_width: float) -> tuple[Tensor, Tensor]:
    """The amplitudes (batch, talkers, mics, 1) of what follows the phases of `direct`, and of the rest."""
    band = _in_speech_band(counting(mixing, 0, mixing.shape[-1], 1, bin_width)).to(mixing.real)
    band = (band + 1e-6) / (band + 1e-6).sum()
    aligned = lanes.normalize(mixing) * direct.conj()
    total = (lanes.abs2(aligned) * band).sum(-1, keepdim=True)
    total = total + 1e-3 * total.mean(2, keepdim=True) + 1e-12
    share = (aligned * (aligned * total.rsqrt()).sum(2, keepdim=True).sgn().conj() * band).sum(-1, keepdim=True).real
    return share.clamp_min(0) + 1e-6, (total - 0.7 * share.square()).sqrt()


def microphone_gaps(mixing: Tensor, delays: Tensor, bin_width: float) -> Tensor:
    """The distances between the microphones in seconds, (batch, mics, mics).

    Each pair's coherence is fitted by the direct sound plus a diffuse field, which falls faster for a wider pair.
    """
    n_bins = int(_DIFFUSE_TOP / bin_width) + 1
    phases = mixing[..., :n_bins].sgn()
    coherence, width = pooled(lanes.outer(phases), bin_width)
    hertz = counting(coherence, 0, coherence.shape[-1], 1, width)
    weight = ((hertz > 100) * 500 / (hertz + 500)).sqrt()
    waves = lanes.outer(delayed(delays, hertz))
    gaps = _SHORTEST_GAP * (_LONGEST_GAP / _SHORTEST_GAP) ** counting(hertz, 0, _GAPS, 1, 1 / (_GAPS - 1))
    diffuse = torch.sinc(2 * hertz[:, None] * gaps) * weight[:, None]

    def with_diffuse(values: Tensor) -> Tensor:
        return exact_matmul((values.real * weight).flatten(0, -2), diffuse).unflatten(0, values.shape[:-1])

    # The diffuse field has to explain what the best multiple of the direct sound leaves.
    total, overlap = weight.square().sum() + 1e-9, with_diffuse(waves)
    direct = ((coherence * waves.conj()).real * weight.square()).sum(-1, keepdim=True)
    match = (with_diffuse(coherence) - direct * overlap / total).clamp_min(0)
    explained = match.square() / (diffuse.square().sum(0) - overlap.square() / total + 1e-3 * total)
    at_least = (delays.unsqueeze(-1) - delays.unsqueeze(-2)).abs().amax(1).unsqueeze(-1)
    best = (explained.sum(1) + gaps * 1e-3 - (gaps < 0.9 * at_least.clamp_max(_LONGEST_GAP)) * 1e3).argmax(-1)
    return gaps[best] * (1 - lanes.eye(best.shape[-1], gaps)[..., 0])


def implied_gaps(delays: Tensor, is_heard: Tensor) -> Tensor:
    """In seconds, (batch, mics, mics): of a flat array that talkers all around it would reach with these `delays`.

    They are (batch, talkers, mics), and only the talkers count that are marked as heard, (batch, talkers).
    """
    squares = (delays.unsqueeze(-1) - delays.unsqueeze(-2)).square() * is_heard[..., None, None]
    gaps = (2 * squares.sum(1) / is_heard.sum(1).clamp_min(1)[:, None, None] + _SHORTEST_GAP**2).sqrt()
    return gaps * (1 - lanes.eye(delays.shape[-1], gaps)[..., 0])


def gap_coherence(gaps: Tensor, hertz: Tensor) -> Tensor:
    """Of sound that comes from everywhere, (batch, 1, mics, mics, freq)."""
    return torch.sinc(2 * gaps.to(hertz)[:, None, :, :, None] * hertz)
