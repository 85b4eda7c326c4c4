"""Correcting given directions from the recording."""

import torch
from torch import Tensor

from torchgiva.spatial.probe import Probe
from torchgiva.spatial.steering import path_leads, plane_waves, spherical_vectors
from torchgiva.tensors.constants import constant
from torchgiva.tensors.precision import no_grad

_STEPS_EACH_WAY = 15


@constant
def _grid(like: Tensor, n_talkers: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Steps from −1 to 1, their sizes, where the step is not 0, and the talkers' numbers."""
    steps = torch.arange(-_STEPS_EACH_WAY, _STEPS_EACH_WAY + 1, dtype=like.dtype, device=like.device)
    return steps / _STEPS_EACH_WAY, steps.abs(), steps != 0, torch.arange(n_talkers, device=like.device)[:, None]


@no_grad()
def refine_directions(
    probe: Probe,
    positions: Tensor,
    azimuth: Tensor,
    elevation: Tensor,
    reach: Tensor,
    speed_of_sound: float,
    nearness: Tensor | None = None,
) -> tuple[Tensor, Tensor | None]:
    """Degrees from each azimuth (batch, talkers) to the highest SRP-PHAT response within its `reach`.

    With `nearness`, the inverse distances to try in 1/m, it also returns the one that suits each talker.
    A candidate that the array finds closer to another talker's direction is that talker's, and is passed over.
    """
    steps, step_sizes, is_moved, talkers = _grid(azimuth, azimuth.shape[1])
    offsets = reach.expand_as(azimuth).unsqueeze(-1) * steps
    candidates, height = azimuth.unsqueeze(-1) + offsets, elevation.unsqueeze(-1)
    leads = path_leads(positions, candidates, height)

    def response_to(steering: Tensor) -> Tensor:
        return probe.response(steering.flatten(1, 2)).view_as(candidates)

    if nearness is None:
        response = response_to(plane_waves(leads, probe.frequencies, speed_of_sound))
    else:
        waves = (
            spherical_vectors(positions, candidates, height, n, probe.frequencies, speed_of_sound) for n in nearness
        )
        response, which = torch.stack([response_to(wave.sgn()) for wave in waves]).max(0)

    nearest = (leads.unsqueeze(3) - leads[:, None, None, :, _STEPS_EACH_WAY]).var(-1).argmin(-1)
    # Ties, as in silence, go to the smallest offset.
    preference = response - 1e-6 * step_sizes * (response.amax(-1, keepdim=True) + 1e-6)
    best = preference.masked_fill((nearest != talkers) & is_moved, -torch.inf).argmax(-1, keepdim=True)
    return offsets.gather(-1, best)[..., 0], None if nearness is None else nearness[which.gather(-1, best)[..., 0]]
