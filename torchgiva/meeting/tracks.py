"""A recording, separated: its blocks' tracks and rest, which wait in a temporary file, and what is known of them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgiva.blocks import fade_in
from torchgiva.diarization.speakers import Stretch, seconds_in, united
from torchgiva.errors import Channel, named_channels, warn
from torchgiva.inputs.channels import Channels
from torchgiva.io.shelf import Shelf, Shelved
from torchgiva.meeting.microphones import Seating, talk_over_each_other
from torchgiva.meeting.plan import Block, Span
from torchgiva.meeting.separation import Report
from torchgiva.meeting.turns import FoundTurns, Turns
from torchgiva.recorders.grouping import Recorder
from torchgiva.signal.channels import Fault

REST = -1  # in place of a speaker's number
_NAMED = 4  # of the stretches that are left
_LEAST_LEFT = 1.0  # seconds, from which speech that is left is worth a warning


class Separated(NamedTuple):
    """One block."""

    block: Block
    shelved: Shelved  # (its speakers and then the rest, samples)
    reports: list[Report]
    left: dict[int, list[Stretch]]  # by channel: the speech that is in no track
    new_voices: dict[int, list[Stretch]]  # as in `Leftover`


def _gathered(parts: list[dict[int, list[Stretch]]]) -> dict[int, list[Stretch]]:
    channels = dict.fromkeys(channel for part in parts for channel in part)
    return {channel: united([own for part in parts for own in part.get(channel, [])]) for channel in channels}


@dataclass(frozen=True)
class MeetingTracks:
    channels: Channels
    listed: FoundTurns  # as they were given or found
    turns: Turns
    seatings: list[Seating]
    blocks: list[Separated]
    shelf: Shelf

    @property
    def reports(self) -> list[Report]:
        return [report for block in self.blocks for report in block.reports]

    @property
    def left_by_channel(self) -> dict[int, list[Stretch]]:
        return _gathered([block.left for block in self.blocks])

    @property
    def new_voice(self) -> list[Stretch]:
        """When somebody who has no track speaks, at the spare microphone that hears most of that."""
        return max(_gathered([block.new_voices for block in self.blocks]).values(), key=seconds_in, default=[])

    @property
    def left_seconds(self) -> float:
        return sum(end - start for start, end in self._all_left())

    def _all_left(self, gap: float = 0) -> list[Stretch]:
        return united([stretch for own in self.left_by_channel.values() for stretch in own], gap)

    @property
    def left(self) -> list[Stretch]:
        """Where the rest holds speech, in seconds, unless that is next to none."""
        stretches = self._all_left(0.5) if self.left_seconds >= _LEAST_LEFT else []
        return [(round(start, 2), round(end, 2)) for start, end in stretches]

    def within(self, start: float, end: float | None) -> "MeetingTracks":
        """For a caller who wants only these seconds, and does not mind speech that is left elsewhere."""
        stop = float("inf") if end is None else end

        def own(left: dict[int, list[Stretch]]) -> dict[int, list[Stretch]]:
            return {c: [(a, b) for a, b in stretches if start <= a and b <= stop] for c, stretches in left.items()}

        return replace(self, blocks=[done._replace(left=own(done.left)) for done in self.blocks])

    def pieces(self) -> Iterator[tuple[int, dict[int, Tensor]]]:
        """In order and without overlap: each piece's first sample, the tracks of those who speak near it, and REST."""
        tails: dict[int, Tensor] = {}
        next_starts = [*(later.block.start for later in self.blocks[1:]), self.channels.n_samples]
        for (block, shelved, *_), next_start in zip(self.blocks, next_starts, strict=False):
            found, length = self.shelf.get(shelved), min(next_start, block.stop) - block.start
            tracks = dict(zip([*block.speakers, REST], found, strict=True))
            for speaker in tracks.keys() | tails.keys() if tails else ():
                track = tracks[speaker] if speaker in tracks else tracks.setdefault(speaker, torch.zeros_like(found[0]))
                fade_in(tails.get(speaker, torch.zeros_like(tails[REST])), track)
            tails = {
                speaker: tracks[speaker][length:] for speaker in (*block.speakers, REST) if next_start < block.stop
            }
            yield block.start, {speaker: track[:length] for speaker, track in tracks.items()}

    def whole(self, rows: list[int]) -> Iterator[Tensor]:
        """Consecutive pieces (rows, samples) of these speakers or REST. A track is silent far from its turns."""
        for _, tracks in self.pieces():
            piece = tracks[REST].new_zeros(len(rows), len(tracks[REST]))
            for row, speaker in zip(piece, rows, strict=True):
                row.copy_(tracks.get(speaker, row))
            yield piece

    def report_for(self, speaker: int, turn: Span | None = None) -> Report:
        """Of the block that holds most of this turn, or of all the speaker's turns."""

        def shared(report: Report) -> int:
            spans = [turn] if turn else [span for span in report.block.turns if span.speaker == speaker]
            return sum(max(0, min(b, span.stop) - max(a, span.start)) for span in spans for a, b in report.served)

        unheard = Report(Block(0, 0, []), [], [], [], [], {speaker: 0}, False)  # where no channel ran
        return max((report for report in self.reports if speaker in report.ref_mic), key=shared, default=unheard)

    def strangers(self) -> list[Recorder]:
        """The places that hold speech, and none of the speakers."""
        places = (seating.place for seating in self.seatings if not seating.preferences and self.turns.speakers)
        return [
            Recorder(tuple(place), None) for place in places if self.left and set(place) & set(self.left_by_channel)
        ]

    def warn(self, rest_name: str) -> None:
        """`rest_name` says where the user finds the rest."""
        self.channels.timeline.warn()
        self.channels.warn()
        self._warn_about_blocks()
        self._warn_about_places()
        if stretches := self.left:
            named = ", ".join(f"{start:.1f} to {end:.1f} s" for start, end in stretches[:_NAMED])
            more = f" and {len(stretches) - _NAMED} more stretches" * (len(stretches) > _NAMED)
            warn(
                "left over",
                f"{self.left_seconds:.1f} s of speech are in no speaker's track ({named}{more}): listen to "
                f"{rest_name}, and correct the turns (--rttm) or give the number of speakers (--sources N)",
            )

    def _warn_about_blocks(self) -> None:
        """Somebody's own channel may well be silent while they listen."""
        own = {mics[0] for seating in self.seatings if seating.is_apart for mics in seating.preferences.values()}
        n_blocks, rate = sum(bool(block.reports) for block in self.blocks), self.channels.sample_rate
        stopped = Counter(
            c for c, _ in {(c, at.block.start) for at in self.reports for c in at.stopped if c not in own}
        )
        clipped = Counter(c for c, _ in {(c, at.block.start) for at in self.reports for c in at.clipped})
        lone = {at.used[0]: at for at in reversed(self.reports) if len(at.used) == 1 and set(at.stopped) - own}
        for channel, report in lone.items():
            start = min([report.block.stop, *(start for start, _ in report.served)]) / rate
            warn("one channel", f"from {start:.0f} s only channel ", Channel(channel), " runs: it is written as it is")
        for channel, count in sorted(stopped.items()):
            ending = f" stops or starts late, and was left out of {count} of {n_blocks} blocks where it is silent"
            warn("stopped", "channel ", Channel(channel), ending)
        for channel, count in sorted(clipped.items()):
            Fault("clipped", channel).doubt(f", and was left out of {count} of {n_blocks} blocks").warn()

    def _warn_about_places(self) -> None:
        whole = Block(0, self.channels.n_samples, list(self.turns.spans.values()))
        seated = [seating.place for seating in self.seatings if seating.preferences]
        unrelated = [recorder.channels for recorder in self.strangers()] + [
            tuple(place) for place in seated[1:] if talk_over_each_other(self.channels, whole, seated[0], place)
        ]
        for place in unrelated:
            warn(
                "unrelated",
                *named_channels(place),
                " cannot be brought into step with the others, and the people there do not take turns with theirs: it "
                "may be another meeting, or over a minute off. If the files follow each other, join them first",
            )
