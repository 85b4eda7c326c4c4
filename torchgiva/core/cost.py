"""The cost that the iterations descend."""

import torch
from torch import Tensor, nn

from torchgiva.core.iteration import State, as_strength
from torchgiva.core.mixture import Mixture
from torchgiva.models import as_source_model
from torchgiva.tensors import lanes
from torchgiva.tensors.shapes import restore_batch


def cost(
    mixture: Mixture, state: State, source_model: str | nn.Module = "laplace", *, strength: float | Tensor = 1.0
) -> Tensor:
    """The source model's contrast − 2 Σ log|det W| + strength · prior, per item: (...,).

    With fewer sources than channels, W is completed by background rows that are white and uncorrelated with the
    outputs. An adaptive prior changes in every iteration, so it is counted at its nominal strength.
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
