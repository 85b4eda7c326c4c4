"""What tells a place from another across blocks, and which places are one speaker, who sways."""

from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchgiva.diarization.cells import Cells, smoothed, unpacked
from torchgiva.diarization.voice import Voice
from torchgiva.spatial.direct import direct_delays, microphone_gaps
from torchgiva.tensors import lanes
from torchgiva.tensors.precision import exact_matmul

_TREND_BINS = 6
_NEAR, _FURTHEST = (
    0.17,
    5e-3,
)  # of two microphones' gap, by which a sway changes their delay; and the most gap that counts
_SAME_RIPPLE = 0.4  # correlation
_KEPT_PLACES = 8


@dataclass(frozen=True, eq=False)
class Place:
    """For each pair of microphones. Those with a silent one hold zeros."""

    delays: np.ndarray  # (pairs,): of the direct sound, in seconds
    gaps: np.ndarray  # (pairs,): between the microphones, in seconds
    ripple: np.ndarray  # (pairs, bins): the quick changes of their coherence over frequency, which reflections make
    voice: Voice
    _compared: WeakKeyDictionary["Place", float] = field(default_factory=WeakKeyDictionary)

    def closeness(self, other: "Place") -> float:
        """From 1, the two are one speaker's. Every block asks again about the places that were kept."""
        if other not in self._compared:
            self._compared[other] = self._closeness(other)
        return self._compared[other]

    def _closeness(self, other: "Place") -> float:
        shared = (self.gaps > 0) & (other.gaps > 0)
        if not shared.any():
            return 0.0
        # A room without reflections does not show the gaps, and the delays have to bound them.
        longest = 2.5 * max(abs(place.delays[shared]).max() for place in (self, other)) + 2e-4
        gaps = np.minimum((self.gaps + other.gaps)[shared] / 2, min(longest, _FURTHEST))
        shifts = np.sort(abs(self.delays - other.delays)[shared] / gaps)
        usual = np.interp(0.7 * (len(shifts) - 1), np.arange(len(shifts)), shifts)  # `np.quantile` is far slower
        nearness = _NEAR / (usual + 0.05 * _NEAR)
        if shared.sum() == 1:  # a pair hears a place and its mirror image alike
            nearness = min(nearness, self.voice.likeness(other.voice))
        own, theirs = (place.ripple[shared].ravel() for place in (self, other))
        ripple = np.vdot(own, theirs).real / (np.linalg.norm(own) * np.linalg.norm(theirs) + 1e-12)
        return float(max(nearness, ripple / _SAME_RIPPLE))


def places_of(cells: Cells, weights: Tensor, voices: list[Voice], known_gaps: Tensor | None) -> list[Place]:
    """`weights` (bins, places, frames) say whose the cells are, and `known_gaps` (mics, mics) are from the geometry."""
    covariances = unpacked(cells.sums(weights)).permute(1, 0, 2, 3).contiguous()
    sizes = (covariances.diagonal(dim1=2, dim2=3).real + 1.0 / cells.n_mics).rsqrt()
    coherence = covariances * (sizes.unsqueeze(-1) * sizes.unsqueeze(-2))
    vectors = coherence[..., int(cells.live.int().argmax()), None]
    for _ in range(3):
        vectors = normalize(exact_matmul(coherence, vectors), dim=2)
    width = float(cells.hertz[1] - cells.hertz[0])
    mixing = pad(vectors[..., 0].mT, (round(float(cells.hertz[0]) / width), 0))[None]
    delays = direct_delays(mixing, width, int(cells.live.int().argmax()))
    gaps = microphone_gaps(mixing, delays, width)[0] if known_gaps is None else known_gaps
    first, second = torch.triu_indices(cells.n_mics, cells.n_mics, 1, device=gaps.device)
    gaps = gaps[first, second] * (cells.live[first] & cells.live[second])
    lags = delays[0][:, first] - delays[0][:, second]
    turn = lanes.phasors(lags.unsqueeze(-1) * cells.hertz * (2 * torch.pi))
    aligned = coherence[:, :, first, second].mT * turn
    ripple = aligned - torch.complex(*(smoothed(part, _TREND_BINS) for part in (aligned.real, aligned.imag)))
    ripple = ripple * turn.conj()
    return [
        Place(own.cpu().numpy(), gaps.cpu().numpy(), ripples.cpu().numpy(), voice)
        for own, ripples, voice in zip(lags, ripple, voices, strict=True)
    ]


@dataclass(eq=False)
class Speaker:
    places: list[Place] = field(default_factory=list)  # the best heard
    turns: list[tuple[float, float]] = field(default_factory=list)
    rivals: set["Speaker"] = field(default_factory=set)  # who spoke at the same time, and so are someone else

    @property
    def seconds(self) -> float:
        return sum(end - start for start, end in self.turns)

    def closeness(self, other: "Speaker") -> float:
        """The mean over their places counts as much as the best pair, so that no chain of places joins two seats."""
        table = np.array([[own.closeness(theirs) for theirs in other.places] for own in self.places]).clip(0, 2)
        return 0.0 if other in self.rivals else float((table.mean() + table.max()) / 2)

    def absorb(self, other: "Speaker") -> None:
        self.places = sorted(self.places + other.places, key=lambda place: -place.voice.n_frames)[:_KEPT_PLACES]
        self.turns += other.turns
        for rival in other.rivals:
            rival.rivals.remove(other)
        self.rivals |= other.rivals - {self}
        for rival in self.rivals:
            rival.rivals.add(self)


def joined(known: list[Speaker], new: list[Speaker], at_least: int = 0) -> list[Speaker]:
    """Those of the `new` speakers who are one with another are joined, the closest first."""
    speakers = [*known, *new]
    closeness = {(a, b): a.closeness(b) for index, b in enumerate(new) for a in speakers[: len(known) + index]}
    while closeness and len(speakers) > at_least:
        kept, gone = max(closeness, key=closeness.__getitem__)
        if closeness[kept, gone] < 1:
            break
        kept.absorb(gone)
        speakers.remove(gone)
        closeness = {pair: value for pair, value in closeness.items() if kept not in pair and gone not in pair}
        closeness |= {(kept, other): kept.closeness(other) for other in speakers if other is not kept}
    return speakers
