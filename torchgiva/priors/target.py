"""A prior that holds the filters near given ones."""

from torch import Tensor
from torch.nn.functional import pad

from torchgiva.priors.base import Prior, assignment, per_bin


def pull(
    demix: Tensor, n_outputs: int | None = None, *, weight: float | Tensor = 1.0, scale: str = "absolute"
) -> Prior:
    """weight · ‖w − w₀‖² on the first outputs. It does not work with ISS or IP2.

    Args:
        demix: The rows w₀, complex (..., freq, sources, channels).
        n_outputs: Unset, one per row.
        weight: A number or (freq,).
        scale: "absolute", "bin" or "adaptive": see `Prior`.

    Returns:
        The prior.

    Examples:
        >>> prior = tg.priors.pull(torch.eye(2, dtype=torch.complex64).expand(65, 2, 2))
    """
    filters = demix.movedim(-3, -1).conj()
    own, strength = assignment(filters, n_outputs), per_bin(weight, filters)
    linear = pad(filters * strength, (0, 0, 0, 0, 0, len(own) - filters.shape[-3]))
    return Prior(filters[..., :1, :, :], 0 * own[:, :1], own.sum(1) * strength, linear, scale)
