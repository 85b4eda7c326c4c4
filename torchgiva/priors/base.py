"""The one form that every prior takes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgiva.errors import require_choice
from torchgiva.tensors.constants import identity

PRIOR_SCALES = ("absolute", "bin", "adaptive")


@dataclass(frozen=True)
class Prior:
    """The penalty wᴴ P w − 2 Re(bᴴ w) on output k's filter w in each bin, with P = Σⱼ weightsₖⱼ hⱼ hⱼᴴ + ridgeₖ I.

    Args:
        vectors: The hⱼ, complex (..., J, channels, freq).
        weights: Real (..., outputs, J, freq or 1).
        ridge: Real (..., outputs, freq or 1).
        linear: b, complex (..., outputs, channels, freq).
        scale: What w acts on. "absolute": the spectrogram as it is, so its level matters. "bin": each bin scaled to
            unit power. "adaptive": the same, and the penalty follows the size of each iteration's weighted covariance.

    Raises:
        InputError: If the scale is unknown.

    Examples:
        >>> prior = tg.priors.Prior(torch.ones(1, 2, 65, dtype=torch.complex64), torch.ones(2, 1, 1))
    """

    vectors: Tensor
    weights: Tensor
    ridge: Tensor | None = None
    linear: Tensor | None = None
    scale: str = "absolute"

    def __post_init__(self) -> None:
        require_choice("prior scale", self.scale, PRIOR_SCALES)


def assignment(steering: Tensor, n_outputs: int | None) -> Tensor:
    """1 where output k belongs to talker j of `steering` (..., talkers, channels, freq): (outputs, talkers, 1)."""
    n_talkers = steering.shape[-3]
    return identity(steering.real, max(n_outputs or 0, n_talkers))[: n_outputs or n_talkers, :n_talkers, None]


def per_bin(value: float | Tensor, like: Tensor) -> Tensor:
    """A number or (freq,) as a real tensor beside the complex `like`."""
    return torch.as_tensor(value, dtype=like.real.dtype, device=like.device)
