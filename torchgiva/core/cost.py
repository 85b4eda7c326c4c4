"""The cost that the iterations descend."""

from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torchgiva.core.iteration import Schedule, State, as_strength, iterate
from torchgiva.core.mixture import Mixture
from torchgiva.matrices import lanes
from torchgiva.models import as_source_model
from torchgiva.tensors.shapes import restore_batch


def cost(
    mixture: Mixture, state: State, source_model: str | nn.Module = "laplace", *, strength: float | Tensor = 1.0
) -> Tensor:
    """The source model's contrast − 2 Σ log|det W| + strength · prior.

    With fewer sources than channels, W is completed by background rows that are white and uncorrelated with the
    outputs. An adaptive prior changes in every iteration, so it is counted at its nominal strength.

    Args:
        mixture: From `prepare`.
        state: From `initial_state` or `step`.
        source_model: "laplace", "gauss", "band", "nmf" or a module.
        strength: Multiplies the prior. A number, or (freq,).

    Returns:
        The cost of each item, (...,).

    Raises:
        InputError: If the source model defines no `contrast`.

    Examples:
        >>> spec = torch.randn(2, 65, 40, dtype=torch.complex64)
        >>> mixture = tg.functional.prepare(spec)
        >>> state = tg.functional.initial_state(mixture)
        >>> bool(tg.functional.cost(mixture, tg.functional.step(mixture, state)) < tg.functional.cost(mixture, state))
        True
    """
    model = as_source_model(source_model)
    power = mixture.power(state.rows, model.resolution)
    contrast = model.contrast(power, mixture.cells[model.resolution], state.memory)
    whitened_log_det = torch.cat(lanes.orthogonalize(state.rows)[1], 1).log().sum((1, 2, 3))
    whitening_log_det = 2 * mixture.whitening.factor.real.diagonal(dim1=1, dim2=2).log().sum((1, 2))
    total = contrast - whitened_log_det + whitening_log_det.to(contrast)
    gain = as_strength(mixture, strength)
    if mixture.penalty is not None and gain is not None:
        total = total + mixture.penalty.scaled(gain).value(state.rows)
    return restore_batch(total, mixture.batch_shape)


def descend(
    mixture: Mixture,
    state: State,
    schedule: Schedule,
    return_cost: bool,
    **options: Any,
) -> tuple[State, tuple[Tensor | None, Tensor | None]]:
    """`iterate` to the end. The costs, with and without the prior, are (..., n_iter + 1) if asked for.

    The state after each iteration is added to the list `kept`, if that is among the options.
    """
    kept = options.pop("kept", None)
    costs = []
    start, states = state, chain([state], iterate(mixture, state, schedule, **options))
    for state, (model, gain) in zip(states, [*schedule[:1], *schedule], strict=False):
        if kept is not None and state is not start:
            kept.append(State(state.rows))
        if return_cost:
            costs.append(torch.stack([cost(mixture, state, model, strength=value) for value in (gain, 0.0)]))
    with_prior, without_prior = torch.stack(costs, -1) if costs else (None, None)
    return state, (with_prior, without_prior)
