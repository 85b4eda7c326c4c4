"""What a source is known again by: where its sound comes from, and what its voice is like."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchgiva.diarization.cells import smoothed, unpacked
from torchgiva.diarization.tracks import Tracks, band_means, weighted_mean
from torchgiva.diarization.voices import VoiceEncoder
from torchgiva.spatial.direct import delayed
from torchgiva.tensors.constants import counting
from torchgiva.tensors.precision import exact_matmul

_TREND_BINS = 6
_COLOUR_BANDS, _PITCH_STEPS = 24, 24
_STEP_FRAMES = 8  # a quarter of a second


class Place(NamedTuple):
    """On the host. Microphones and their pairs are those of the whole recording, and hold zeros if they were off."""

    is_live: np.ndarray  # (mics,)
    delays: np.ndarray  # (mics,), in seconds
    levels: np.ndarray  # (mics,), in dB below the loudest
    coherence: np.ndarray  # (pairs, bins)
    ripple: np.ndarray  # (pairs, bins): its quick changes over frequency, which the reflections make
    level_ripple: np.ndarray  # (mics, bins): the same of each microphone's share of the power
    pitches: np.ndarray  # the square root of a histogram
    colour: np.ndarray  # the mean spectrum in bands, in dB
    voice: np.ndarray  # from `VoiceEncoder`
    seconds: float  # of clear sound
    fit: float  # the mean score of its delays
    spread: float  # the longest delay of anyone in its block, which bounds the array's size from below

    def shares_a_microphone(self, other: "Place") -> bool:
        return bool((self.is_live & other.is_live).any())


def _mirror_sides(tracks: Tracks) -> Tensor:
    """Each source's frames in two groups, boolean (sources, frames), whose reflections differ most.

    A pair hears the same delay from a place and its mirror image, so one source may be two people.
    """
    cells, weights = tracks.cells, tracks.shares * tracks.clear_frames
    n_frames, means = weights.shape[-1], cells.sums(weights) / (weights.sum(-1, keepdim=True) + 1e-9)
    weights, outers = (
        pad(values, (0, -n_frames % _STEP_FRAMES)).unflatten(-1, (-1, _STEP_FRAMES)).transpose(1, 2)
        for values in (weights, cells.outers)
    )
    steps = exact_matmul(weights, outers.mT) - weights.sum(-1, keepdim=True) * means[:, None]
    steps = steps.permute(2, 1, 0, 3).flatten(2)
    steps = steps * (torch.linalg.vector_norm(steps, dim=-1, keepdim=True) + 1e-9).rsqrt()
    likeness = exact_matmul(steps, steps.mT)
    likeness = likeness.triu(2) + likeness.tril(-2)  # neighbours hold the same sound
    side = likeness.gather(1, likeness.square().sum(-1).argmax(1)[:, None, None].expand(-1, 1, likeness.shape[-1]))
    for _ in range(8):
        side = normalize(exact_matmul(smoothed(side, 1), likeness), dim=-1)
    return (smoothed(side[:, 0], 2) > 0).repeat_interleave(_STEP_FRAMES, 1)[:, :n_frames]


def frame_groups(tracks: Tracks) -> Tensor:
    """Boolean (groups, sources, frames): all of each source's frames, and for a pair then its two mirror sides."""
    whole = torch.ones_like(tracks.seeds, dtype=torch.bool)
    return torch.stack([whole, sides := _mirror_sides(tracks), ~sides] if tracks.cells.n_mics == 2 else [whole])


def places_of(tracks: Tracks, groups: Tensor, is_live: np.ndarray, encoder: VoiceEncoder) -> list[list[Place]]:
    """For each of the `frame_groups`, the place of each source. `is_live` marks the block's microphones."""
    frames = tracks.clear_frames * groups
    voices = encoder(tracks.in_voice_bands(), frames.transpose(0, 1)).unbind(1)
    return [_places_in(tracks, *own, is_live) for own in zip(frames, voices, _colours(tracks, frames), strict=True)]


def _colours(tracks: Tracks, frames: Tensor) -> Tensor:
    """The mean spectra in dB, (groups, sources, bands), for the weights `frames` (groups, sources, frames)."""
    cells = tracks.cells
    roots = (tracks.power + 0.3 * cells.floor[:, None]).log_().div_(3).exp_()  # `pow` takes over twice as long
    spectra = exact_matmul(frames.transpose(0, 1), roots.permute(1, 2, 0)).transpose(0, 1)
    colours = 30 * (exact_matmul(spectra, band_means(cells.hertz, _COLOUR_BANDS).T) + 1e-9).log10()
    return colours - colours.mean(-1, keepdim=True)


