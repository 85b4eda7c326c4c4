"""From the sources of a recording's blocks to its speakers: who is a person, and which two are the same."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import torch

from torchgiva.diarization.classifiers import shipped_classifiers
from torchgiva.diarization.places import Place, comparison
from torchgiva.tensors.precision import without_autocast

Stretch = tuple[float, float]  # in seconds

_HEARD_FRAMES, _HANDOVER_FRAMES = 3, 12
_KEPT_SOURCES = 6  # of a speaker: the best heard
LIKENESSES, AT_ONCE = slice(17, 30), 32  # in `compared`: of the reflections and the voices; the share of overlap
SURE = 2.0  # a logit: odds of 7 to 1


def united(stretches: list[Stretch], gap: float = 0) -> list[Stretch]:
    """In order, and with those joined that are at most `gap` apart."""
    whole: list[Stretch] = []
    for start, end in sorted(stretches):
        if whole and start - whole[-1][1] <= gap:
            start, end = whole[-1][0], max(end, whole.pop()[1])
        whole.append((start, end))
    return whole


def seconds_in(stretches: list[Stretch]) -> float:
    return sum(end - start for start, end in united(stretches))


def without(stretches: list[Stretch], others: list[Stretch]) -> list[Stretch]:
    """The parts of the `stretches` that lie outside all `others`, in order."""
    starts, ends = np.array([-math.inf, *np.ravel(united(others)), math.inf]).reshape(-1, 2).T
    parts = (np.c_[np.maximum(starts, start), np.minimum(ends, end)] for start, end in united(stretches))
    return [(start, end) for part in parts for start, end in part[part[:, 0] < part[:, 1]].tolist()]


def common(one: list[Stretch], other: list[Stretch]) -> list[Stretch]:
    return without(one, without(one, other))


def shared_seconds(one: list[Stretch], other: list[Stretch]) -> float:
    return seconds_in(one) + seconds_in(other) - seconds_in(one + other)


@dataclass(frozen=True, eq=False)
class Source:
    """One track of one block, or one side of it."""

    place: Place
    speaks: np.ndarray  # the chance that a person speaks on it, (the block's frames,)
    is_person: float  # a logit
    block: Hashable  # the same for sources that have the same frames
    track: int
    gain: float  # as in `Tracks.gains`. An echo explains next to nothing that its talker has not.

    @property
    def is_heard(self) -> bool:
        return bool((self.speaks > 0.3).sum() >= _HEARD_FRAMES)


def _together(one: Source, other: Source) -> tuple[float, float]:
    """The frames in which both speak, and their share of those of the one who speaks less."""
    frames = float(one.speaks**2 @ other.speaks**2) if one.block == other.block else 0.0
    return frames, frames / (min(float(source.speaks.sum()) for source in (one, other)) + 3)


def handovers(one: Source, other: Source) -> float:
    """About how often the speech passes from one to the other without a pause or an overlap, as a walker's does."""
    if one.block != other.block:
        return 0.0
    sums = np.cumsum([one.speaks, other.speaks], 1)
    means = (sums[:, _HANDOVER_FRAMES:] - sums[:, :-_HANDOVER_FRAMES]) / _HANDOVER_FRAMES
    leads = means[0] - means[1]
    return float((-leads[_HANDOVER_FRAMES:] * leads[:-_HANDOVER_FRAMES] - 0.4).clip(0).sum() / 3)


def compared(one: Source, other: Source) -> np.ndarray:
    """What the classifier of speakers sees. Nobody speaks on two tracks at once, so that is part of it."""
    is_near, (frames, share) = one.block == other.block, _together(one, other)
    facts = [
        is_near,
        is_near and one.track == other.track,
        share,
        np.log10(frames + 1),
        np.log1p(handovers(one, other)),
    ]
    gains = np.log10(np.sort([one.gain, other.gain]) + 1e-3) / 1.5 + 1
    return np.array([*comparison(one.place, other.place), *facts, *gains], np.float32)


def same_person(pairs: list[tuple[Source, Source]]) -> np.ndarray:
    """The logit for each pair. Two sources that no microphone has both heard are in different places."""
    rows = torch.from_numpy(np.array([compared(*pair) for pair in pairs]))
    is_comparable = [one.place.shares_a_microphone(other.place) for one, other in pairs]
    with without_autocast(rows.device):
        return np.where(is_comparable, shipped_classifiers(rows.device).same_person(rows)[:, 0].numpy(), -4 * SURE)


@dataclass(eq=False)
class Speaker:
    sources: list[Source]
    is_person: float  # a logit
    speaks: list[Stretch] = field(default_factory=list)
    drifts: list[float] = field(default_factory=list)  # each `drift` that was measured while they spoke alone

    @property
    def seconds(self) -> float:
        return sum(end - start for start, end in self.speaks)

    def evidence(self, other: "Speaker") -> np.ndarray:
        """The weighted sum of their sources' logits, and the sum of the weights. The well heard count most."""
        pairs = [(one, another) for one in self.sources for another in other.sources]
        weights = np.sqrt([(one.place.seconds + 0.03) * (another.place.seconds + 0.03) for one, another in pairs])
        return np.array([same_person(pairs).clip(-4 * SURE, 4 * SURE) @ weights, weights.sum()])

    def likeness(self, other: "Speaker") -> float:
        """The logit that the two are one."""
        return np.divide(*self.evidence(other))

    def absorb(self, other: "Speaker") -> None:
        self.sources = sorted(self.sources + other.sources, key=lambda source: -source.place.seconds)
        self.is_person = float(np.logaddexp(self.is_person, other.is_person))
        self.speaks, self.drifts = self.speaks + other.speaks, self.drifts + other.drifts

    def forget(self) -> None:
        """All but the best heard sources, so that neither time nor memory grows with a recording."""
        del self.sources[_KEPT_SOURCES:]


def joined(known: list[Speaker], new: list[Speaker], least: float, at_least: int = 1) -> tuple[list[Speaker], float]:
    """Join `new` speakers with each other or with `known` ones, the likeliest first, down to a logit of `least`.

    Also returns the logit that was nearest to that, on either side.
    """
    speakers, closest = [*known, *new], math.inf
    evidence = {frozenset((a, b)): a.evidence(b) for index, b in enumerate(new) for a in speakers[: len(known) + index]}
    while evidence and len(speakers) > at_least:
        best = max(evidence, key=lambda pair: np.divide(*evidence[pair]))
        (kept, gone), likeness = sorted(best, key=speakers.index), np.divide(*evidence.pop(best))
        if min(kept.is_person, gone.is_person) > 0:
            closest = min(closest, abs(likeness - least))
        if likeness < least:
            break
        kept.absorb(gone)
        speakers.remove(gone)
        for other in (speaker for speaker in speakers if speaker is not kept):
            inherited, pair = evidence.pop(frozenset((gone, other))), frozenset((kept, other))
            if pair in evidence:  # two who were known are not compared again
                evidence[pair] += inherited
    return speakers, closest


def at_most(speakers: list[Speaker], count: int) -> list[Speaker]:
    """Whoever spoke least goes to the one who is most like them."""
    speakers = sorted(speakers, key=lambda speaker: -speaker.seconds)
    while len(speakers) > count:
        least = speakers.pop()
        max(speakers, key=least.likeness).absorb(least)
    return speakers
