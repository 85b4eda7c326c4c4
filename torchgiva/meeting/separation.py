"""Separating a meeting block by block, into one track per speaker."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import torch
from torch import Tensor

from torchgiva.errors import InputError, warn
from torchgiva.meeting.microphones import clarity, unusable_channels
from torchgiva.meeting.plan import Block, Span, plan_blocks
from torchgiva.meeting.presence import Presence, channel_sets
from torchgiva.meeting.seats import find_seats
from torchgiva.recorders.grouping import InStep, Recorder
from torchgiva.separator import GuidedIVA
from torchgiva.signal.channels import Fault
from torchgiva.signal.level import normalize_level
from torchgiva.signal.runs import runs
from torchgiva.spatial.array import MicArray
from torchgiva.spatial.shape import shape_of
from torchgiva.stages.blocks import fade_in
from torchgiva.stages.dereverb import dereverberate

_BLOCK_SECONDS = 60.0
_BLOCK_SAMPLES = 8 * 60 * 16_000  # over all channels, which bounds the memory
_SHORTEST_BLOCK_SECONDS = 15.0
_PIECE_SAMPLES = 1 << 20


@dataclass
class Report:
    """How one block was separated, or the part of it in which one set of channels runs."""

    block: Block
    served: list[tuple[int, int]]  # the spans of the recording that it gave
    left_out: list[Fault]
    ref_mic: dict[int, int] = field(default_factory=dict)  # per speaker
    doa: dict[int, float] = field(default_factory=dict)


def _picked(audio: Tensor, channels: Sequence[int]) -> Tensor:
    """Some channels, in rising order."""
    return audio if len(channels) == len(audio) else audio[list(channels)]


class Meeting:
    """`build(mics, **settings)` gives a separator on the device that `recording` reads to."""

    def __init__(
        self,
        recording: InStep,
        n_samples: int,
        turns: Sequence[Span],
        mics: MicArray | None,
        build: Callable[..., GuidedIVA],
        block_seconds: float | None,
        chooses_mics: bool,
    ) -> None:
        self.recording, self.n_samples, self.read, n_mics = recording, n_samples, recording.read, recording.n_channels
        self.is_placed = mics is not None and not recording.is_moved  # a moved channel has lost its true delay
        positions = (mics or MicArray.linear(n_mics, 0.01)).positions.detach()  # only directions need true ones
        whole = build(MicArray(positions))
        self.settings, self.rate, self.has_postfilter = whole.settings, whole.sample_rate, whole.postfilter is not None
        if self.settings.n_sources:
            raise InputError("the turns decide how many outputs there are: leave n_sources (--sources) out")
        own = {"dereverb": False, "check_values": False}
        self._separator = lru_cache(8)(lambda used, mic: build(MicArray(positions[list(used)]), ref_mic=mic, **own))
        fitting = max(_SHORTEST_BLOCK_SECONDS, _BLOCK_SAMPLES / (n_mics * self.rate))
        self.blocks = plan_blocks(
            turns,
            self.n_samples,
            self.rate,
            min(_BLOCK_SECONDS, fitting) if block_seconds is None else block_seconds,
            n_mics,
        )
        self.n_speakers = 1 + max(turn.speaker for turn in turns)
        self.reports: list[Report] = []
        self._merit = torch.zeros(self.n_speakers, n_mics)  # of each microphone as a speaker's reference
        if chooses_mics:
            for block in self.blocks:
                audio = normalize_level(self.read(block.start, block.stop)[None], None)[0][0]
                self._merit[block.speakers] += clarity(audio, block.activity(self.rate), self.rate).cpu()
        elif self.settings.ref_mic is not None:
            self._merit[:, self.settings.ref_mic] = 1

    def _separate(self, block: Block) -> Tensor:
        """(the block's speakers, samples)."""
        audio, gain = (part[0] for part in normalize_level(self.read(block.start, block.stop)[None], None))
        tracks = audio.new_zeros(len(block.speakers), audio.shape[-1])
        for presence in channel_sets(audio, self.rate):
            served, heard = (
                [(block.start, block.stop)]
                if share is None
                else [(block.start + start, block.start + stop) for start, stop in runs((share > 0.5).cpu().numpy())]
                for share in (presence.serving, presence.running)
            )
            turns = [own for own in block.turns if any(own.start < stop and own.stop > start for start, stop in heard)]
            if turns:
                own_audio = audio if presence.running is None else audio * presence.running
                report = Report(block._replace(turns=turns), served, self._faults(own_audio, presence))
                self.reports.append(report)
                found = self._separate_channels(own_audio, report)
                rows = [block.speakers.index(speaker) for speaker in report.block.speakers]
                tracks[rows] += found if presence.serving is None else found * presence.serving
        return tracks * gain

    def _faults(self, audio: Tensor, presence: Presence) -> list[Fault]:
        channels = presence.channels
        faults = [Fault("dead", channel) for channel in range(len(audio)) if channel not in channels]
        for kind, own, original in unusable_channels(_picked(audio, channels), self.rate) if channels else ():
            faults.append(Fault(kind, channels[own], None if original is None else channels[original]))
        sound = set(channels) - {fault.channel for fault in faults}
        strangers = sorted(sound & set(self.recording.unusable))
        return sorted(faults + [Fault("out of step", channel) for channel in strangers], key=lambda own: own.channel)

    def _separate_channels(self, audio: Tensor, report: Report) -> Tensor:
        """The speakers of the report's block, from the channels that it does not leave out."""
        block, speakers = report.block, report.block.speakers
        used = tuple(sorted(set(range(len(audio))) - {fault.channel for fault in report.left_out})) or (0,)
        references = self._merit[speakers][:, used].argmax(1).tolist()
        report.ref_mic = {speaker: used[mic] for speaker, mic in zip(speakers, references, strict=True)}
        audio, activity, cues = _picked(audio, used), block.activity(self.rate), {}
        if len(used) < 2:
            if audio.any():
                since = min([block.stop, *(start for start, _ in report.served)]) / self.rate
                warn(f"from {since:.0f} s only channel {used[0]} is usable: it is written as it is")
            return audio.repeat(len(speakers), 1)
        if self.is_placed:
            shape = shape_of(self._separator(used, references[0]).positions)
            seats = find_seats(audio, activity, shape, self.rate, self.settings.speed_of_sound)
            report.doa = dict(zip(speakers, seats.azimuth.tolist(), strict=True))
            if len(speakers) > 1 and (len(speakers) <= len(used) or self.has_postfilter):
                cues = {"doa": seats.azimuth, "doa_std": seats.std}
        if self.settings.dereverb:
            audio = dereverberate(audio[None], None, self.rate, self.settings)[0]
        if len(speakers) == 1:  # the second output takes what is heard outside the turns
            activity = torch.cat([activity, torch.zeros_like(activity)])
        tracks = audio.new_empty(len(speakers), audio.shape[-1])
        for mic in set(references):
            own = [row for row, reference in enumerate(references) if reference == mic]
            is_lone = len(speakers) == 1 and not self.has_postfilter  # a linear stage could only split them
            tracks[own] = audio[mic] if is_lone else self._separator(used, mic)(audio, activity=activity, **cues)[own]
        return tracks

    @torch.no_grad()
    def pieces(self) -> Iterator[tuple[int, dict[int, Tensor]]]:
        """In order and without overlap: each piece's first sample, and the tracks of those who speak near it."""
        tails: dict[int, Tensor] = {}
        for block, next_start in zip(self.blocks, [*(b.start for b in self.blocks[1:]), self.n_samples], strict=True):
            tracks, length = dict(zip(block.speakers, self._separate(block), strict=True)), next_start - block.start
            silence = next(iter(tracks.values())).new_zeros(block.stop - block.start)
            for speaker in tracks.keys() | tails.keys() if tails else ():
                tail = tails.get(speaker, silence[: len(next(iter(tails.values())))])
                fade_in(tail, tracks.setdefault(speaker, silence.clone()))
            tails = {speaker: tracks[speaker][length:] for speaker in block.speakers if next_start < block.stop}
            yield block.start, {speaker: track[:length] for speaker, track in tracks.items()}

    def whole_tracks(self) -> Iterator[Tensor]:
        """Consecutive pieces (speakers, samples) of the whole recording, silent far from a speaker's turns."""
        done, like = 0, self.read(0, 1)

        def silence(stop: int) -> Iterator[Tensor]:
            return (
                like.new_zeros(self.n_speakers, min(_PIECE_SAMPLES, stop - at))
                for at in range(done, stop, _PIECE_SAMPLES)
            )

        for start, tracks in self.pieces():
            yield from silence(start)
            piece = like.new_zeros(self.n_speakers, len(next(iter(tracks.values()))))
            for speaker, track in tracks.items():
                piece[speaker] = track
            done = start + piece.shape[1]
            yield piece
        yield from silence(self.n_samples)

    def report_for(self, speaker: int, turn: Span | None = None) -> Report:
        """Of the block, among those done, that holds most of this turn, or of all the speaker's turns."""

        def shared(report: Report) -> int:
            own = [turn] if turn else [span for span in report.block.turns if span.speaker == speaker]
            return sum(max(0, min(b, span.stop) - max(a, span.start)) for span in own for a, b in report.served)

        return max((report for report in self.reports if speaker in report.ref_mic), key=shared)

    def recorders(self) -> list[Recorder]:
        """Those that were brought into step, and the channels that were left out only because they could not be."""
        strangers = {own.channel for report in self.reports for own in report.left_out if own.kind == "out of step"}
        moved = [recorder for recorder in self.recording.recorders if recorder.clock]
        return moved + [Recorder(tuple(sorted(strangers)), None)] * bool(strangers)

    def notes(self, numbers: list[int] | None = None) -> list[str]:
        """A sentence per moved recorder and per fault. `numbers` are what the user calls the channels."""
        counts = Counter(fault for fault, _ in {(own, at.block.start) for at in self.reports for own in at.left_out})
        notes = [
            f"{recorder.describe(self.rate, numbers)}. It was {'brought into step' if recorder.clock else 'left out'}"
            for recorder in self.recorders()
        ]
        return notes + [
            f"{fault.describe(numbers)}, and was left out of {count} of {len(self.blocks)} blocks"
            + (" where it is silent" if fault.kind == "dead" else "")
            for fault, count in sorted(counts.items(), key=lambda entry: (entry[0].channel, entry[0].kind))
            if fault.kind != "out of step"
        ]
