"""Which stretches of a meeting are separated together, and who speaks in them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchgiva.errors import InputError
from torchgiva.settings import MOST_SPEAKERS_AT_ONCE
from torchgiva.stages.blocks import block_spans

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

    @property
    def speakers(self) -> list[int]:
        return sorted({turn.speaker for turn in self.turns})

    def activity(self, sample_rate: int) -> Tensor:
        """(speakers, steps), where the steps span the block evenly."""
        length, speakers, slack = self.stop - self.start, self.speakers, round(_LABEL_SLACK * sample_rate)
        activity = torch.zeros(len(speakers), max(1, round(length / sample_rate / STEP_SECONDS)))
        for speaker, start, stop in self.turns:
            first, last = (
                max(0, at - self.start) * activity.shape[1] // length for at in (start - slack, stop + slack)
            )
            activity[speakers.index(speaker), first : last + 1] = 1
        return activity


def _stretches(turns: Sequence[Span], n_samples: int, context: int) -> list[list[int]]:
    stretches: list[list[int]] = []
    for turn in sorted(turns, key=lambda turn: turn.start):
        start, stop = max(0, turn.start - context), min(n_samples, turn.stop + context)
        if stretches and start <= stretches[-1][1]:
            stretches[-1][1] = max(stretches[-1][1], stop)
        else:
            stretches.append([start, stop])
    return stretches


def _blocks(turns: Sequence[Span], start: int, stop: int, rate: int, seconds: float, n_mics: int) -> Iterator[Block]:
    for first, last in block_spans(stop - start, rate, seconds):
        first, last = first + start, last + start
        block = Block(first, last, [turn for turn in turns if turn.start < last and turn.stop > first])
        if len(block.speakers) > n_mics and last - first > 2 * _SHORTEST_HALF * rate:  # fewer may speak in each half
            yield from _blocks(block.turns, first, last, rate, (last - first) / rate / 2 + 1.5, n_mics)
        elif len(block.speakers) > MOST_SPEAKERS_AT_ONCE:
            raise InputError(
                f"{len(block.speakers)} speakers talk from {first / rate:.0f} to {last / rate:.0f} s, past the limit "
                f"of {MOST_SPEAKERS_AT_ONCE}: check that the speaker's column holds people, and not ids of turns"
            )
        elif block.turns:
            yield block


def plan_blocks(
    turns: Sequence[Span], n_samples: int, sample_rate: int, block_seconds: float, n_mics: int
) -> list[Block]:
    """In order. They cover every turn, and neighbours within a stretch overlap a little."""
    stretches = _stretches(turns, n_samples, round(_CONTEXT_SECONDS * sample_rate))
    return [
        block for start, stop in stretches for block in _blocks(turns, start, stop, sample_rate, block_seconds, n_mics)
    ]
