"""The paper's prior: a spatial null."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchgiva.errors import InputError
from torchgiva.priors.base import Prior, assignment, per_bin


def _nulls(steering: Tensor, chosen: Tensor, sigma2: float | Tensor, lambda_e: float, scale: str) -> Prior:
    precision = 1 / (sigma2 if isinstance(sigma2, float) and sigma2 else per_bin(sigma2, steering))
    ridge = lambda_e * precision * chosen.amax(-2) if lambda_e else None
    return Prior(steering, chosen * precision, ridge, scale=scale)


def null(
    steering: Tensor,
    outputs: Sequence[int],
    n_outputs: int | None = None,
    *,
    sigma2: float | Tensor = 40.0,
    lambda_e: float = 1e-3,
    scale: str = "absolute",
) -> Prior:
    """wᴴ (λ_E I + h hᴴ) w / σ², as in the paper. An output with a null toward a talker holds a *different* one.

    Args:
        steering: The h, complex (..., nulls, channels, freq).
        outputs: For each of them, the output that gets the null.
        n_outputs: Unset, the number of channels.
        sigma2: The variance σ², a number or (freq,).
        lambda_e: The ridge λ_E.
        scale: "absolute", "bin" or "adaptive": see `Prior`.

    Returns:
        The prior.

    Raises:
        InputError: Unless `outputs` names one output for each vector.

    Examples:
        >>> steering = tg.functional.steering_vectors(tg.MicArray.linear(2, 0.2), [45, 135], torch.arange(65) * 125.0)
        >>> prior = tg.priors.null(steering[:1], outputs=[0])
    """
    n_outputs = n_outputs or steering.shape[-2]
    if len(outputs) != steering.shape[-3] or not all(0 <= output < n_outputs for output in outputs):
        raise InputError(f"outputs is {list(outputs)}: give one output from 0 to {n_outputs - 1} per steering vector")
    identity = torch.eye(n_outputs, dtype=steering.real.dtype, device=steering.device)
    return _nulls(steering, identity[:, list(outputs), None], sigma2, lambda_e, scale)


def null_others(
    steering: Tensor,
    n_outputs: int | None = None,
    *,
    sigma2: float | Tensor = 40.0,
    lambda_e: float = 1e-3,
    scale: str = "absolute",
) -> Prior:
    """Put talker j on output j, by a null toward them on every other output.

    Args:
        steering: Complex (..., talkers, channels, freq).
        n_outputs: Unset, one per talker.
        sigma2: The variance σ², a number or (freq,).
        lambda_e: The ridge λ_E.
        scale: "absolute", "bin" or "adaptive": see `Prior`.

    Returns:
        The prior.

    Examples:
        >>> steering = tg.functional.steering_vectors(tg.MicArray.linear(2, 0.2), [45, 135], torch.arange(65) * 125.0)
        >>> prior = tg.priors.null_others(steering, sigma2=4.0)
    """
    return _nulls(steering, 1 - assignment(steering, n_outputs), sigma2, lambda_e, scale)
