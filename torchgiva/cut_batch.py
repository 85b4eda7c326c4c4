"""Turns with the sound around them, as one padded batch for a front end. It needs no Lhotse."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgiva.errors import InputError
from torchgiva.separator import GuidedIVA
from torchgiva.settings import MOST_SPEAKERS_AT_ONCE
from torchgiva.tensors.shapes import stacked

_STEPS_PER_SECOND = 100


class HeardCut(NamedTuple):
    sound: Tensor  # (mics, samples), with the context
    turns: Sequence[tuple[float, float, Hashable]]  # start and end in its seconds, and speaker. The first is the cut's.
    span: tuple[int, int]  # of the cut, in its samples
    text: str

    def activity(self, sample_rate: int) -> Tensor:
        """(talkers, steps), with the cut's own talker first."""
        times = (torch.arange(-(-self.sound.shape[1] * _STEPS_PER_SECOND // sample_rate)) + 0.5) / _STEPS_PER_SECOND
        rows: dict[Hashable, Tensor] = {}
        for start, end, speaker in self.turns:
            if (speaks := (times >= start) & (times <= end)).any() or not rows:
                rows[speaker] = speaks | rows.get(speaker, False)
        return torch.stack(list(rows.values())[:MOST_SPEAKERS_AT_ONCE]).float()


class CutBatch(NamedTuple):
    """Cuts with their context, padded. The counts stay on the CPU, so that a GPU never has to wait for them.

    Attributes:
        waveform: (batch, mics, samples).
        activity: (batch, talkers, steps). The first talker of each item is the one whom its cut is about.
        lengths: The samples of each item, (batch,).
        n_mics: Its channels, (batch,).
        n_talkers: Its talkers, (batch,).
        spans: Where its cut starts and stops, in samples.
        sample_rate: In Hz.
        texts: What its first talker says in the cut.
        cuts: The cuts, in the batch's order.
    """

    waveform: Tensor
    activity: Tensor
    lengths: Tensor
    n_mics: Tensor
    n_talkers: Tensor
    spans: Sequence[tuple[int, int]]
    sample_rate: int
    texts: Sequence[str]
    cuts: Sequence[Any]

    def to(self, device: torch.device | str) -> "CutBatch":
        return self._replace(waveform=self.waveform.to(device), activity=self.activity.to(device))

    def enhance(self, front_end: GuidedIVA) -> tuple[Tensor, Tensor]:
        """Each cut's own talker without the context, (batch, samples), and their lengths. Gradients flow."""
        if front_end.sample_rate != self.sample_rate:
            raise InputError(f"the cuts are at {self.sample_rate} Hz: build the separator for that, or resample them")
        counts = {"lengths": self.lengths, "n_mics": self.n_mics, "n_talkers": self.n_talkers}
        talkers = front_end(self.waveform, activity=self.activity, **counts)[:, 0]
        targets = [talker[start:stop] for talker, (start, stop) in zip(talkers, self.spans, strict=True)]
        return stacked(targets), torch.tensor([len(target) for target in targets])


def batch_of(heard: Sequence[HeardCut], sample_rate: int, cuts: Sequence[Any]) -> CutBatch:
    (sounds, _, spans, texts), activities = zip(*heard, strict=True), [own.activity(sample_rate) for own in heard]
    # The steps of the activity span the padded waveform evenly, so that is a whole number of steps long.
    n_steps, counts = max(own.shape[1] for own in activities), [list(map(len, own)) for own in (sounds, activities)]
    waveform = stacked(sounds, (max(counts[0]), -(-n_steps * sample_rate // _STEPS_PER_SECOND)))
    lengths, n_mics, n_talkers = map(torch.tensor, ([sound.shape[1] for sound in sounds], *counts))
    return CutBatch(waveform, stacked(activities), lengths, n_mics, n_talkers, spans, sample_rate, texts, cuts)
