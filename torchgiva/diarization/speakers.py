"""From the sources of a recording's blocks to its speakers: who is a person, and which two are the same."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch

from torchgiva.diarization.judges import shipped_judges
from torchgiva.diarization.places import Place, comparison, voice_alone
from torchgiva.tensors.precision import without_autocast

Stretch = tuple[float, float]  # in seconds

_HEARD_FRAMES = 3
_KEPT_SOURCES = 6  # of a speaker: the best heard
_OWN_GAIN, _AT_ONCE = 0.05, 0.3  # of the drawn pairs of tracks that reach both, 99 in 100 are two people
SURE = 2.0  # a logit: odds of 7 to 1


@dataclass(frozen=True, eq=False)
class Source:
    """One track of one block, or one side of it."""

    place: Place
    speaks: np.ndarray  # the chance that a person speaks on it, (the block's frames,)
    is_person: float  # a logit
    block: int
    track: int
    gain: float = 0  # as in `Tracks.gains`. An echo explains next to nothing that its talker has not.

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
    return np.array([*comparison(one.place, other.place), *facts], np.float32)


def same_person(pairs: list[tuple[Source, Source]]) -> np.ndarray:
    """The logit for each pair.

    The judge has learnt from tracks that hold one talker each. People who keep talking at once in a noisy room leak
    into each other's tracks, and would look alike to it, so they are not put to it.
    """
    are_two = [min(a.gain, b.gain) > _OWN_GAIN and _together(a, b)[1] > _AT_ONCE for a, b in pairs]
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

    def likeness(self, other: "Speaker") -> float:
        """The logit that the two are one: the mean over their sources, of which the well heard count most."""
        pairs = [(one, another) for one in self.sources for another in other.sources]
        weights = [math.sqrt((one.place.seconds + 0.03) * (another.place.seconds + 0.03)) for one, another in pairs]
        return float(np.average(same_person(pairs).clip(-4 * SURE, 4 * SURE), weights=weights))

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
    likeness = {(a, b): a.likeness(b) for index, b in enumerate(new) for a in speakers[: len(known) + index]}
    while likeness and len(speakers) > at_least:
        kept, gone = max(likeness, key=likeness.__getitem__)
        if min(kept.is_person, gone.is_person) > 0:
            closest = min(closest, abs(likeness[kept, gone] - least))
        if likeness[kept, gone] < least:
            break
        kept.absorb(gone)
        speakers.remove(gone)
        likeness = {pair: value for pair, value in likeness.items() if kept not in pair and gone not in pair}
        likeness |= {(kept, other): kept.likeness(other) for other in speakers if other is not kept}
    return speakers, closest


def at_most(speakers: list[Speaker], count: int) -> list[Speaker]:
    """Whoever spoke least goes to the one who is most like them."""
    speakers = sorted(speakers, key=lambda speaker: -speaker.seconds)
    while len(speakers) > count:
        least = speakers.pop()
        max(speakers, key=least.likeness).absorb(least)
    return speakers


def after_a_nudge(speakers: list[Speaker]) -> tuple[list[Speaker], float | None]:
    """If the array was moved, everybody's place ends at one moment and a new one begins. Their voices join those.

    Also returns that moment in seconds.
    """
    spans = {speaker: (min(speaker.speaks)[0], max(end for _, end in speaker.speaks)) for speaker in speakers}
    for moment in sorted(end for _, end in spans.values()):
        before = [speaker for speaker in speakers if spans[speaker][1] <= moment]
        after = [speaker for speaker in speakers if spans[speaker][0] >= moment - 2 and speaker not in before]
        if min(len(before), len(after)) <= max(1, len(speakers) - len(before) - len(after)):
            continue
        voices = {speaker: _by_voice(speaker) for speaker in before + after}
        likeness = {(a, b): voices[a].likeness(voices[b]) for a in before for b in after}
        matches: list[tuple[Speaker, Speaker]] = []
        for pair in sorted(likeness, key=likeness.__getitem__, reverse=True):
            matches += [pair] if likeness[pair] > 0 and not any(set(pair) & set(other) for other in matches) else []
        if len(matches) > 1:
            for kept, gone in matches:
                kept.absorb(gone)
            return [speaker for speaker in speakers if speaker not in dict(matches).values()], moment
    return speakers, None


def _by_voice(speaker: Speaker) -> Speaker:
    """As if one microphone had heard them, in a block of their own."""
    return Speaker([Source(voice_alone(s.place), s.speaks, 0, id(s), s.track) for s in speaker.sources], 0)
