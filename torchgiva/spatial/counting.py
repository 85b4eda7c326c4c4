"""Counting talkers. A talker has moments in which they are the clearest sound, which no reflection ever has."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchgiva.spatial.locate import MAX_LOCATED, Directions, directions_at, is_near
from torchgiva.spatial.shape import Shape
from torchgiva.spatial.votes import azimuth_grid, smooth

_MOMENT_FRAMES = 12  # of 16 ms
_CLEAR_VOTES = 0.001  # per frame
_CLEAR_SHARE = 0.38  # of a moment's votes
_LEAST_MOMENTS = 2.5
_LEAST_SHARE = 0.03  # of the moments of the talker who has most
_SAME_TALKER = 20.0  # degrees


def clear_moments(places: Tensor, weights: Tensor) -> Tensor:
    """How often each azimuth is clearly the source, (azimuths,), from one item's votes (bands, frames). They add up."""
    grid = torch.arange(len(azimuth_grid(places.device)), device=places.device)
    per_frame = torch.where(places[..., None] == grid, weights[..., None], 0).sum(0)
    moments = avg_pool1d(per_frame.T, _MOMENT_FRAMES, _MOMENT_FRAMES // 2, _MOMENT_FRAMES // 2).T
    height, place = smooth(moments).max(1)
    is_clear = (height > _CLEAR_VOTES) & (height > _CLEAR_SHARE * moments.sum(1))
    return ((place[:, None] == grid) & is_clear[:, None]).sum(0).to(weights)


def counted_directions(votes: Tensor, moments: Tensor, shape: Shape) -> Directions:
    """Each (1, talkers), from the votes (1, azimuths) and clear moments of one recording."""
    grid, left = azimuth_grid(votes.device), moments
    centres: list[float] = []
    least = max(_LEAST_MOMENTS, _LEAST_SHARE * float(smooth(moments[None]).max()))
    while len(centres) < MAX_LOCATED and (peak := smooth(left[None])[0].max(0)).values >= least:
        centres.append(float(grid[peak.indices]))
        left = left * ~is_near(shape, grid[peak.indices].view(1, 1), _SAME_TALKER)[0]
    return directions_at(votes, grid.new_tensor([centres]), 0.0)
