"""Finding talkers in the spatial spectrum."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgiva.errors import InputError
from torchgiva.spatial.shape import Shape
from torchgiva.spatial.steering import angle_between, path_leads
from torchgiva.spatial.votes import GRID_STEP, azimuth_grid, peak_heights

MAX_LOCATED = 16
_TALKER_HEIGHT = 0.1  # of the highest peak; lower ones are usually reflections
_PEAK_REACH = 10.0  # degrees
_UNKNOWN_STD = 90.0  # degrees
_SAME_TALKER = 15.0  # degrees


class Directions(NamedTuple):
    """In degrees, each (..., n_sources), by rising azimuth."""

    azimuth: Tensor  # from 0 to 360
    std: Tensor  # can be passed on as `doa_std`


def pick_directions(votes: Tensor, n_sources: int) -> Directions:
    """The highest peaks of votes (batch, azimuths). Their spread is that of the votes, and large for a faint peak."""
    if not 1 <= n_sources <= MAX_LOCATED:
        raise InputError(f"n_sources is {n_sources}: ask for 1 to {MAX_LOCATED} talkers")
    grid = azimuth_grid(votes.device)
    heights, indices = peak_heights(votes).sort(dim=-1, descending=True, stable=True)
    heights, centres = heights[:, :n_sources], grid[indices[:, :n_sources]]
    return directions_at(votes, centres, _UNKNOWN_STD * (1 - heights / _TALKER_HEIGHT).clamp_min(0))


def directions_at(votes: Tensor, centres: Tensor, doubt: Tensor | float) -> Directions:
    """The mean and spread of the votes near `centres` (batch, talkers). `doubt` is more spread, in degrees."""
    offsets = angle_between(azimuth_grid(votes.device), centres.unsqueeze(-1))
    near = votes.unsqueeze(1) * (offsets.abs() <= _PEAK_REACH)
    near = near / near.sum(-1, keepdim=True).clamp_min(1e-20)
    shift = (near * offsets).sum(-1)
    variance = (near * (offsets - shift.unsqueeze(-1)).square()).sum(-1) + GRID_STEP**2
    azimuth, order = ((centres + shift) % 360).sort(-1)
    return Directions(azimuth, (variance + doubt**2).sqrt().gather(-1, order))


def is_near(array: Shape | Tensor, azimuth: Tensor, reach: float) -> Tensor:
    """Which of the grid's azimuths, (batch, azimuths), are within `reach` degrees of any `azimuth` (batch, talkers).

    It is as the array perceives it, so mirror images count as the same.
    """
    grid = azimuth_grid(azimuth.device).to(azimuth)
    positions, level = azimuth.new_tensor(array.points) if isinstance(array, Shape) else array, grid.new_zeros(())
    own = azimuth.unsqueeze(-1)
    leads = path_leads(
        positions, torch.cat([own, own + reach, own - reach, grid.expand(*azimuth.shape, -1)], -1), level
    )
    distances = (leads[..., 1:, :] - leads[..., :1, :]).square().sum(-1)
    return (distances[..., 2:] <= distances[..., :2].amax(-1, keepdim=True)).any(1)


def find_others(votes: Tensor, positions: Tensor, azimuth: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Azimuths (batch, count) of the strongest talkers away from any `azimuth` (batch, taken), and which exist."""
    heights, indices = (peak_heights(votes) * ~is_near(positions, azimuth, _SAME_TALKER)).topk(count)
    return azimuth_grid(votes.device).to(azimuth)[indices], heights > _TALKER_HEIGHT


def azimuth_text(azimuth: float, digits: int = 0) -> str:
    """One that rounds up to a whole turn reads 0°."""
    rounded = round(azimuth, digits)
    return f"{0 if rounded == 360 else rounded:.{digits}f}°"
