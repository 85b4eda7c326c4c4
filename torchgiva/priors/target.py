"""A prior that holds the filters near given ones."""

from torch import Tensor
from torch.nn.functional import pad

from torchgiva.priors.base import Prior, assignment, per_bin


def pull(
    demix: Tensor, n_outputs: int | None = None, *, weight: float | Tensor = 1.0, scale: str = "absolute"
) -> Prior:
    """weight · ‖w − w₀‖² on the first outputs, toward the rows of `demix` (..., freq, sources, channels)."""
    filters = demix.movedim(-3, -1).conj()
    own, strength = assignment(filters, n_outputs), per_bin(weight, filters)
    linear = pad(filters * strength, (0, 0, 0, 0, 0, len(own) - filters.shape[-3]))
    return Prior(filters[..., :1, :, :], 0 * own[:, :1], own.sum(1) * strength, linear, scale)
