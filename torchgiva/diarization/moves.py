"""People whose place has changed, because they walk, changed seats, or the microphones were moved."""

from itertools import combinations, pairwise, product
from typing import NamedTuple

import numpy as np

from torchgiva.diarization.places import cosine
from torchgiva.diarization.speakers import Speaker, common, seconds_in
from torchgiva.errors import warn
from torchgiva.spatial.drift import walking

# Cosines of voices. In drawn meetings, 1 in 30 pairs of people reached the first, and none the second.
_ALIKE, _SAME = 0.45, 0.65
_SURELY_SAME = 0.7  # different people in spontaneous talk have reached 0.64
# `scripts/evaluate.py walkers` shows both sides of these. The less a place has said, the less sure is its voice.
_WALKER_SECONDS, _WALKER = (1, 3, 10), (0.33, 0.47, 0.62)
_HANDOVER = 1.0  # seconds for which a walker is heard at two of their places
_OWN_MICROPHONE_DB = 6.0
_SLACK = 2.0  # seconds for which both places may seem to speak, if the move was within a turn


class _Move(NamedTuple):
    """One place falls silent for good, and then another begins with a voice like its own."""

    before: Speaker
    after: Speaker
    likeness: float

    @property
    def gap(self) -> tuple[float, float]:
        """The seconds between which it happened."""
        return _last_word(self.before), _first_word(self.after) + _SLACK

    def coincides(self, other: "_Move") -> bool:
        return self is not other and max(self.gap[0], other.gap[0]) <= min(self.gap[1], other.gap[1])


def _speak_again(*speakers: Speaker) -> bool:
    """Whether any speaks more than once. Two turns in a row say little, however alike their voices."""
    stretches = (pair for speaker in speakers for pair in pairwise(sorted(speaker.speaks)))
    return any(start - end > _SLACK for (_, end), (start, _) in stretches)


def _first_word(speaker: Speaker) -> float:
    return min(start for start, _ in speaker.speaks)


def _last_word(speaker: Speaker) -> float:
    return max(end for _, end in speaker.speaks)


def _voice_likeness(one: Speaker, other: Speaker) -> float:
    """A cosine. A track is taken from one room or line, so the same voice in another needs a track of its own."""
    if not any(a.place.shares_a_microphone(b.place) for a, b in product(one.sources, other.sources)):
        return -np.inf
    return cosine(*(np.sum([s.place.voice * s.place.seconds for s in own.sources], 0) for own in (one, other)))


def _likely_moves(speakers: list[Speaker]) -> list[_Move]:
    """In order of time. Each newcomer is matched with the most alike of those who have fallen silent."""
    moves, earlier = [], list[Speaker]()
    for newcomer in sorted(speakers, key=_first_word):
        silent = (speaker for speaker in earlier if _last_word(speaker) <= _first_word(newcomer) + _SLACK)
        offers = [_Move(speaker, newcomer, _voice_likeness(speaker, newcomer)) for speaker in silent]
        if offers and (best := max(offers, key=lambda move: move.likeness)).likeness > _ALIKE:
            moves.append(best)
            earlier.remove(best.before)
        earlier.append(newcomer)
    return moves


def _one_voice(one: Speaker, other: Speaker, is_counted: bool) -> float:
    """By how much the cosine between two places' voices exceeds what it takes to make them one person.

    It takes less if one of them is heard to walk, or if it `is_counted` that there are too many places.
    """
    levels = one.sources[0].place.levels - other.sources[0].place.levels
    walks = max(walking(one.drifts), walking(other.drifts))
    seconds = min(seconds_in(one.speaks), seconds_in(other.speaks))
    overlaps = (max(0, end - start - _HANDOVER * walks) for start, end in common(one.speaks, other.speaks))
    at_once = sum(overlaps) > 0.3 + 0.2 * seconds
    if at_once or np.ptp(levels) > 2 * _OWN_MICROPHONE_DB or not (walks or _speak_again(one, other)):
        return -np.inf
    needed = np.interp(walks, (0, 1), (_SURELY_SAME, np.interp(seconds, _WALKER_SECONDS, _WALKER)))
    return _voice_likeness(one, other) - float(min(needed, _ALIKE) if is_counted else needed)


def with_walkers_joined(people: list[Speaker], n_speakers: int | None) -> tuple[list[Speaker], bool]:
    """Somebody who walks is found at several places, which have one voice and never speak at once.

    Also says whether somebody walks, and may have another of the places too.
    """
    people, count = list(people), len(people)
    while len(people) > (n_speakers or 1):
        margins = {pair: _one_voice(*pair, bool(n_speakers)) for pair in combinations(people, 2)}
        kept, gone = max(margins, key=margins.__getitem__)
        if margins[kept, gone] < 0:
            break
        kept.absorb(gone)
        people.remove(gone)
    if len(people) < count:
        warn("moved", "one voice comes from several places, so it is taken for one person who moves")
    is_close = any(_one_voice(*pair, False) > _ALIKE - _SAME for pair in combinations(people, 2))
    return people, len(people) < count and is_close


def after_moves(people: list[Speaker], n_speakers: int | None) -> tuple[list[Speaker], bool]:
    """Join the places that one person had in turn. Also says whether a move is left that may have happened.

    Two people may well sound alike and speak one after the other. So a move needs more proof, unless others move at
    that moment too, as when the array is nudged, or there are more places than `n_speakers`.
    """
    moves = _likely_moves(people)
    is_shared = {move: any(map(move.coincides, moves)) for move in moves}
    moves = [move for move in moves if n_speakers or is_shared[move] or _speak_again(move.before, move.after)]
    proven = [move for move in moves if n_speakers or is_shared[move] or move.likeness > _SAME]
    made = sorted(proven, key=lambda move: -move.likeness)[: max(0, len(people) - (n_speakers or 0))]
    if made:
        moment = min(_first_word(move.after) for move in made)
        warn(
            "moved",
            f"the microphones or a speaker seem to have moved before {moment:.0f} s: the places are matched by voice",
        )
    for move in reversed(moves):
        if move in made:
            move.before.absorb(move.after)
    return [speaker for speaker in people if speaker not in [move.after for move in made]], len(made) < len(moves)
