"""Whether what sounds like one place is two people, as when one sits behind the other.

Their delays are the same and their reflections are not, so a blind separation parts them. It also parts one person
from their echo, or from themselves after a move. But an echo is like its talker, and a move keeps the voice.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, avg_pool1d

from torchgiva.diarization.block import Piece, listen
from torchgiva.diarization.shared_line import Line
from torchgiva.diarization.speakers import Speaker, Stretch, seconds_in, united, without
from torchgiva.diarization.voiceprints import voiceprint
from torchgiva.errors import warn
from torchgiva.inputs.channels import Channels
from torchgiva.machine.workers import WorkerPools
from torchgiva.meeting.leftover import likeness
from torchgiva.meeting.plan import Block, Span
from torchgiva.meeting.seats import speak_together
from torchgiva.separator import GuidedIVA
from torchgiva.signal.runs import runs
from torchgiva.signal.speech import frame_size, speech_logits
from torchgiva.spatial.drift import walking

BLIND_ITERATIONS, MOST_BLIND = 20, 4  # the latter counts microphones, and so people
_EXCERPT_SECONDS, _MARGIN_SECONDS = 30.0, 0.5
# `scripts/evaluate.py one-direction` shows both sides of these.
_WEAKEST = 0.04  # of the strongest output's power
_LEAST_AT_ONCE, _LEAST_EACH = 1.0, 2.5  # seconds, of which either is enough
_ECHO, _SAME_VOICE = 0.35, 0.52  # the `likeness` of two outputs, and the cosine of their voices
_EVEN, _PLAIN_ECHO = 0.55, 0.65  # as `_WEAKEST` and `_ECHO`, for two who may be people in a hall
_PERSON = 3.5  # a logit
_LEAK = 0.03  # of the strongest output's power in a frame: with less, Silero hears the other person


def _speaks(outputs: Tensor, sample_rate: int) -> Tensor:
    """Boolean (outputs, frames)."""
    is_speech = speech_logits(outputs, sample_rate) > 0
    power = avg_pool1d(adaptive_avg_pool1d(outputs.square(), is_speech.shape[1]), 15, 1, 7)
    return is_speech & (power > _LEAK * power.amax(0))


def _is_a_person(output: Tensor, sample_rate: int, backend: str) -> bool:
    """Silero also takes the murmur of a café for speech, which the classifier of turns has learnt to doubt."""
    heard = listen(Piece(0, output[None], np.ones(1, bool)), sample_rate, output.device, backend=backend)
    return max(source.is_person for source in heard.sources) > _PERSON


def are_people(outputs: Tensor, sample_rate: int, backend: str) -> bool:
    """Whether each of the outputs (count, samples) holds somebody else."""
    if (power := outputs.square().sum(1)).min() <= _WEAKEST * power.max():
        return False
    speaks, step = _speaks(outputs, sample_rate), frame_size(sample_rate) / sample_rate
    if speaks.all(0).sum() * step < _LEAST_AT_ONCE and speaks.sum(1).min() * step < _LEAST_EACH:
        return False
    rising, voices = outputs[power.argsort()], [voiceprint(output, sample_rate) for output in outputs]
    echoes = (likeness(rising[k], rising[k + 1 :], speaks.any(0), sample_rate) for k in range(len(rising) - 1))
    return (
        all(one @ other <= _SAME_VOICE for one, other in combinations(voices, 2))
        and max(echoes) <= _ECHO
        and all(_is_a_person(output, sample_rate, backend) for output in rising)
    )


def _are_rivals(outputs: Tensor, sample_rate: int) -> bool:
    """Whether two outputs are about as strong, speak at once and hardly match. An echo is weaker, or more alike."""
    if (power := outputs.square().sum(1)).min() <= _EVEN * power.max():
        return False
    speaks = _speaks(outputs, sample_rate)
    if speaks.all(0).sum() * frame_size(sample_rate) / sample_rate <= 2 * _LEAST_AT_ONCE:
        return False
    return likeness(outputs[0], outputs[1:], speaks.any(0), sample_rate) < _PLAIN_ECHO


def _speech_of(speakers: list[Speaker]) -> list[Stretch]:
    return [stretch for speaker in speakers for stretch in speaker.speaks]


def _in_parts(stretches: list[Stretch], seconds: float) -> list[list[Stretch]]:
    """Consecutive parts of equal length, which is at most `seconds`."""
    edges = np.array(stretches)
    ends = np.diff(edges)[:, 0].cumsum()
    cuts = np.linspace(0, ends[-1], 1 + int(np.ceil(ends[-1] / seconds)))
    # Each stretch is shifted to where it lies once all are put end to end, cut there, and shifted back.
    shifts = edges[:, 1:] - ends[:, None]
    parts = ((edges - shifts).clip(first, last) + shifts for first, last in pairwise(cuts))
    return [[(start, end) for start, end in part.tolist() if end - start > 0.01] for part in parts]


@dataclass(frozen=True)
class HiddenPeople:
    """Looks among the speakers of one `place` for those who are two people."""

    channels: Channels
    place: list[int]
    pools: WorkerPools
    backend: str
    is_counted: bool  # whether the caller has said that there are more

    def among(self, people: list[Speaker], room: int) -> list[Speaker]:
        """The same `people`, but for up to `room` more."""
        found = list(people)
        groups = [group for group in self._groups(people) if len(group) < min(len(self.place), MOST_BLIND)]
        splits = self.pools.compute.map(lambda group: self._split(group, people), groups)
        for group, turns in zip(groups, splits, strict=True):
            if turns and len(found) < len(people) + room:
                found = [speaker for speaker in found if speaker not in group]
                sources = [source for speaker in group for source in speaker.sources]
                found += [replace(group[0], sources=sources, speaks=own) for own in turns]
        return found

    def _groups(self, people: list[Speaker]) -> list[list[Speaker]]:
        """Those who mostly talk at once can only be listened to together."""
        rate = self.channels.sample_rate
        spans = [Span(k, round(a * rate), round(b * rate)) for k, own in enumerate(people) for a, b in own.speaks]
        are_together = speak_together(Block(0, self.channels.n_samples, spans).activity(rate)).tolist()
        together = [speaker for speaker, is_among in zip(people, are_together, strict=True) if is_among]
        return [[speaker] for speaker in people if speaker not in together] + [together] * bool(together)

    def _excerpt(self, group: list[Speaker], whole: list[Stretch], others: list[Stretch]) -> list[Stretch]:
        """The stretches to try, if any. Whoever takes turns with others is tried only if they have two voices."""
        alone, said = without(whole, others), without(_speech_of(group), others)
        if seconds_in(said) < _LEAST_AT_ONCE:
            return []
        if len(group) == 1 and (others or seconds_in(alone) > _EXCERPT_SECONDS):
            line = Line.of(replace(group[0], speaks=said), self.channels, self.place[0])
            if voices := line.two_speakers():
                return sorted(own for voice in voices for own in _in_parts(voice.speaks, _EXCERPT_SECONDS / 2)[0])
            if others:
                return []
        return _in_parts(alone, _EXCERPT_SECONDS)[0]

    def _read(self, stretches: list[Stretch]) -> Tensor:
        rate, count = self.channels.sample_rate, min(len(self.place), MOST_BLIND)
        mics = [self.place[index * len(self.place) // count] for index in range(count)]
        parts = [self.channels.read(round(start * rate), round(end * rate))[mics] for start, end in stretches]
        return torch.cat(parts, 1).to(self.pools.device)

    def _split(self, group: list[Speaker], people: list[Speaker]) -> list[list[Stretch]]:
        """When each speaks, if they are one more than the `group`."""
        rate, end = self.channels.sample_rate, self.channels.n_samples / self.channels.sample_rate
        others = _speech_of([speaker for speaker in people if speaker not in group])
        spoken = _speech_of(group)
        widened = [(max(0, a - _MARGIN_SECONDS), min(b + _MARGIN_SECONDS, end)) for a, b in spoken]
        whole = united(without(united(widened, 4 * _MARGIN_SECONDS), others) + spoken)
        if not (excerpt := self._excerpt(group, whole, others)):
            return []
        how: dict[str, Any] = {"n_sources": len(group) + 1, "check_values": False, "backend": self.backend}
        separator = GuidedIVA(None, rate, n_iter=BLIND_ITERATIONS, **how).to(self.pools.device)
        tried = separator.separate(self._read(excerpt))
        if not are_people(outputs := _at_unit_peak(tried.waveform), rate, self.backend):
            if len(people) > 1 or walking(group[0].drifts) == 1 or not _are_rivals(outputs, rate):
                return []
            if not self.is_counted:
                warn("count", "the track may hold two people who talk at once: if so, pass --sources 2 (n_speakers)")
                return []
        turns: list[list[Stretch]] = [[] for _ in tried.waveform]
        for part in _in_parts(whole, _EXCERPT_SECONDS):  # the excerpt's filters keep the people in their order
            found = tried if part == excerpt else separator.separate(self._read(part), start=tried.demix, n_iter=0)
            for known, speaks in zip(turns, _speaks(_at_unit_peak(found.waveform), rate), strict=True):
                known += _stretches(speaks.numpy(), part, frame_size(rate) / rate)
        return _with_pauses(turns, spoken)


def _with_pauses(turns: list[list[Stretch]], spoken: list[Stretch]) -> list[list[Stretch]]:
    """What was `spoken` and is in nobody's turns goes to whoever is nearest in time, so that none of it is lost."""
    edges = [np.ravel(own) for own in turns]
    for start, end in without(spoken, [stretch for own in turns for stretch in own]):
        distances = [abs(own - start).min(initial=np.inf) + abs(own - end).min(initial=np.inf) for own in edges]
        turns[np.argmin(distances)].append((start, end))
    return turns


def _at_unit_peak(outputs: Tensor) -> Tensor:
    return (outputs / (outputs.abs().max() + 1e-30)).cpu()


def _stretches(marks: np.ndarray, part: list[Stretch], step: float) -> Iterator[Stretch]:
    """From the frames of stretches that were put end to end, back to the recording's seconds."""
    before = 0.0
    for start, end in part:
        own = marks[round(before / step) : round((before + end - start) / step)]
        yield from ((start + first * step, min(start + last * step, end)) for first, last in runs(own))
        before += end - start
