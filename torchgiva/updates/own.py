"""An update rule of the user's own, which sees plain tensors."""

from collections.abc import Callable

from torch import Tensor

from torchgiva.errors import InputError
from torchgiva.priors.penalty import Penalty, penalized


def own_update(
    rule: Callable[[Tensor, Tensor], Tensor], rows: Tensor, covariances: Tensor, penalty: Penalty | None
) -> Tensor:
    """`rule` takes W (batch, freq, sources, mics) and V (batch, freq, sources, mics, mics), and returns the next W.

    Both are for the whitened microphones, and V includes the prior.
    """
    demix = rows.movedim(-1, 1)
    updated = rule(demix, penalized(covariances, penalty, type(rule).__name__).movedim(-1, 1))
    if not isinstance(updated, Tensor) or updated.shape != demix.shape:
        found = tuple(updated.shape) if isinstance(updated, Tensor) else type(updated).__name__
        raise InputError(f"the update returned {found} for matrices of shape {tuple(demix.shape)}: keep that shape")
    return updated.to(rows.dtype).movedim(1, -1).resolve_conj().contiguous()
