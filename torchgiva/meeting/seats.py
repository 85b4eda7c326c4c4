"""Where each speaker is, from their turns: as a direction, or as measured delays."""

from itertools import permutations

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, adaptive_max_pool1d

from torchgiva.spatial.delays import Phases, measure_talkers
from torchgiva.spatial.locate import Directions, is_near, pick_directions
from torchgiva.spatial.shape import Shape
from torchgiva.spatial.votes import cast_votes, tally

_ENOUGH_FRAMES = 40  # of 16 ms, in which a speaker is alone
_OTHER_SEAT = 12.0  # degrees
_DOUBT = 10.0  # degrees, for a speaker who is never alone
_PROPOSALS = 200
_OWN_PLACE = 0.03  # of what the first speaker's delays explain, which another's have to add
_SELDOM_ALONE = 0.25  # of their own speech
_THROUGHOUT = 0.85  # of a block
_TOGETHER = 0.3  # of a block's speech, from which two speakers' turns hardly tell them apart


def find_seats(block: Tensor, activity: Tensor, shape: Shape, sample_rate: int, speed_of_sound: float) -> Directions:
    """Each (speakers,), for a block (mics, samples) at the reference level and its activity (speakers, steps)."""
    places, weights = cast_votes(block[None], shape, sample_rate, speed_of_sound)
    speaks = adaptive_max_pool1d(activity.to(weights), places.shape[-1])[:, None]
    alone = speaks * (speaks.sum(0) == 1)
    own, shared = (tally(places.expand(len(speaks), -1, -1), weights * frames) for frames in (alone, speaks))
    is_sure = alone.sum((1, 2)) >= _ENOUGH_FRAMES
    taken = is_near(shape, pick_directions(own, 1).azimuth[is_sure].T, _OTHER_SEAT)
    found = pick_directions(torch.where(is_sure[:, None], own, own + shared * (1.01 - taken.float())), 1)
    return Directions(found.azimuth[:, 0], found.std[:, 0] + _DOUBT * ~is_sure)


def speak_together(activity: Tensor) -> Tensor:
    """Which of (speakers, steps) do so with another for much of all the speech, or among those are seldom alone."""
    together = ((activity @ activity.T).fill_diagonal_(0) > _TOGETHER * activity.amax(0).sum()).any(1)
    alone = (activity * (activity.sum(0) == 1)).sum(1)
    return together | (together.any() & (alone < _SELDOM_ALONE * activity.sum(1)))


def hardly_pauses(activity: Tensor) -> Tensor:
    """Which of (speakers, steps) are silent so seldom that their own echoes fit their turns as well as they do."""
    return activity.mean(1) > _THROUGHOUT


def measured_delays(block: Tensor, activity: Tensor, sample_rate: int) -> tuple[Tensor, bool]:
    """Seconds, (speakers, mics), for a block and its activity as `find_seats` takes them, and whether they differ."""
    phases = Phases.of(block[None], sample_rate)
    frames = adaptive_max_pool1d(activity.to(block), phases.pairs.shape[1])[None]
    delays, gains = measure_talkers(phases, phases.proposals(_PROPOSALS), len(activity), frames)
    return delays[0], bool(gains.min() > _OWN_PLACE)


def in_order_of(activity: Tensor, tracks: Tensor) -> Tensor:
    """The tracks, each in the row of the `activity` (speakers, steps) that its loudness follows best."""
    loudness = adaptive_avg_pool1d((tracks / (tracks.abs().max() + 1e-30)).square(), activity.shape[1]) ** 0.25
    fits = ((activity - activity.mean(1, keepdim=True)).to(loudness) @ loudness.T).tolist()
    order = max(permutations(range(len(tracks))), key=lambda rows: sum(map(list.__getitem__, fits, rows)))
    return torch.stack([tracks[row] for row in order])
