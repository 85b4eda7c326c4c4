"""Several people on one channel, as on the far side of an online meeting. Only their voices tell them apart."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from torchgiva.diarization.speakers import Speaker, Stretch, united
from torchgiva.diarization.voiceprints import STEP_FRAMES, regrouped, two_voices, window_vectors
from torchgiva.inputs.channels import Channels
from torchgiva.signal.runs import runs
from torchgiva.signal.speech import frame_size

# Cosines between two groups of one channel's speech. `scripts/evaluate.py one-channel` shows both sides.
_TWO, _PERHAPS_TWO, _ONE = 0.4, 0.45, 0.5
_LEAST_SECONDS = 4.0  # that each has to say
_CHUNK_SECONDS, _PAUSE_SECONDS = 30.0, 0.3


class Line(NamedTuple):
    """All the speech on a channel, in steps of about 0.4 s."""

    whole: Speaker
    vectors: np.ndarray  # (steps, size)
    edges: np.ndarray  # (steps, 2), in seconds
    groups: np.ndarray  # (steps,): who speaks

    @classmethod
    def of(cls, whole: Speaker, channels: Channels, channel: int) -> "Line":
        rate, vectors, edges = channels.sample_rate, [], []
        step = STEP_FRAMES * frame_size(rate) / rate
        for start, end in united(whole.speaks, _PAUSE_SECONDS):
            cuts = np.linspace(start, end, 2 + int((end - start) / _CHUNK_SECONDS))
            for first, last in pairwise(cuts):
                starts = np.arange(first, last, step)
                sound = channels.read(round(first * rate), min(round(last * rate) + 1, channels.n_samples))[channel]
                vectors.append(window_vectors(sound, rate)[: len(starts)])
                edges.append(np.c_[starts, np.r_[starts[1:], last]][: len(vectors[-1])])
        return cls(whole, torch.cat(vectors).numpy(), np.concatenate(edges), np.zeros(sum(map(len, edges)), int))

    def best_split(self) -> tuple[float, "Line"]:
        """The cosine between the halves of the group that parts best, and the line with one more group."""
        best, seconds = (1.0, self), np.diff(self.edges)[:, 0]
        for own in (np.flatnonzero(self.groups == group) for group in np.unique(self.groups)):
            is_new, likeness = two_voices(self.vectors[own])
            if likeness < best[0] and min(seconds[own[is_new]].sum(), seconds[own[~is_new]].sum()) > _LEAST_SECONDS:
                groups = np.where(np.isin(range(len(seconds)), own[is_new]), self.groups.max() + 1, self.groups)
                best = likeness, self._replace(groups=regrouped(self.vectors, groups))
        return best

    def two_speakers(self) -> list[Speaker]:
        """The halves of the `best_split`, unless they are plainly one voice."""
        likeness, line = self.best_split()
        return line.speakers() if likeness <= _ONE else []

    def speakers(self) -> list[Speaker]:
        def stretches(marks: np.ndarray) -> list[Stretch]:
            return [
                own for first, last in runs(marks) for own in united(list(map(tuple, self.edges[first:last].tolist())))
            ]

        if not self.groups.any():
            return [self.whole]
        marks = (self.groups == group for group in np.unique(self.groups))
        return [Speaker(self.whole.sources, self.whole.is_person, stretches(own)) for own in marks]


def by_voice(lines: list[Line], n_missing: int | None) -> tuple[list[Speaker], bool]:
    """The people on these lines, who are `n_missing` more than the lines if that is known. Also whether it is doubtful.

    A count makes a weaker split enough only on a line that plainly holds several, so a lone voice is not cut up.
    """
    lines, n_added, is_doubtful = list(lines), 0, False
    while lines and n_added != n_missing and n_added <= 32:
        splits = [line.best_split() for line in lines]
        enough = [_ONE if n_missing is not None and line.groups.any() else _TWO for line in lines]
        index = int(np.argmin(np.subtract([likeness for likeness, _ in splits], enough)))
        if (likeness := splits[index][0]) > enough[index]:
            is_doubtful = n_missing is None and likeness < _PERHAPS_TWO
            break
        lines[index], n_added = splits[index][1], n_added + 1
    return [speaker for line in lines for speaker in line.speakers()], is_doubtful
