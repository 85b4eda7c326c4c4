"""Who spoke when in a whole recording: block by block, with each speaker known again by their place and voice."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain

import numpy as np

from torchgiva.blocks import block_spans, within_memory
from torchgiva.diarization.block import Heard, Piece, listen
from torchgiva.diarization.moves import after_moves, with_walkers_joined
from torchgiva.diarization.pieces import listened_to, pieces_of
from torchgiva.diarization.shared_line import Line, by_voice
from torchgiva.diarization.speakers import SURE, Speaker, Stretch, at_most, joined, seconds_in, united
from torchgiva.errors import warn
from torchgiva.inputs.channels import Channels
from torchgiva.machine.workers import WorkerPools
from torchgiva.settings import MOST_SPEAKERS

_BLOCK_SECONDS, _REMEMBERED_BLOCKS = 64.0, 4
_BREATH, _LONGEST_PAUSE, _SHORTEST_TURN = 0.3, 0.5, 0.12  # seconds
_LEAST_MISSED = 0.7  # seconds of speech that is left over, from which it may be a new speaker's
_DOUBT = SURE / 3
_UNLIKELY = -2 * SURE  # the logit from which a track is a person after all, if its speech turns out to be left over
_SAME_SOUND = 0.95  # coherence, in phase, that two microphones in a room do not reach

Found = tuple[str, float, float]


def _turns_of(speaker: Speaker, speakers: list[Speaker]) -> list[Stretch]:
    """A short pause stays within a turn, unless somebody else takes over in it."""
    others = sorted(start for other in speakers if other is not speaker for start, _ in united(other.speaks, _BREATH))
    turns: list[Stretch] = []
    for start, end in united([own for own in united(speaker.speaks) if own[1] - own[0] >= _SHORTEST_TURN], _BREATH):
        paused = turns[-1][1] if turns else -math.inf
        if start - paused < _LONGEST_PAUSE and bisect_left(others, paused - _BREATH) == bisect_left(others, start):
            start = turns.pop()[0]
        turns.append((start, end))
    return [(round(start, 3), math.floor(1000 * end) / 1000) for start, end in turns]


def _counted(speakers: list[Speaker], n_blocks: int, n_speakers: int | None) -> tuple[list[Speaker], bool]:
    """The people among all that the blocks found, and whether their count is doubtful.

    Each block may mislead, so more blocks need more proof.
    """
    least = math.log(n_blocks)
    speakers, closest = joined([], speakers, -least / 2, n_speakers or 1)
    proof = {speaker: speaker.is_person - least for speaker in speakers}
    # Where nobody is certain, a doubtful track is of more use than none.
    enough = 0 if any(value > 0 for value in proof.values()) else -_DOUBT
    people = [speaker for speaker in speakers if proof[speaker] > enough]
    doubtful = sorted((s for s in speakers if s not in people and s.is_person > -SURE), key=lambda s: -s.is_person)
    people, may_have_moved = after_moves(people, n_speakers)
    people, may_walk = with_walkers_joined(people, n_speakers)
    if n_speakers:
        return at_most(people + doubtful[: max(0, n_speakers - len(people))], n_speakers), False
    return people, may_have_moved or may_walk or min([closest, *map(abs, proof.values())]) < _DOUBT


def _hear_the_same(speakers: list[Speaker]) -> bool:
    """Whether the channels hold one sound, but for their gain and their noise."""
    places = [speaker.sources[0].place for speaker in speakers]
    return all(p.coherence.any() and np.median(abs(p.coherence.real[p.coherence != 0])) > _SAME_SOUND for p in places)


def named_turns(people: list[Speaker]) -> list[Found]:
    """By rising start. The speakers are numbered in the order of their first words."""
    turns = sorted(filter(None, (_turns_of(speaker, people) for speaker in people)))
    named = ((f"speaker{number}", *turn) for number, own in enumerate(turns) for turn in own)
    return sorted(named, key=lambda turn: turn[1])


class Diarizer:
    """Listens to each place of a recording block by block, in memory that does not grow with its length."""

    def __init__(self, channels: Channels, pools: WorkerPools, n_speakers: int | None, backend: str) -> None:
        self.channels, self.pools, self.n_speakers, self.backend = channels, pools, n_speakers, backend
        self._places = [listened_to(channels, place) for place in channels.places]
        self._listened = [channel for place in self._places for channel in place]
        self._spans = block_spans(channels.n_samples, channels.sample_rate, _BLOCK_SECONDS)
        self._at_least = (n_speakers or 0) * (len(self._spans) == len(self._places) == 1)
        self.is_doubtful = False  # of the count of its `people`
        self._recent = dict[tuple[int, int], list[Heard]]()

    def _heard_in(self, spans: Iterable[tuple[int, int]]) -> Iterator[list[Heard]]:
        rate, recent = self.channels.sample_rate, dict(self._recent)

        def read(span: tuple[int, int]) -> tuple[tuple[int, int], list[Piece]]:
            return span, [] if span in recent else pieces_of(self.channels, self._places, *span)

        def within(piece: Piece) -> Iterator[Heard]:
            def between(start: int, stop: int) -> Heard:
                part = Piece(piece.start + start, piece.audio[:, start:stop], piece.is_live)
                return listen(part, rate, self.pools.device, self._at_least, self.backend)

            return (heard for _, heard in within_memory(between, 0, piece.audio.shape[1], rate))

        def hear(job: tuple[tuple[int, int], list[Piece]]) -> tuple[tuple[int, int], list[Heard]]:
            return job[0], recent.get(job[0]) or list(chain.from_iterable(map(within, job[1])))

        for span, heard in self.pools.map(read, hear, spans):
            self._recent = dict([*self._recent.items(), (span, heard)][-_REMEMBERED_BLOCKS:])
            yield heard

    def _heard_during(self, stretches: list[Stretch]) -> Iterator[Heard]:
        edges = np.array(stretches).reshape(-1, 2) * self.channels.sample_rate
        spans = [span for span in self._spans if ((edges[:, 0] < span[1]) & (edges[:, 1] > span[0])).any()]
        return chain.from_iterable(self._heard_in(spans))

    def first_channel(self, speaker: Speaker) -> int:
        """Of those on which the speaker was found."""
        return self._listened[int(speaker.sources[0].place.is_live.argmax())]

    def _line_of(self, speaker: Speaker) -> int | None:
        """The channel, for a speaker who is heard in a place that has only one."""
        first = self.first_channel(speaker)
        return first if [first] in self._places else None

    def _one_per_line(self, speakers: list[Speaker]) -> list[Speaker]:
        """One channel has no places, so at first all of its speech is one speaker's."""
        firsts: dict[int, Speaker] = {}
        for speaker in (speaker for speaker in speakers if speaker.is_person > 0):
            if (line := self._line_of(speaker)) is not None and firsts.setdefault(line, speaker) is not speaker:
                firsts[line].absorb(speaker)
                firsts[line].forget()
                speakers = [other for other in speakers if other is not speaker]
        return speakers

    def _with_shared_lines(self, people: list[Speaker]) -> list[Speaker]:
        on_lines = {speaker: line for speaker in people if (line := self._line_of(speaker)) is not None}
        lines = [Line.of(speaker, self.channels, line) for speaker, line in on_lines.items()]
        found, is_doubtful = by_voice(lines, self.n_speakers and self.n_speakers - len(people))
        if is_doubtful:
            warn(
                "count",
                "one of the channels may hold several people: if you know their number, pass --sources N (n_speakers)",
            )
        return [speaker for speaker in people if speaker not in on_lines] + found

    def people(self) -> list[Speaker]:
        speakers = list[Speaker]()
        for heard in chain.from_iterable(self._heard_in(self._spans)):
            known = [speaker for speaker in speakers if speaker.is_person > -SURE]
            speakers = at_most(joined(known, heard.speakers(self._at_least), SURE, self._at_least)[0], MOST_SPEAKERS)
            for speaker in speakers:
                speaker.forget()
        people, self.is_doubtful = _counted(self._one_per_line(speakers), len(self._spans), self.n_speakers)
        people = self._with_shared_lines(people)
        if people and _hear_the_same(people):
            warn(
                "same sound",
                "the channels hold the same sound, as of one microphone on two inputs or stereo that was folded to "
                "mono, so speakers cannot be told apart by their places: record with two or more microphones, or pass "
                "the turns",
            )
        return people

    def with_newcomer(self, people: list[Speaker], speaks: list[Stretch]) -> list[Speaker]:
        """One more, whose voice is known to be nobody else's, if they say enough and there is room for them."""
        is_wanted = seconds_in(speaks) >= _LEAST_MISSED and len(people) < (self.n_speakers or MOST_SPEAKERS)
        return [*people, Speaker([], SURE, speaks)] if is_wanted else people

    def with_missed(self, people: list[Speaker], missed: Mapping[int, list[Stretch]]) -> list[Speaker]:
        """`missed` has, by channel, speech that is in no track. It goes to one of the `people`, or to a new one."""
        people, strangers = [replace(speaker) for speaker in people], list[Speaker]()
        placed = [speaker for speaker in people if speaker.sources]
        for heard in self._heard_during([stretch for stretches in missed.values() for stretch in stretches]):
            for index, channel in enumerate(self._listened):
                for claim in heard.claims(missed.get(channel, []), index) if heard.is_live[index] else ():
                    if placed and claim.likeness(owner := max(placed, key=claim.likeness)) > 0:
                        owner.speaks = owner.speaks + claim.speaks
                    else:
                        strangers = joined(strangers, [claim], 0)[0]
        new = [s for s in strangers if s.seconds >= _LEAST_MISSED and s.is_person > _UNLIKELY]
        room = (self.n_speakers or MOST_SPEAKERS) - len(people)
        return people + sorted(new, key=lambda speaker: -speaker.seconds)[:room]

    def dominant_frames(
        self, place: list[int], turns: list[list[Stretch]], during: list[Stretch]
    ) -> list[list[Stretch]]:
        """When each speaker of a place is the clearest sound. It rests on the sound and their `turns` alone."""
        is_there, dominant = np.isin(self._listened, place), [list[Stretch]() for _ in turns]
        for heard in self._heard_during(during):
            if (heard.is_live & is_there).any():
                dominant = [old + new for old, new in zip(dominant, heard.dominant_frames(turns), strict=True)]
        return dominant
