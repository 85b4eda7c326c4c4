"""Correcting given directions from the recording."""

import torch
from torch import Tensor

from torchgiva.spatial.probe import Probe
from torchgiva.spatial.steering import path_leads, spherical_vectors, steering_vectors
from torchgiva.tensors.precision import no_grad

_STEPS_EACH_WAY = 15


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
    steps = torch.arange(-_STEPS_EACH_WAY, _STEPS_EACH_WAY + 1, dtype=azimuth.dtype, device=azimuth.device)
    offsets = reach.unsqueeze(-1) * (steps / _STEPS_EACH_WAY)
    candidates, height = azimuth.unsqueeze(-1) + offsets, elevation.unsqueeze(-1)

    def response_to(steering: Tensor) -> Tensor:
        return probe.response(steering.flatten(1, 2)).view_as(candidates)

    if nearness is None:
        far = steering_vectors(
            positions, candidates, probe.frequencies, elevation=height, speed_of_sound=speed_of_sound
        )
        response = response_to(far)
    else:
        waves = (
            spherical_vectors(positions, candidates, height, n, probe.frequencies, speed_of_sound) for n in nearness
        )
        response, which = torch.stack([response_to(wave.sgn()) for wave in waves]).max(0)

    leads = (
        path_leads(positions, candidates, height).unsqueeze(3)
        - path_leads(positions, azimuth, elevation)[:, None, None]
    )
    nearest = (leads - leads.mean(-1, keepdim=True)).square().sum(-1).argmin(-1)
    own = nearest == torch.arange(azimuth.shape[1], device=azimuth.device)[:, None]
    # Ties, as in silence, go to the smallest offset.
    preference = response - steps.abs() * (1e-6 * response.amax(-1, keepdim=True) + 1e-12)
    best = preference.masked_fill(~own & (steps != 0), -torch.inf).argmax(-1, keepdim=True)
    return offsets.gather(-1, best)[..., 0], None if nearness is None else nearness[which.gather(-1, best)[..., 0]]
