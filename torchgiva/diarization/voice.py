"""What a place sounds like: whether it is speech at all, and roughly whose."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, normalize

from torchgiva.diarization.cells import Cells, smoothed

_PITCHES = (70.0, 450.0)  # Hz
_VOICED_TOP = 1000.0  # Hz
_ENVELOPE_BANDS = 16
_BAND_EDGES = (0, 0.02, 0.05, 0.09, 0.14, 0.2, 0.3, 0.4, 0.53, 0.68, 0.85, 1)  # as shares of the bins
_SAME_PITCH, _SAME_COLOUR = 0.25, 2.8  # octaves, and dB
_TYPICAL_FRAMES = 200  # fewer say less of a voice, so they may differ more
_UNOWNED = 0.1  # of the cells near the noise, so that no band of a colour is empty
# Where a sound is as likely speech as not, and the change in each measure that multiplies those odds by e.
# `scripts/evaluate.py speaker-or-noise` shows the talkers that they lose and the noises that they let in.
_ARTICULATION, _VOICING, _UNISON = (0.7, 0.16), (0.455, 0.03), (0.6, 0.05)


@dataclass(frozen=True)
class Voice:
    n_frames: int
    articulation: float  # how much the spectrum's shape changes: the standard deviation of its bands' log powers
    voicing: float  # the mean correlation with a comb of harmonics
    unison: float  # the share of the bands' changes that is common to them all
    pitch: float  # in octaves above 1 Hz
    colour: np.ndarray  # the mean spectrum in a few bands, in dB

    @property
    def is_speech(self) -> bool:
        """A fan, a door and a keyboard keep their shape and have no pitch, and a knock moves all bands at once."""
        return (
            math.log(self.articulation / _ARTICULATION[0] + 1e-9) / _ARTICULATION[1]
            + (self.voicing - _VOICING[0]) / _VOICING[1]
            > max(0, self.unison - _UNISON[0]) / _UNISON[1]
        )

    def likeness(self, other: "Voice") -> float:
        """From 1, the two could be one person's."""
        distance = math.hypot(
            abs(self.pitch - other.pitch) / _SAME_PITCH,
            float((self.colour - other.colour).std()) / _SAME_COLOUR,
        )
        return math.sqrt(1 + _TYPICAL_FRAMES / min(self.n_frames, other.n_frames)) / max(distance, 0.1)


def _voicing(cells: Cells, frames: Tensor) -> tuple[Tensor, Tensor]:
    """How well each of the frames fits the best comb of harmonics, from -1 to 1, and that comb's pitch in Hz."""
    is_low = cells.hertz < _VOICED_TOP
    level = (cells.power[is_low][:, frames] + 1e-12).log().T
    level = level - level.mean(0)  # a room's colour, a hum and a ringing never change, and a voice's pitch does
    ripple = normalize(level - smoothed(level, 14), dim=1)
    periods = torch.linspace(1 / _PITCHES[1], 1 / _PITCHES[0], 160, device=level.device)
    combs = normalize(torch.cos(2 * torch.pi * cells.hertz[is_low, None] * periods), dim=0)
    fit, best = (ripple @ combs).max(1)
    return fit, 1 / periods[best]


def _upper_half(values: Tensor, frames: Tensor) -> Tensor:
    return frames & (values >= values[frames].median())


def voice_of(cells: Cells, shares: Tensor, active: np.ndarray) -> Voice:
    """`shares` (bins, frames) are the place's, and `active` (frames,) says when it sounds."""
    frames, owned = torch.from_numpy(active).to(shares.device), shares.mean(0)
    lead = owned / (cells.counts.mean(0) + 1e-6)
    clearest = _upper_half(lead, _upper_half(owned, frames))  # another's voice must not speak for a keyboard
    levels = (adaptive_avg_pool1d(cells.power.T, _ENVELOPE_BANDS) + 1e-12).log()
    shapes, steps = levels[clearest] - levels[clearest].mean(0), (levels - levels.roll(1, 0))[clearest]
    fit, pitch = _voicing(cells, frames)
    own = (cells.power * (shares + _UNOWNED * (1 - cells.counts)))[:, _upper_half(lead, frames)]
    spectrum = 30 * (own.pow(1 / 3).mean(1) + 1e-9).log10().cpu().numpy()
    edges = [round(share * (len(spectrum) - 1)) for share in _BAND_EDGES]
    return Voice(
        int(active.sum()),
        float((shapes - shapes.mean(1, keepdim=True)).std()),
        float(_voicing(cells, clearest)[0].mean()),
        float(steps.mean(1).square().mean() / (steps.square().mean() + 1e-12)),
        float(pitch[_upper_half(fit, _upper_half(owned, frames)[frames])].median().log2()),
        np.array([spectrum[first : last + 1].mean() for first, last in pairwise(edges)]),
    )
