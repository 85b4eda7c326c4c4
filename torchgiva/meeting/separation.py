"""Separating one place's speakers in one block."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor

from torchgiva.backends import choose_stft
from torchgiva.blocks import block_spans, cross_faded, within_memory
from torchgiva.errors import InputError
from torchgiva.inputs.channels import Channels
from torchgiva.inputs.cues import Cues
from torchgiva.inputs.presence import channel_sets, faded
from torchgiva.linear.dereverb import dereverberate
from torchgiva.linear.guidance import count_rows
from torchgiva.meeting.bleed import kept_clean
from torchgiva.meeting.microphones import Seating
from torchgiva.meeting.one_direction import BLIND_ITERATIONS, MOST_BLIND
from torchgiva.meeting.plan import Block
from torchgiva.meeting.seats import find_seats, hardly_pauses, in_order_of, measured_delays, speak_together
from torchgiva.meeting.separator_spec import SeparatorSpec
from torchgiva.meeting.walkers import SHORT_BLOCK_SECONDS, kept_up, who_walks
from torchgiva.separator import GuidedIVA
from torchgiva.signal.level import normalize_level
from torchgiva.signal.runs import runs
from torchgiva.spatial.array import MicArray
from torchgiva.spatial.direct import delayed
from torchgiva.spatial.shape import shape_of
from torchgiva.tensors.memory import joined
from torchgiva.tensors.shapes import rows_of

_TURN_ITERATIONS = 5  # in place of an array's default: turns settle the filters sooner than directions do
_LINE_SLACK = 0.7  # seconds around their turns, for which somebody's own line is kept
_OWN_WINDOWS, _OWN_FRAMES = (0.128, 0.192, 0.256, 0.384), 150  # seconds, and how many of them a block should hold
_FIXING_THE_WINDOW = {"n_fft", "hop_length", "window_seconds", "source_model", "prior_strength", "learn_prior"}

Guides = dict[str, Any]  # keywords of `GuidedIVA.separate`
Builder = Callable[..., GuidedIVA]


@dataclass
class Report:
    """How one place's block was separated, or the part of it in which one set of channels runs."""

    block: Block
    served: list[tuple[int, int]]  # the spans of the recording that it gave
    used: list[int]  # the channels
    stopped: list[int]  # those of its place that did not run
    clipped: list[int]  # and those that were left out as clipped
    ref_mic: dict[int, int]  # per speaker
    is_apart: bool
    doa: dict[int, float] = field(default_factory=dict)
    moving: set[int] = field(default_factory=set)  # the speakers who were found to move

    def part_of(self, tracks: Tensor) -> Tensor:
        """The block's (speakers, samples), with zeros outside the spans that it gave."""
        part = torch.zeros_like(tracks)
        for span in (slice(start - self.block.start, stop - self.block.start) for start, stop in self.served):
            part[:, span] = tracks[:, span]
        return part


