"""A prior that passes a direction instead of blocking it."""

from torch import Tensor
from torch.nn.functional import pad

from torchgiva.priors.base import Prior, assignment, per_bin


def unit_response(
    steering: Tensor,
    n_outputs: int | None = None,
    *,
    weight: float | Tensor = 1.0,
    response: float = 1.0,
    scale: str = "absolute",
) -> Prior:
    """weight · |wᴴh − response|² on output j, for talker j of `steering` (..., talkers, channels, freq)."""
    own, strength = assignment(steering, n_outputs), per_bin(weight, steering)
    linear = pad(steering * (strength * response), (0, 0, 0, 0, 0, len(own) - steering.shape[-3]))
    return Prior(steering, own * strength, linear=linear, scale=scale)
