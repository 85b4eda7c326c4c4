"""Which stretches of a meeting are separated together, and who speaks in them."""

from collections.abc import Callable, Container, Iterator, Sequence
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgiva.blocks import block_spans
from torchgiva.diarization.speakers import Stretch, without
from torchgiva.errors import InputError
from torchgiva.settings import MOST_SPEAKERS_AT_ONCE

STEP_SECONDS = 0.01  # of the activity
_CONTEXT_SECONDS = 5.0  # around the turns. Longer pauses are not separated.
_LABEL_SLACK = 0.1  # seconds by which a turn is taken to be longer at each end
_SHORTEST_HALF = 12.0  # seconds


class Span(NamedTuple):
    """A turn, in samples."""

    speaker: int
    start: int
    stop: int


class Block(NamedTuple):
    start: int
    stop: int
    turns: list[Span]
    dominant: Sequence[Span] = ()  # in which a speaker is the clearest sound
    moving: frozenset[int] = frozenset()  # speakers whom the block's filters are known to lose

    @property
    def speakers(self) -> list[int]:
        return sorted({turn.speaker for turn in self.turns})

    def _with_spans(self, is_kept: Callable[[Span], bool]) -> "Block":
        return self._replace(turns=list(filter(is_kept, self.turns)), dominant=list(filter(is_kept, self.dominant)))

    def within(self, start: int, stop: int) -> "Block":
        return self._with_spans(lambda span: span.start < stop and span.stop > start)._replace(start=start, stop=stop)

    def of(self, speakers: Container[int]) -> "Block":
        return self._with_spans(lambda span: span.speaker in speakers)

    def solo_turns(self, speaker: int, sample_rate: int) -> list[Stretch]:
        """The parts of their turns in which nobody else has one, in seconds."""
        own, others = (
            [(a / sample_rate, b / sample_rate) for who, a, b in self.turns if (who == speaker) == is_own]
            for is_own in (True, False)
        )
        return without(own, others)

    def _marks(self, spans: Sequence[Span], sample_rate: int, slack_seconds: float) -> Tensor:
        length, speakers, slack = self.stop - self.start, self.speakers, round(slack_seconds * sample_rate)
        marks = np.zeros((len(speakers), max(1, round(length / sample_rate / STEP_SECONDS))), np.float32)
        for speaker, start, stop in (span for span in spans if span.speaker in speakers):
            first, last = (max(0, at - self.start) * marks.shape[1] // length for at in (start - slack, stop + slack))
            marks[speakers.index(speaker), first : last + 1] = 1
        return torch.from_numpy(marks)

    def activity(self, sample_rate: int, slack_seconds: float = _LABEL_SLACK) -> Tensor:
        """(speakers, steps), where the steps span the block evenly."""
        return self._marks(self.turns, sample_rate, slack_seconds)

    def alone(self, sample_rate: int) -> Tensor:
        """The same for when each is the only speaker, or is known to be the clearest."""
        activity = self.activity(sample_rate)
        return self._marks(self.dominant, sample_rate, 0).maximum(activity * (activity.sum(0) == 1))


def _stretches(turns: Sequence[Span], n_samples: int, context: int) -> list[list[int]]:
    stretches: list[list[int]] = []
    for turn in sorted(turns, key=lambda turn: turn.start):
        start, stop = max(0, turn.start - context), min(n_samples, turn.stop + context)
        if stretches and start <= stretches[-1][1]:
            stretches[-1][1] = max(stretches[-1][1], stop)
        else:
            stretches.append([start, stop])
    return stretches


def _blocks(stretch: Block, rate: int, seconds: float, n_mics: int) -> Iterator[Block]:
    for first, last in block_spans(stretch.stop - stretch.start, rate, seconds):
        first, last = first + stretch.start, last + stretch.start
        block = stretch.within(first, last)
        if len(block.speakers) > n_mics and last - first > 2 * _SHORTEST_HALF * rate:  # fewer may speak in each half
            yield from _blocks(block, rate, (last - first) / rate / 2 + 1.5, n_mics)
        elif len(block.speakers) > MOST_SPEAKERS_AT_ONCE:
            raise InputError(
                f"{len(block.speakers)} speakers talk from {first / rate:.0f} to {last / rate:.0f} s, past the limit "
                f"of {MOST_SPEAKERS_AT_ONCE}: check that the speaker's column holds people, and not ids of turns"
            )
        else:
            yield block


def plan_blocks(
    turns: Sequence[Span], n_samples: int, sample_rate: int, block_seconds: float, n_mics: int
) -> list[Block]:
    """In order. They cover the whole recording, and neighbours within a stretch or a pause overlap a little."""
    stretches = _stretches(turns, n_samples, round(_CONTEXT_SECONDS * sample_rate))
    whole, edges = Block(0, n_samples, list(turns)), sorted({0, *chain.from_iterable(stretches), n_samples})
    parts = (whole.within(*span) for span in pairwise(edges))
    return [block for part in parts for block in _blocks(part, sample_rate, block_seconds, n_mics)]
