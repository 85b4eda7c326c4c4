"""Separating a meeting block by block, into one track per speaker."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgiva.blocks import cross_faded, fade_in, within_memory
from torchgiva.errors import InputError
from torchgiva.linear.dereverb import dereverberate
from torchgiva.machine.workers import Crew
from torchgiva.meeting.bleed import kept_clean
from torchgiva.meeting.microphones import References, clarity, unusable_channels
from torchgiva.meeting.plan import Block, Span, plan_blocks
from torchgiva.meeting.presence import Presence, channel_sets, faded
from torchgiva.meeting.seats import find_seats, hardly_pauses, implied_positions, measured_delays, speak_together
from torchgiva.recorders.grouping import InStep, Recorder
from torchgiva.separator import GuidedIVA
from torchgiva.signal.channels import Fault
from torchgiva.signal.level import normalize_level
from torchgiva.signal.runs import runs
from torchgiva.spatial.array import MicArray
from torchgiva.spatial.direct import delayed
from torchgiva.spatial.polarity import polarity
from torchgiva.spatial.shape import shape_of
from torchgiva.tensors.memory import joined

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
    is_apart: bool = False  # whether the speakers have microphones of their own

    def used(self, n_channels: int) -> tuple[int, ...]:
        return tuple(sorted(set(range(n_channels)) - {fault.channel for fault in self.left_out})) or (0,)


class _Prepared(NamedTuple):
    """A block on the host, with a run for each set of channels."""

    block: Block
    audio: Tensor  # (channels, samples), at the reference level
    gain: Tensor
    runs: list[tuple[Presence, Report]]


def _picked(audio: Tensor, channels: Sequence[int]) -> Tensor:
    """Some channels, in rising order."""
    return audio if len(channels) == len(audio) else audio[list(channels)]


class Meeting:
    """`build(mics, **settings)` gives a separator on the crew's device. The tracks come on the host.

    `leads` are the moments in which each speaker is the clearest sound, if those are known beside the `turns`.
    """

    def __init__(
        self,
        recording: InStep,
        n_samples: int,
        turns: Sequence[Span],
        mics: MicArray | None,
        build: Callable[..., GuidedIVA],
        block_seconds: float | None,
        chooses_mics: bool,
        crew: Crew,
        leads: Sequence[Span] = (),
    ) -> None:
        self.recording, self.n_samples, self.crew, n_mics = recording, n_samples, crew, recording.n_channels
        self.is_placed = mics is not None and not recording.is_moved  # a moved channel has lost its true delay
        positions = (mics or MicArray.linear(n_mics, 0.01)).positions.detach()  # only directions need true ones
        whole = build(MicArray(positions))
        self.settings, self.rate, self.has_postfilter = whole.settings, whole.sample_rate, whole.postfilter is not None
        if self.settings.n_sources:
            raise InputError("the turns decide how many outputs there are: leave n_sources (--sources) out")
        fewer = self.settings.method.turn_iterations  # turns settle the filters sooner than directions do
        self._by_turns = {"n_iter": fewer} if fewer and whole._has_default_iterations else {}
        plain = {"dereverb": False, "check_values": False}

        @lru_cache(8)
        def separator(points: tuple[tuple[float, ...], ...], mic: int, **more: Any) -> GuidedIVA:
            return build(MicArray(points), ref_mic=mic, **plain, **more)

        self._separator, self._positions = separator, positions
        fitting = max(_SHORTEST_BLOCK_SECONDS, _BLOCK_SAMPLES / (n_mics * self.rate))
        seconds = min(_BLOCK_SECONDS, fitting) if block_seconds is None else block_seconds
        self.blocks = plan_blocks(turns, self.n_samples, self.rate, seconds, n_mics, leads)
        self.n_speakers = 1 + max(turn.speaker for turn in turns)
        self.reports: list[Report] = []
        self._hears_own = self.settings.method.hears_own_mics
        is_compact = self.is_placed and not shape_of(positions).wideness
        self._references = References(self.n_speakers, n_mics, self.settings.ref_mic, chooses_mics, is_compact)
        if chooses_mics and not self._hears_own:  # earlier revisions listen to the whole recording first
            for block in self.blocks:
                audio = normalize_level(recording.read(block.start, block.stop)[None], None)[0][0]
                found = clarity(audio, block.activity(self.rate), None, self.rate)
                self._references.add(block.speakers, tuple(range(n_mics)), *found)

    def _prepare(self, block: Block) -> tuple[_Prepared, Any]:
        """With the arguments of `References.add`, from the run that has the most channels."""
        audio, gain = (part[0] for part in normalize_level(self.recording.read(block.start, block.stop)[None], None))
        prepared = _Prepared(block, audio, gain, [])
        for presence in channel_sets(audio, self.rate, block.alone(self.rate) if self._hears_own else None):
            served, heard = (
                [(block.start, block.stop)]
                if share is None
                else [(block.start + start, block.start + stop) for start, stop in runs((share > 0.5).numpy())]
                for share in (presence.serving, presence.running)
            )
            turns = [
                turn for turn in block.turns if any(turn.start < stop and turn.stop > start for start, stop in heard)
            ]
            if turns:
                faults = self._faults(presence.masked(audio), presence)
                prepared.runs.append((presence, Report(block._replace(turns=turns), served, faults)))
        if not (self._hears_own and prepared.runs):
            return prepared, None
        presence, report = max(prepared.runs, key=lambda run: len(run[0].channels))
        lost = {fault.channel for fault in report.left_out if fault.kind in ("dead", "copy")}
        channels, marks = (
            tuple(sorted(set(presence.channels) - lost)),
            (report.block.activity(self.rate), report.block.alone(self.rate)),
        )
        if not channels:
            return prepared, None
        found = clarity(_picked(audio, channels), *marks, self.rate, presence.running)
        return prepared, (report.block.speakers, channels, *found)

    def _faults(self, audio: Tensor, presence: Presence) -> list[Fault]:
        channels = presence.channels
        faults = [Fault("dead", channel) for channel in range(len(audio)) if channel not in channels]
        for kind, channel, original in unusable_channels(_picked(audio, channels), self.rate) if channels else ():
            faults.append(Fault(kind, channels[channel], None if original is None else channels[original]))
        sound = set(channels) - {fault.channel for fault in faults}
        strangers = sorted(sound & set(self.recording.unusable))
        return sorted(
            faults + [Fault("out of step", channel) for channel in strangers], key=lambda fault: fault.channel
        )

    def _with_references(self) -> Iterator[_Prepared]:
        """Each block's choice of microphones rests on all blocks up to it, so this part goes in order."""
        for prepared, evidence in self.crew.host.map(self._prepare, self.blocks):
            if evidence is not None:
                self._references.add(*evidence)
            for _, report in prepared.runs:
                speakers = report.block.speakers
                owned = self._references.owned(speakers) if self._hears_own else set()
                report.is_apart = bool(owned)
                report.left_out = [f for f in report.left_out if f.channel not in owned or f.kind in ("dead", "copy")]
                report.ref_mic = self._references.choose(speakers, report.used(len(prepared.audio)), report.is_apart)
                self.reports.append(report)
            yield prepared

    def _separate(self, prepared: _Prepared) -> Tensor:
        """(the block's speakers, samples)."""
        block, audio, gain, _ = prepared
        tracks = audio.new_zeros(len(block.speakers), audio.shape[-1])
        for presence, report in prepared.runs:
            run = partial(self._separate_span, _picked(presence.masked(audio), report.used(len(audio))), report)
            found = joined(list(cross_faded(within_memory(run, block.start, block.stop, self.rate))), 1)
            for speaker, track in zip(report.block.speakers, found, strict=True):
                tracks[block.speakers.index(speaker)] += track if presence.serving is None else track * presence.serving
        return tracks.mul_(gain)

    def _separate_span(self, audio: Tensor, report: Report, start: int, stop: int) -> Tensor:
        """All speakers of the report's block in a span of it, which is shorter if the block did not fit the memory."""
        block, span = report.block, report.block.within(start, stop)
        audio = audio[:, start - block.start : stop - block.start]
        if span.speakers == block.speakers:
            return self._separate_upright(audio, span, report)
        tracks = audio.new_zeros(len(block.speakers), stop - start)
        if span.turns:
            tracks[list(map(block.speakers.index, span.speakers))] = self._separate_upright(audio, span, report)
        return tracks

    def _separate_upright(self, audio: Tensor, block: Block, report: Report) -> Tensor:
        """With inverted channels turned, for the delays and the beams. Each track keeps its microphone's polarity."""
        if not self.settings.method.measures_delays or (signs := polarity(audio[None], self.rate)[0]).min() > 0:
            return self._separate_channels(audio, block, report)
        used = report.used(self.recording.n_channels)
        heard_at = [used.index(report.ref_mic[speaker]) for speaker in block.speakers]
        return self._separate_channels(audio * signs, block, report) * signs[heard_at]

    def _guides(
        self, audio: Tensor, block: Block, report: Report, used: tuple[int, ...]
    ) -> tuple[dict[str, Any], Tensor]:
        """What the separator is told of the speakers' places, beside their turns, and where its microphones are."""
        activity, count, guides = block.activity(self.rate), len(block.speakers), dict[str, Any]()
        frames, positions = block.alone(self.rate) if block.leads else activity, self._positions[list(used)]
        if self.is_placed:
            seats = find_seats(audio, frames, shape_of(positions), self.rate, self.settings.speed_of_sound)
            report.doa |= dict(zip(block.speakers, seats.azimuth.tolist(), strict=True))
            guides = {"doa": seats.azimuth, "doa_std": seats.std} if count > 1 else {}
        needs_delays = speak_together(activity).any() or hardly_pauses(activity).any()  # turns then say too little
        if needs_delays and self.settings.method.measures_delays and not report.is_apart:
            # Somebody may never be the clearest. They then get what the others leave unexplained in their turns.
            delays = measured_delays(audio, frames + 0.01 * activity, self.rate)
            hertz = self.settings.stft(self.rate).frequencies(self.rate, audio.device)
            guides = {"steering": delayed(delays, hertz.to(delays))}
            if count > 1 and not self.is_placed:
                positions = implied_positions(delays, self.settings.speed_of_sound)
        return guides if count <= len(used) or self.has_postfilter else {}, positions

    def _separate_channels(self, audio: Tensor, block: Block, report: Report) -> Tensor:
        """The speakers of the block, from the channels that the report does not leave out."""
        used, activity, count = report.used(self.recording.n_channels), block.activity(self.rate), len(block.speakers)
        references = [used.index(report.ref_mic[speaker]) for speaker in block.speakers]
        if len(used) < 2:
            return audio * faded(activity, audio.shape[-1]) if self._hears_own else audio.repeat(count, 1)
        audio = audio.to(self.crew.device)
        guides, positions = self._guides(audio, block, report, used)
        separator_at = partial(self._separator, tuple(map(tuple, positions.tolist())))
        sooner = self._by_turns if len(used) > 2 and not guides else {}
        if self.settings.dereverb:
            audio = dereverberate(audio[None], None, self.rate, self.settings)[0]
        if count == 1 and not self.has_postfilter:  # a linear stage could only split them
            return audio[references].cpu()
        if "steering" in guides:  # among people who talk at once, a pause that is marked wrongly costs several dB
            activity = activity.maximum(speak_together(activity)[:, None])
        if count == 1:  # a second output takes what is heard outside the turns
            guides["activity"] = torch.cat([activity, torch.zeros_like(activity)])
        elif "steering" not in guides or not activity.all():
            guides["activity"] = activity
        if not self._hears_own:
            found = {mic: separator_at(mic)(audio, **guides).cpu() for mic in set(references)}
            return torch.stack([found[mic][row] for row, mic in enumerate(references)])
        if len(set(references)) > 1 and (report.is_apart or not self.settings.beam):
            guides["ref_mics"] = references
        separator = separator_at(references[0], **({"beam": False} if report.is_apart else sooner))
        tracks = separator.separate(audio, **guides).waveform[:count]
        if report.is_apart and self.has_postfilter and self.settings.max_attenuation is None:  # it is not linear either
            marks = torch.stack([activity, block.alone(self.rate)]).to(audio)
            tracks = kept_clean(tracks, torch.stack([audio[mic] for mic in references]), marks[0], marks[1], self.rate)
        return tracks.cpu()

    def pieces(self) -> Iterator[tuple[int, dict[int, Tensor]]]:
        """In order and without overlap: each piece's first sample, and the tracks of those who speak near it."""
        tails: dict[int, Tensor] = {}
        next_starts = [*(block.start for block in self.blocks[1:]), self.n_samples]
        separated = self.crew.compute.map(self._separate, self._with_references())
        for block, next_start, found in zip(self.blocks, next_starts, separated, strict=True):
            tracks, length = dict(zip(block.speakers, found, strict=True)), next_start - block.start
            for speaker in tracks.keys() | tails.keys() if tails else ():
                tail = tails.get(speaker, torch.zeros_like(next(iter(tails.values()))))
                fade_in(
                    tail,
                    tracks[speaker] if speaker in tracks else tracks.setdefault(speaker, torch.zeros_like(found[0])),
                )
            tails = {speaker: tracks[speaker][length:] for speaker in block.speakers if next_start < block.stop}
            yield block.start, {speaker: track[:length] for speaker, track in tracks.items()}

    def whole_tracks(self) -> Iterator[Tensor]:
        """Consecutive pieces (speakers, samples) of the whole recording, silent far from a speaker's turns."""
        done, like = 0, self.recording.read(0, 1)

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
        """Of the block, among those begun, that holds most of this turn, or of all the speaker's turns."""

        def shared(report: Report) -> int:
            spans = [turn] if turn else [span for span in report.block.turns if span.speaker == speaker]
            return sum(max(0, min(b, span.stop) - max(a, span.start)) for span in spans for a, b in report.served)

        return max((report for report in self.reports if speaker in report.ref_mic), key=shared)

    def recorders(self) -> list[Recorder]:
        """Those that were brought into step, and the channels that were left out only because they could not be."""
        strangers = {f.channel for report in self.reports for f in report.left_out if f.kind == "out of step"}
        moved = [recorder for recorder in self.recording.recorders if recorder.clock]
        return moved + [Recorder(tuple(sorted(strangers)), None)] * bool(strangers)

    def notes(self, numbers: list[int] | None = None) -> list[str]:
        """A sentence per moved recorder and per fault. `numbers` are what the user calls the channels."""
        n_channels, is_apart = self.recording.n_channels, any(report.is_apart for report in self.reports)
        owners = {mic: speaker for at in self.reports if is_apart for speaker, mic in at.ref_mic.items()}
        # Somebody's own channel may well be silent while they listen.
        faults = [(f, at) for at in self.reports for f in at.left_out if owners.get(f.channel, -1) in (-1, *at.ref_mic)]
        counts = Counter(fault for fault, _ in {(fault, at.block.start) for fault, at in faults})
        notes = [
            f"{recorder.describe(self.rate, numbers)}. It was {'brought into step' if recorder.clock else 'left out'}"
            for recorder in self.recorders()
        ]
        lone = {at.used(n_channels): at for _, at in reversed(faults) if len(at.left_out) == n_channels - 1}
        notes += [
            f"from {min([at.block.stop, *(start for start, _ in at.served)]) / self.rate:.0f} s only channel "
            f"{numbers[channel] if numbers else channel} is usable: it is written as it is"
            for (channel,), at in lone.items()
        ]
        return notes + [
            f"{fault.describe(numbers)}, and was left out of {count} of {len(self.blocks)} blocks"
            + (" where it is silent" if fault.kind == "dead" else "")
            for fault, count in sorted(counts.items(), key=lambda entry: (entry[0].channel, entry[0].kind))
            if fault.kind != "out of step"
        ]
