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
    """weight · |wᴴh − response|² on output j, for talker j. It does not work with ISS or IP2.

    Args:
        steering: Complex (..., talkers, channels, freq).
        n_outputs: Unset, one per talker.
        weight: A number or (freq,).
        response: The gain that each output should have toward its talker.
        scale: "absolute", "bin" or "adaptive": see `Prior`.

    Returns:
        The prior.

    Examples:
        >>> steering = tg.functional.steering_vectors(tg.MicArray.linear(2, 0.2), [45, 135], torch.arange(65) * 125.0)
        >>> prior = tg.priors.unit_response(steering, weight=0.5)
    """
    own, strength = assignment(steering, n_outputs), per_bin(weight, steering)
    linear = pad(steering * (strength * response), (0, 0, 0, 0, 0, len(own) - steering.shape[-3]))
    return Prior(steering, own * strength, linear=linear, scale=scale)
