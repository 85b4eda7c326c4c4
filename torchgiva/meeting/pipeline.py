"""From a recording to a track for each speaker. Every way of separating by turns comes through here."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from torchgiva.diarization.diarizer import Diarizer, named_turns
from torchgiva.diarization.enrolled import Voices
from torchgiva.diarization.pieces import SHORTEST_SECONDS
from torchgiva.diarization.speakers import Speaker, Stretch
from torchgiva.errors import InputError, warn
from torchgiva.inputs.channels import Channels
from torchgiva.io.shelf import Shelf
from torchgiva.machine.workers import WorkerPools
from torchgiva.meeting.leftover import leftover
from torchgiva.meeting.mends import reseated, with_lost_speakers, with_speech_at_own_microphones
from torchgiva.meeting.microphones import Seating, seating_of, speakers_by_place
from torchgiva.meeting.naming import named
from torchgiva.meeting.one_direction import HiddenPeople
from torchgiva.meeting.plan import Block, Span, plan_blocks
from torchgiva.meeting.seats import speak_together
from torchgiva.meeting.separation import BlockSeparator, Report
from torchgiva.meeting.separator_spec import SeparatorSpec
from torchgiva.meeting.tracks import MeetingTracks, Separated
from torchgiva.meeting.turns import FoundTurns, Listed, Turns, checked_turns
from torchgiva.recorders.timeline import Sound, Timeline
from torchgiva.settings import MOST_SPEAKERS
from torchgiva.signal.loudness import is_steady
from torchgiva.spatial.array import MicArray

_BLOCK_SECONDS, _SHORTEST_BLOCK_SECONDS = 60.0, 15.0
_BLOCK_SAMPLES = 8 * 60 * 16_000  # over all channels, which bounds the memory
_LEAST_SAID = 0.5  # seconds


class Pipeline:
    """For one recording. `scratch` is the folder in which long tracks wait."""

    def __init__(
        self,
        sound: Sound,
        spec: SeparatorSpec,
        pools: WorkerPools,
        mics: MicArray | None = None,
        block_seconds: float | None = None,
        scratch: Path | None = None,
    ) -> None:
        spec.check()
        self.sound, self.spec, self.pools, self.mics, self.rate = sound, spec, pools, mics, sound.sample_rate
        self._block_seconds, self._shelf = block_seconds, Shelf(scratch)

    def run(
        self,
        turns: Sequence[Listed] | None = None,
        n_speakers: int | None = None,
        n_unread: int = 0,
        voices: Voices | None = None,
    ) -> MeetingTracks:
        """Without `turns` it finds them. `n_unread` counts the lines that could not be read as turns.

        Speakers who are found get the names of their `voices`.
        """
        timeline = self._align(turns)
        self._inspect(timeline, n_speakers)
        people = self._find() if turns is None else None
        first = self._separate(
            named_turns(people or []) if turns is None else turns, n_unread if turns is not None else None
        )
        checked = self._check(first, people)
        return named(checked, voices) if voices and turns is None else checked

    def _align(self, turns: Sequence[Listed] | None) -> Timeline:
        """Given turns count from the first channel's start, unless they are found ones that say otherwise."""
        timeline = Timeline(self.sound, self.pools.host)
        if turns is None or (isinstance(turns, FoundTurns) and turns.span == timeline.whole_span()):
            timeline.span = timeline.whole_span()
        else:
            last = round(max((end for _, _, end in turns if end is not None and end < 1e9), default=0) * self.rate)
            timeline.span = 0, max(timeline.n_samples, min(last, timeline.whole_span()[1]))
        return timeline

    def _inspect(self, timeline: Timeline, n_speakers: int | None) -> None:
        self.channels = Channels(timeline, self.mics is not None, self.pools.host)
        self._separator = BlockSeparator(self.channels, self.spec, self.mics, self.pools.device)
        self._diarizer = Diarizer(self.channels, self.pools, n_speakers, self._separator.settings.backend)

    def _find(self) -> list[Speaker]:
        if self.channels.are_copies:
            raise InputError(
                "all channels are copies of one, so nothing tells where a voice comes from: "
                "record with two or more microphones, pass the turns, or for the words alone use torchgiva transcribe"
            )
        return [] if is_steady(self.channels.power) else self._with_hidden_people(self._diarizer.people())

    def _with_hidden_people(self, people: list[Speaker]) -> list[Speaker]:
        """A place that speaks may be two people in one direction."""
        wanted, backend = self._diarizer.n_speakers, self._diarizer.backend
        for place in self.channels.places:
            room = (wanted or MOST_SPEAKERS) - len(people)
            there = [speaker for speaker in people if self._diarizer.first_channel(speaker) in place]
            there = [speaker for speaker in there if speaker.is_person > 0 and speaker.seconds > _LEAST_SAID]
            if there and room > 0:
                found = HiddenPeople(self.channels, place, self.pools, backend, bool(wanted)).among(there, room)
                people = [speaker for speaker in people if speaker not in there] + found
        return people

    def _separate(
        self, listed: Sequence[Listed], n_unread: int | None, earlier: MeetingTracks | None = None
    ) -> MeetingTracks:
        """The result rests on the sound and the turns alone, so found turns that are given back give the same."""
        n_samples, n_mics = self.channels.n_samples, max(1, len(self.channels.kept))
        is_empty = n_unread is None and not listed
        turns = Turns([], {}, set()) if is_empty else checked_turns(list(listed), n_samples, self.rate, n_unread or 0)
        fitting = min(_BLOCK_SECONDS, max(_SHORTEST_BLOCK_SECONDS, _BLOCK_SAMPLES / (n_mics * self.rate)))
        seconds = fitting if self._block_seconds is None else self._block_seconds
        blocks = plan_blocks(list(turns.spans.values()), n_samples, self.rate, seconds, max(2, n_mics))
        seatings = []
        for place, speakers in zip(
            self.channels.places, speakers_by_place(self.channels, blocks, len(turns.speakers)), strict=True
        ):
            blocks = self._with_dominant_frames(blocks, place, speakers)
            how = self._separator.settings.ref_mic, self.spec.chooses_mics, self._separator.is_compact
            seatings.append(seating_of(self.channels, place, [block.of(speakers) for block in blocks], *how))
        planned = MeetingTracks(
            self.channels, FoundTurns(listed, self.channels.timeline.span), turns, seatings, [], self._shelf
        )
        return self._with_tracks(planned, blocks, earlier)

    def _with_dominant_frames(self, blocks: list[Block], place: list[int], speakers: list[int]) -> list[Block]:
        """Where people talk at once for much of the time, their turns do not say which sound is whose."""
        own = [block.of(speakers) for block in blocks]
        crowded = [block for block in own if block.turns and speak_together(block.activity(self.rate)).any()]
        if not crowded or len(place) < 2:
            return blocks
        spans = {span for block in own for span in block.turns}
        turns = [[(a / self.rate, b / self.rate) for who, a, b in spans if who == speaker] for speaker in speakers]
        found = self._diarizer.dominant_frames(
            place, turns, [(block.start / self.rate, block.stop / self.rate) for block in crowded]
        )
        dominant = [
            Span(who, round(a * self.rate), round(b * self.rate))
            for who, led in zip(speakers, found, strict=True)
            for a, b in led
        ]
        whole, starts = Block(0, 0, [], dominant), {block.start for block in crowded}
        return [
            block._replace(dominant=[*block.dominant, *whole.within(block.start, block.stop).dominant])
            if block.start in starts
            else block
            for block in blocks
        ]

    def _with_tracks(self, planned: MeetingTracks, blocks: list[Block], earlier: MeetingTracks | None) -> MeetingTracks:
        """A block that is as it was in an `earlier` result is not separated again."""
        known = (
            {done.block.start: done for done in earlier.blocks}
            if earlier and earlier.seatings == planned.seatings
            else {}
        )
        new = [block for block in blocks if block.start not in known or known[block.start].block != block]
        separate, listen = (partial(step, planned.seatings) for step in (self._separate_block, self._listen))
        separated = self.pools.map(lambda own: (own, self.channels.read(own.start, own.stop)), separate, new, listen)
        known |= {done.block.start: done for done in separated}
        return replace(planned, blocks=[known[block.start] for block in blocks])

    def _separate_block(
        self, seatings: list[Seating], job: tuple[Block, Tensor]
    ) -> tuple[Block, Tensor, Tensor, list[Report]]:
        (block, audio), reports = job, []
        tracks = audio.new_zeros(len(block.speakers) + 1, audio.shape[1])
        for seating in seatings:
            if (own := block.of(seating.preferences)).turns:
                tracks[list(map(block.speakers.index, own.speakers))], more = self._separator.separate(
                    audio, own, seating
                )
                reports += more
        return block, audio, tracks, reports

    def _listen(self, seatings: list[Seating], job: tuple[Block, Tensor, Tensor, list[Report]]) -> Separated:
        """To what is left of each place: at its speakers' microphones, and at any that hears something of its own."""
        (block, audio, tracks, reports), left, new_voices = job, dict[int, list[Stretch]](), dict[int, list[Stretch]]()
        for seating in seatings:
            place, rows = seating.place, list(map(block.speakers.index, block.of(seating.preferences).speakers))
            own = [report for report in reports if report.used[0] in place]
            heard_at = [mic for report in own for mic in report.ref_mic.values()]
            taken = list(dict.fromkeys(heard_at or place[:1]))
            spare = [mic for mic in (place if seating.is_apart else self.channels.prominent(place)) if mic not in taken]
            # Where a recorder starts or stops, a track changes its microphone, so each part gets filters of its own.
            parts = torch.cat([report.part_of(tracks[rows]) for report in own]) if own[1:] else tracks[rows]
            found = leftover(self.channels, taken, spare, audio, parts, block.start, self._separator.settings.backend)
            for speaker, mic in {k: report.ref_mic[k] for report in own for k in sorted(report.moving)}.items():
                turns = block.of(seating.preferences).solo_turns(speaker, self.rate)
                found, theirs = found.claimed(mic, turns, block.start, self.rate)  # their filters have not kept up
                tracks[block.speakers.index(speaker)] += theirs * self.channels.signs[mic]
            tracks[-1] += found.rest * self.channels.signs[taken[0]]
            left, new_voices = left | found.speech, new_voices | found.new_voices
        return Separated(block, self._shelf.put(tracks), reports, left, new_voices)

    def _check(self, result: MeetingTracks, people: list[Speaker] | None) -> MeetingTracks:
        """Speech that is left is a wrong microphone, a missed turn or talker, or a move. A mend must leave less."""
        if people is None:
            return self._with_moves(self._with_right_microphones(result))
        result, people = self._mended(result, people, self._diarizer.with_newcomer(people, result.new_voice))
        result = self._with_right_microphones(result)
        result, _ = self._mended(result, people, self._diarizer.with_missed(people, result.left_by_channel))
        result, _ = self._mended(result, people, with_speech_at_own_microphones(result))
        self._warn_about_count(len(result.turns.speakers))
        return self._with_moves(result)

    def _mended(
        self, result: MeetingTracks, people: list[Speaker], others: list[Speaker]
    ) -> tuple[MeetingTracks, list[Speaker]]:
        """The result for the `others`, if it leaves less than that for the `people`."""
        if not others or (turns := named_turns(others)) == result.listed:
            return result, people
        mended = self._with_right_microphones(self._separate(turns, None, result))
        return (mended, others) if mended.left_seconds < result.left_seconds else (result, people)

    def _with_right_microphones(self, result: MeetingTracks) -> MeetingTracks:
        fixed = self._separator.settings.ref_mic
        seatings = [
            own if fixed in own.place or not result.left_seconds else reseated(own, result) for own in result.seatings
        ]
        if seatings == result.seatings:
            return result
        mended = self._with_tracks(replace(result, seatings=seatings), [done.block for done in result.blocks], None)
        return min(result, mended, key=lambda found: found.left_seconds)

    def _with_moves(self, result: MeetingTracks) -> MeetingTracks:
        blocks = [with_lost_speakers(done, result) for done in result.blocks]
        if not any(block.moving for block in blocks):
            return result
        return min(result, self._with_tracks(result, blocks, result), key=lambda found: found.left_seconds)

    def _warn_about_count(self, count: int) -> None:
        wanted = self._diarizer.n_speakers
        if (seconds := self.channels.n_samples / self.rate) < SHORTEST_SECONDS:
            warn(
                "too short",
                f"the recording is too short to find its speakers, at {seconds:.2f} s: give at least a second",
            )
        elif wanted and count < wanted:
            warn(
                "count", f"only {count} of the {wanted} speakers were found: the others are too brief, or share a place"
            )
        elif not count:
            warn("nobody", "no speaker was found, so there is no track: check the recording")
        elif self._diarizer.is_doubtful:
            warn("count", f"the count of {count} speakers is doubtful: if you know it, pass --sources N (n_speakers)")
