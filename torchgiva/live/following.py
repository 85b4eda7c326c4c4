"""Directions for sound that comes without any: a tracker for each item, fed every eighth of a second."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchgiva.signal.level import normalize_level
from torchgiva.spatial.shape import Shape
from torchgiva.spatial.track import Track
from torchgiva.spatial.tracker import Tracker
from torchgiva.spatial.votes import cast_votes, vote_stft
from torchgiva.tensors.shapes import has_data

STEP_SECONDS = 0.128
_SPEAKING_SHARE, _SPEAKING_SECONDS = (
    0.03,
    1.0,
)  # of the microphones' power on an output, and since its talker's last vote
_LAG_STEPS = 1  # by which a tracker is behind the sound


class Following:
    """It is given `step` samples at a time. Making a GPU wait is part of its job."""

    def __init__(self, shape: Shape, sample_rate: int, speed: float, step: int, n_items: int, n_outputs: int) -> None:
        self.shape, self.sample_rate, self.speed_of_sound, self.step = shape, sample_rate, speed, step
        self.trackers = [Tracker(n_outputs, shape) for _ in range(n_items)]
        self._past: Tensor | None = None

    def hear(self, samples: Tensor) -> list[int | None]:
        """From (batch, mics, step). For each item, the output that a new talker was given."""
        if not has_data(samples):
            return [None] * len(self.trackers)
        hop = vote_stft(self.sample_rate).hop
        heard = torch.cat(
            [samples.new_zeros(*samples.shape[:2], 2 * hop) if self._past is None else self._past, samples], -1
        )
        self._past, whole = heard[..., -2 * hop :], slice(2, heard.shape[-1] // hop)  # frames that hold no padding
        votes = cast_votes(normalize_level(heard, None)[0], self.shape, self.sample_rate, self.speed_of_sound)
        places, weights = (part[..., whole].flatten(1).cpu().numpy() for part in votes)
        seconds = self.step / self.sample_rate
        return [tracker.step(places[item], weights[item], seconds) for item, tracker in enumerate(self.trackers)]

    def azimuths(self, like: Tensor) -> Tensor:
        """(batch, outputs), NaN where unused."""
        return like.new_tensor([tracker.azimuths for tracker in self.trackers])

    def stand_ins(self, like: Tensor) -> Tensor:
        return like.new_tensor([tracker.stand_ins() for tracker in self.trackers])

    def speaking(self, talkers: Tensor, mics: Tensor) -> Tensor:
        """(batch, outputs), from the latest samples of the outputs and the microphones."""
        recent = [
            [talker is not None and talker.silence < _SPEAKING_SECONDS for talker in one.talkers]
            for one in self.trackers
        ]
        is_loud = talkers.square().mean(-1) > _SPEAKING_SHARE * mics.square().mean((1, 2))[:, None]
        return is_loud & torch.tensor(recent, device=talkers.device)


def follow_talkers(
    blocks: Iterable[Tensor], shape: Shape, sample_rate: int, speed_of_sound: float, n_outputs: int
) -> Track | None:
    """The talkers of a recording that comes in blocks (mics, samples), in the order in which they were first heard."""
    step = round(STEP_SECONDS * sample_rate)
    following, rest, rows = Following(shape, sample_rate, speed_of_sound, step, 1, n_outputs), None, []
    for block in blocks:
        *steps, rest = (block if rest is None else torch.cat([rest, block], 1)).split(step, 1)
        for samples in steps:
            following.hear(samples[None])
            rows.append(following.trackers[0].azimuths)
    paths = [path for path in np.array(rows).T if not np.isnan(path).all()]
    if not paths:
        return None
    known = [np.where(np.isnan(path), path[np.isnan(path).argmin()], path) for path in paths]  # back to the start
    return Track((np.arange(len(rows)) + 1 - _LAG_STEPS) * step / sample_rate, np.transpose(known))
