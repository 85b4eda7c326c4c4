"""What a place sounds like: whether it is speech at all, and roughly whose."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchgiva.diarization.cells import Cells, smoothed

_PITCHES = (70.0, 450.0)  # Hz
_VOICED_TOP = 2000.0  # Hz
_LEAST_SWING = 2.5  # dB
_VOICED, _LEAST_VOICED = 0.33, 0.12  # a frame's correlation with a comb of harmonics, and the share of such frames
_GLIDE, _FADE = 0.15, 2.3  # the most that a voiced sound's log pitch and log power change in two frames
_MOST_SUDDEN = 0.6  # skewness of the level's steps
_BAND_EDGES = (0, 0.02, 0.05, 0.09, 0.14, 0.2, 0.3, 0.4, 0.53, 0.68, 0.85, 1)  # as shares of the bins
_SAME_PITCH, _SAME_COLOUR = 0.25, 5.0  # octaves, and dB


@dataclass(frozen=True)
class Voice:
    n_frames: int
    swing: float  # of the level, in dB
    voiced: float  # the share of the loud frames
    suddenness: float  # how much faster the level rises than it falls
    pitch: float  # in octaves above 1 Hz
    colour: np.ndarray  # the mean spectrum in a few bands, in dB

    @property
    def is_speech(self) -> bool:
        """A fan is too steady, and a door or a keyboard too sudden and unvoiced."""
        excess = self.suddenness - _MOST_SUDDEN
        return self.swing > _LEAST_SWING and (excess < 0 or self.voiced > _LEAST_VOICED + 0.2 * excess)

    def likeness(self, other: "Voice") -> float:
        """From 1, the two could be one person's."""
        distances = (
            abs(self.pitch - other.pitch) / _SAME_PITCH,
            float((self.colour - other.colour).std()) / _SAME_COLOUR,
        )
        return 1 / max(*distances, 0.1)


def _voicing(cells: Cells, frames: Tensor) -> tuple[Tensor, Tensor]:
    """How well each of the frames fits the best comb of harmonics, from -1 to 1, and that comb's pitch in Hz."""
    is_low = cells.hertz < _VOICED_TOP
    level = (cells.power[is_low][:, frames] + 1e-12).log().T
    level = level - level.mean(0)  # a room's colour, a hum and a ringing never change, and a voice's pitch does
    ripple = torch.nn.functional.normalize(level - smoothed(level, 14), dim=1)
    periods = torch.linspace(1 / _PITCHES[1], 1 / _PITCHES[0], 160, device=level.device)
    combs = torch.nn.functional.normalize(torch.cos(2 * torch.pi * cells.hertz[is_low, None] * periods), dim=0)
    fit, best = (ripple @ combs).max(1)
    return fit, 1 / periods[best]


def voice_of(cells: Cells, shares: Tensor, active: np.ndarray) -> Voice:
    """`shares` (bins, frames) are the place's, and `active` (frames,) says when it sounds."""
    frames, own = torch.from_numpy(active).to(shares.device), cells.power * shares
    power, lead = own.sum(0), shares.mean(0) / (cells.counts.mean(0) + 1e-6)
    level = 10 * (power + 1e-3 * power[frames].mean() + 1e-12).log10()
    steps = (level[2:] - level[:-2])[frames[2:] | frames[:-2]]
    swing = 1.5 * (level - smoothed(level, 8))[frames].abs().median()
    (fit, pitch), loudness = _voicing(cells, frames), power[frames]
    is_held = (fit > _VOICED) & (fit.roll(2) > _VOICED) & ((pitch / pitch.roll(2)).log().abs() < _GLIDE)
    is_loud = loudness >= loudness.median()
    is_held &= (loudness / loudness.roll(2)).log().abs() < _FADE
    spectrum = 30 * (own[:, frames & (lead >= lead[frames].median())].pow(1 / 3).mean(1) + 1e-9).log10().cpu().numpy()
    edges = [round(share * (len(spectrum) - 1)) for share in _BAND_EDGES]
    return Voice(
        int(active.sum()),
        float(swing),
        float(is_held[is_loud].float().mean()),
        float(steps.pow(3).mean() / (steps.std() ** 3 + 1e-9)),
        float(pitch[is_loud & (fit >= fit[is_loud].median())].median().log2()),
        np.array([spectrum[first : last + 1].mean() for first, last in pairwise(edges)]),
    )
