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
    """wᴴ (λ_E I + h hᴴ) w / σ², as in the paper: output `outputs[j]` gets a null toward `steering[..., j, :, :]`.

    That output therefore holds a *different* talker. `steering` is (..., nulls, channels, freq), `sigma2` a number
    or (freq,), and `n_outputs` defaults to the number of channels.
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
    """Put talker j of `steering` (..., talkers, channels, freq) on output j, by a null on every other output."""
    return _nulls(steering, 1 - assignment(steering, n_outputs), sigma2, lambda_e, scale)