class BlockSeparator:
    """It takes sound on the host, separates it on the `device`, and gives tracks on the host."""

    def __init__(self, channels: Channels, spec: SeparatorSpec, mics: MicArray | None, device: torch.device) -> None:
        self.channels, self.rate, self.device = channels, channels.sample_rate, device
        # A channel that was moved has lost its true delay.
        self._positions = None if mics is None or channels.timeline.recorders else mics.positions.detach()
        self.is_compact = self._positions is not None and not shape_of(self._positions).wideness
        whole = spec.build(None, self.rate)
        self.settings, self._has_postfilter = whole.settings, whole.postfilter is not None
        if self.settings.n_sources:
            raise InputError("the turns decide how many outputs there are: leave n_sources (--sources) out")
        self._has_free_iterations = whole._has_default_iterations
        self._has_free_window = spec.model is None and _FIXING_THE_WINDOW.isdisjoint(spec.settings)
        plain = {"dereverb": False, "check_values": False}

        @lru_cache(8)
        def separator(used: tuple[int, ...], mic: int, **more: Any) -> GuidedIVA:
            array = None if self._positions is None else MicArray(self._positions[list(used)])
            built = spec.build(array, whole.sample_rate, ref_mic=mic, **plain, **more)
            if built.postfilter is not None and self.settings.postfilter_target != "early":  # it may cost words there
                built.postfilter.skips_pauses = self.settings.method.skips_pauses
            return built.to(device)

        self._separator = separator

    def separate(self, audio: Tensor, block: Block, seating: Seating) -> tuple[Tensor, list[Report]]:
        """From all channels of a block with one place's turns, to (its speakers, samples)."""
        place, n_samples, reports = seating.place, audio.shape[1], []
        is_off = self.channels.is_off(place, block.start, block.stop, block.alone(self.rate))
        tracks = audio.new_zeros(len(block.speakers), n_samples)
        for presence in channel_sets(is_off & (len(place) > 1), n_samples):
            served, heard = (
                [(block.start, block.stop)]
                if share is None
                else [(block.start + start, block.start + stop) for start, stop in runs((share > 0.5).numpy())]
                for share in (presence.serving, presence.running)
            )
            turns = [turn for turn in block.turns if any(turn.start < b and turn.stop > a for a, b in heard)]
            if not (turns and presence.channels):
                continue
            running = [place[index] for index in presence.channels]
            reports.append(report := self._report(block._replace(turns=turns), served, running, seating))
            level, gain = (
                part[0] for part in normalize_level(presence.masked(rows_of(audio, report.used))[None], None)
            )
            spans = within_memory(partial(self._separate_span, level, report), block.start, block.stop, self.rate)
            for speaker, track in zip(report.block.speakers, joined(list(cross_faded(spans)), 1), strict=True):
                scale = gain[0] * self.channels.signs[report.ref_mic[speaker]]  # each keeps its microphone's polarity
                tracks[block.speakers.index(speaker)] += track * (
                    scale * (1 if presence.serving is None else presence.serving)
                )
        return tracks, reports

    def _report(self, block: Block, served: list[tuple[int, int]], running: list[int], seating: Seating) -> Report:
        """A clipped channel stays in if it is somebody's own, or if most are."""
        owned = {seating.microphone(speaker, running) for speaker in block.speakers} if seating.is_apart else set()
        clipped = [mic for mic in self.channels.clipped(running, block.start, block.stop) if mic not in owned]
        clipped = clipped if len(running) - len(clipped) >= max(2, len(clipped)) else []
        used, stopped = [c for c in running if c not in clipped], [c for c in seating.place if c not in running]
        ref_mic = {speaker: seating.microphone(speaker, used) for speaker in block.speakers}
        return Report(block, served, used, stopped, clipped, ref_mic, seating.is_apart)

    def _separate_span(self, audio: Tensor, report: Report, start: int, stop: int) -> Tensor:
        """All speakers of the report's block in a span of it, which is shorter if the block did not fit the memory."""
        block, span = report.block, report.block.within(start, stop)
        tracks = self._with_fixed_filters(audio, report, start, stop)
        if len(audio) < 2 or not span.turns or stop - start < 2 * SHORT_BLOCK_SECONDS * self.rate:
            return tracks
        moving = set(span.moving)
        if not report.is_apart:  # a microphone near the mouth changes its phases with every nod
            own = audio[:, start - block.start : stop - block.start].to(self.device)
            fused = partial(choose_stft, self.settings.backend, like=own)
            moving |= {span.speakers[row] for row in who_walks(own, span.activity(self.rate), self.rate, fused)}
        if not (walkers := span.of(moving)).turns:
            return tracks
        report.moving |= set(walkers.speakers)
        brief = replace(report, doa={})  # or the directions of the last short block would be reported

        def quick(first: int, last: int) -> Tensor:
            if not walkers.within(first, last).turns:
                return audio.new_zeros(len(tracks), last - first)
            return self._with_fixed_filters(audio, brief, first, last)

        spans = block_spans(stop - start, self.rate, SHORT_BLOCK_SECONDS)
        found = joined(list(cross_faded((first, quick(start + first, start + last)) for first, last in spans)), 1)
        rows = list(map(block.speakers.index, walkers.speakers))
        tracks[rows] = kept_up(tracks[rows], found[rows], walkers.activity(self.rate), self.rate)
        return tracks

    def _with_fixed_filters(self, audio: Tensor, report: Report, start: int, stop: int) -> Tensor:
        block, span = report.block, report.block.within(start, stop)
        audio = audio[:, start - block.start : stop - block.start]
        if span.speakers == block.speakers:
            return self._separate_channels(audio, span, report)
        tracks = audio.new_zeros(len(block.speakers), stop - start)
        if span.turns:
            tracks[list(map(block.speakers.index, span.speakers))] = self._separate_channels(audio, span, report)
        return tracks

    def _guides(self, audio: Tensor, block: Block, report: Report) -> Guides | None:
        """What the separator is told of the speakers' places, beside their turns. None if it does better blind."""
        activity, count, guides = block.activity(self.rate), len(block.speakers), dict[str, Any]()
        frames = block.alone(self.rate) if block.dominant else activity
        if self._positions is not None:
            seats = find_seats(
                audio, frames, shape_of(self._positions[report.used]), self.rate, self.settings.speed_of_sound
            )
            report.doa |= dict(zip(block.speakers, seats.azimuth.tolist(), strict=True))
            guides = {"doa": seats.azimuth, "doa_std": seats.std} if count > 1 else {}
        needs_delays = speak_together(activity).any() or hardly_pauses(activity).any()  # turns then say too little
        if needs_delays and not report.is_apart:
            # Somebody may never be the clearest. They then get what the others leave unexplained in their turns.
            delays, differ = measured_delays(audio, frames + 0.01 * activity, self.rate)
            if count <= min(len(audio), MOST_BLIND) and not differ and speak_together(activity).all():
                return None  # their reflections have to do
            hertz = self.settings.stft(self.rate).frequencies(self.rate, audio.device)
            guides = {"steering": delayed(delays, hertz.to(delays))}
        return guides if count <= len(audio) or self._has_postfilter else {}

    def _separate_channels(self, audio: Tensor, block: Block, report: Report) -> Tensor:
        count, references = len(block.speakers), [report.used.index(report.ref_mic[k]) for k in block.speakers]
        if len(audio) < 2:
            marks = block.activity(self.rate, _LINE_SLACK) if count == 1 else block.activity(self.rate)
            return audio * faded(marks, audio.shape[-1])
        audio = audio.to(self.device)
        guides = self._guides(audio, block, report)
        if self.settings.dereverb:
            audio = dereverberate(audio[None], None, self.rate, self.settings)[0]
        if count == 1 and not self._has_postfilter:  # a linear stage could only split them
            return audio[references].cpu()
        separator_with = partial(self._separator, tuple(report.used), references[0])
        if guides is None:
            blind = separator_with(n_sources=count, **self._iterations(BLIND_ITERATIONS))
            return in_order_of(block.activity(self.rate), blind(audio)).cpu()
        way = self._at_own_microphones if report.is_apart else self._at_an_array
        return way(audio, block, references, guides, separator_with).cpu()

    def _iterations(self, count: int) -> dict[str, int]:
        """As a setting, unless the caller has chosen theirs."""
        return {"n_iter": count} if self._has_free_iterations else {}

    def _activity(self, block: Block) -> Tensor:
        """For a lone speaker, a second output takes what is heard outside their turns."""
        activity = block.activity(self.rate)
        return activity if len(activity) > 1 else torch.cat([activity, torch.zeros_like(activity)])

    def _at_an_array(
        self, audio: Tensor, block: Block, references: list[int], guides: Guides, separator_with: Builder
    ) -> Tensor:
        n_iter = _TURN_ITERATIONS if len(audio) > 2 else self.settings.method.pair_iterations_by_turns
        sooner, activity = {} if guides else self._iterations(n_iter), self._activity(block)
        if "steering" in guides:  # among people who talk at once, a pause that is marked wrongly costs several dB
            activity = activity.maximum(speak_together(activity)[:, None])
        if "steering" not in guides or not activity.all():
            guides["activity"] = activity
        if len(set(references)) > 1 and not self.settings.beam:
            guides["ref_mics"] = references
        return separator_with(**sooner).separate(audio, **guides).waveform[: len(references)]

    def _at_own_microphones(
        self, audio: Tensor, block: Block, references: list[int], guides: Guides, separator_with: Builder
    ) -> Tensor:
        """Each filter starts as its speaker's microphone alone. Near a mouth a short window is enough."""
        window = min(_OWN_WINDOWS, key=lambda seconds: abs(seconds * _OWN_FRAMES * self.rate - audio.shape[1]))
        separator = separator_with(beam=False, **({"window_seconds": window} if self._has_free_window else {}))
        guides["activity"] = activity = self._activity(block)
        if len(set(references)) > 1:
            guides["ref_mics"] = references
        if len(set(references)) == len(references) and "doa" not in guides:
            mics = [*references, *(mic for mic in range(len(audio)) if mic not in references)]
            rows = torch.eye(len(audio), device=audio.device)[
                mics[: count_rows(self.settings, Cues(), len(activity), len(audio))]
            ]
            guides["start"] = (rows + 0j).expand(separator.stft.n_bins, -1, -1)
        tracks = separator.separate(audio, **guides).waveform[: len(references)]
        if not self._has_postfilter or self.settings.max_attenuation is not None:  # it is not linear either
            return tracks
        marks = torch.stack([block.activity(self.rate), block.alone(self.rate)]).to(audio)
        return kept_clean(tracks, torch.stack([audio[mic] for mic in references]), marks[0], marks[1], self.rate)
