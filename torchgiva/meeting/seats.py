"""Each speaker's direction, from their turns."""

import torch
from torch import Tensor
from torch.nn.functional import adaptive_max_pool1d

from torchgiva.spatial.locate import Directions, is_near, pick_directions
from torchgiva.spatial.shape import Shape
from torchgiva.spatial.votes import cast_votes, tally

_ENOUGH_FRAMES = 40  # of 16 ms, in which a speaker is alone
_OTHER_SEAT = 12.0  # degrees
_DOUBT = 10.0  # degrees, for a speaker who is never alone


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