def _places_in(tracks: Tracks, frames: Tensor, voices: Tensor, colours: Tensor, is_live: np.ndarray) -> list[Place]:
    cells, (fit, pitch) = tracks.cells, tracks.voicing
    covariances = unpacked(cells.sums(tracks.shares * frames)).permute(1, 2, 3, 0)
    powers = covariances.real.diagonal(dim1=1, dim2=2).mT + 0.3 / cells.n_mics
    delays, scores = tracks.delays_in(frames)
    first, second = torch.triu_indices(cells.n_mics, cells.n_mics, 1, device=frames.device)
    coherence = covariances[:, first, second] * (powers[:, first] * powers[:, second]).rsqrt()
    direct = delayed(delays[:, first] - delays[:, second], cells.hertz)
    aligned = torch.view_as_real(coherence * direct.conj()).mT
    ripple = torch.complex(*(aligned - smoothed(aligned, _TREND_BINS)).unbind(2)) * direct if len(first) else coherence
    level_ripple = powers.log() - powers.log().mean(1, keepdim=True)
    levels = (
        10 * ((powers.sum(-1) - 0.3 * len(cells.hertz) / cells.n_mics).clamp_min(1e-9) * cells.channel_power).log10()
    )

    steps = counting(frames, 0, _PITCH_STEPS, 1, 1 / (_PITCH_STEPS - 1))
    votes = (1 - (pitch.unsqueeze(-1) - steps).abs() * _PITCH_STEPS / 2).relu() * (frames * fit.relu() ** 4)[..., None]
    total = frames.sum(-1)
    spread = ((delays.amax(1) - delays.amin(1)) * (tracks.gains > 0.03)).amax().expand_as(total)
    found = _on_host(
        delays,
        levels - levels.amax(1, keepdim=True),
        torch.view_as_real(coherence),
        torch.view_as_real(ripple),
        level_ripple - smoothed(level_ripple, _TREND_BINS),
        normalize(votes.sum(1).sqrt(), dim=1),
        colours,
        voices,
        torch.stack([total * tracks.frame_seconds, weighted_mean(scores, frames), spread], 1),
    )
    has_both = np.outer(is_live, is_live)[np.triu_indices(len(is_live), 1)]

    def among(present: np.ndarray, values: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(present), *values.shape[1:]), values.dtype)
        whole[present] = values
        return whole

    return [
        Place(
            is_live,
            among(is_live, delay),
            among(is_live, level),
            among(has_both, coherent[..., 0] + 1j * coherent[..., 1]),
            among(has_both, rippled[..., 0] + 1j * rippled[..., 1]),
            among(is_live, level_rippled),
            *of_voice,
            *facts.tolist(),
        )
        for delay, level, coherent, rippled, level_rippled, *of_voice, facts in zip(*found, strict=True)
    ]


def _on_host(*tensors: Tensor) -> list[np.ndarray]:
    """In one copy, since each makes a GPU wait."""
    flat = torch.cat([tensor.flatten() for tensor in tensors]).cpu().split([tensor.numel() for tensor in tensors])
    return [values.view(tensor.shape).numpy() for values, tensor in zip(flat, tensors, strict=True)]


def cosine(one: np.ndarray, other: np.ndarray) -> float:
    return float(np.vdot(one, other).real / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-9))


def comparison(one: Place, other: Place) -> list[float]:
    """What the classifier of speakers sees of two places. Each number is of about unit size."""
    shared = one.is_live & other.is_live
    first, second = np.triu_indices(len(shared), 1)
    pairs = shared[first] & shared[second]
    moved, louder = (
        np.sort(np.r_[abs(change[first] - change[second])[pairs], [0] * (not pairs.any())])
        for change in (one.delays - other.delays, one.levels.clip(-40) - other.levels.clip(-40))
    )
    own, theirs = (np.where(place.is_live, place.levels, -40).clip(-40) for place in (one, other))
    contrasts = sorted(-np.sort([-40, *levels])[-2] / 15 for levels in (own, theirs))
    gaps = np.array_split(abs(one.coherence - other.coherence)[pairs] ** 2, 4, axis=1)
    colour = np.fft.rfft(np.r_[one.colour - other.colour, (one.colour - other.colour)[::-1]])
    mean_pitch = (one.pitches**2 - other.pitches**2) @ np.arange(_PITCH_STEPS)
    return [
        1 / max(1, shared.sum()),
        float((one.is_live != other.is_live).any()),
        *np.log10(sorted([one.seconds + 0.03, other.seconds + 0.03])),
        *(3 * np.sort([one.fit, other.fit])),
        *(np.log10(np.array([np.median(moved), moved[-1], max(one.spread, other.spread)]) + 3e-6) + 4),
        *np.log10(np.array([np.median(louder), louder[-1], abs(own - theirs).max()]) + 0.3),
        *contrasts,
        float(own.argmax() == theirs.argmax()),
        max(own[theirs.argmax()], theirs[own.argmax()]) / -10,  # large where each has a microphone of their own
        min(2, moved[-1] / (max(one.spread, other.spread) + 1e-5)),
        *(np.log10(gap.sum() / max(1, gap.size) + 0.01) + 1 for gap in gaps),
        2 * cosine(one.ripple[pairs], other.ripple[pairs]),
        2 * cosine(one.level_ripple[shared], other.level_ripple[shared]),
        np.log10(1.003 - cosine(one.pitches, other.pitches)) + 1,
        abs(mean_pitch) / 3,
        4 * cosine(one.voice, other.voice) - 2,
        *(np.log10(np.linalg.norm(part) / _COLOUR_BANDS + 0.1) for part in np.split(colour[1:], [2, 6, 12])),
    ]
