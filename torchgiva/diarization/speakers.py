"""From the sources of a recording's blocks to its speakers: who is a person, and which two are the same."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch

from torchgiva.diarization.judges import shipped_judges
from torchgiva.diarization.places import Place, comparison
from torchgiva.tensors.precision import without_autocast

Stretch = tuple[float, float]  # in seconds

_HEARD_FRAMES = 3
_KEPT_SOURCES = 6  # of a speaker: the best heard
# Of the drawn pairs of clean tracks that reach all three, about 97 in 100 are two people.
_OWN_GAIN, _AT_ONCE, _ELSEWHERE = 0.04, 0.1, 0.3
_OWN_MICROPHONE_DB = 10.0
SURE = 2.0  # a logit: odds of 7 to 1


@dataclass(frozen=True, eq=False)
class Source:
    """One track of one block, or one side of it."""

    place: Place
    speaks: np.ndarray  # the chance that a person speaks on it, (the block's frames,)
    is_person: float  # a logit
    block: int
    track: int
    gain: float  # as in `Tracks.gains`. An echo explains next to nothing that its talker has not.

    @property
    def is_heard(self) -> bool:
        return bool((self.speaks > 0.3).sum() >= _HEARD_FRAMES)


def _together(one: Source, other: Source) -> tuple[float, float]:
    """The frames in which both speak, and their share of those of the one who speaks less."""
    frames = float(one.speaks**2 @ other.speaks**2) if one.block == other.block else 0.0
    return frames, frames / (min(float(source.speaks.sum()) for source in (one, other)) + 3)


def compared(one: Source, other: Source) -> np.ndarray:
    """What the judge of speakers sees. Nobody speaks on two tracks at once, so that is part of it."""
    is_near, (frames, share) = one.block == other.block, _together(one, other)
    facts = [is_near, is_near and one.track == other.track, share, np.log10(frames + 1)]
    gains = np.log10(np.sort([one.gain, other.gain]) + 1e-3) / 1.5 + 1
    return np.array([*comparison(one.place, other.place), *facts, *gains], np.float32)


def _are_plainly_two(one: Source, other: Source) -> bool:
    """Whether both explain much of the sound, speak at once, and have other delays.

    In a noisy room such people can leak into each other's tracks until those look alike to the judge.
    """
    return (
        min(one.gain, other.gain) > _OWN_GAIN
        and _together(one, other)[1] > _AT_ONCE
        and np.ptp((one.place.delays - other.place.delays)[one.place.is_live]) > _ELSEWHERE * one.place.spread
    )


def _have_own_microphones(one: Source, other: Source) -> bool:
    """Whether each is far quieter where the other is loudest, as on a call, whose delays mean nothing."""
    own, theirs = (np.where(place.is_live, place.levels, np.nan) for place in (one.place, other.place))
    return bool(np.maximum(own[np.nanargmax(theirs)], theirs[np.nanargmax(own)]) < -_OWN_MICROPHONE_DB)


def same_person(pairs: list[tuple[Source, Source]]) -> np.ndarray:
    """The logit for each pair."""
    are_two = [_are_plainly_two(*pair) or _have_own_microphones(*pair) for pair in pairs]
    rows = torch.from_numpy(np.array([compared(*pair) for pair in pairs]))
    with without_autocast(rows.device):
        return np.where(are_two, -2 * SURE, shipped_judges(rows.device).same_person(rows)[:, 0].numpy())


@dataclass(eq=False)
class Speaker:
    sources: list[Source]
    is_person: float  # a logit
    speaks: list[Stretch] = field(default_factory=list)
    leads: list[Stretch] = field(default_factory=list)  # in which they are the clearest sound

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
        self.speaks, self.leads = self.speaks + other.speaks, self.leads + other.leads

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
