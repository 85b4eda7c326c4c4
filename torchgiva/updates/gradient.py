"""The natural gradient with a geometric constraint: a reconstruction of the paper's baseline, GC gradIVA."""

from torch import Tensor

from torchgiva.errors import InputError
from torchgiva.matrices import lanes
from torchgiva.priors.penalty import Penalty


def natural_gradient(rows: Tensor, covariances: Tensor, penalty: Penalty | None, step_size: float = 0.05) -> Tensor:
    """W += η (I − E[φ y yᴴ]) W, and an ordinary gradient step on the penalty in the prior's own coordinates."""
    n_outputs, n_mics = rows.shape[1:3]
    if n_outputs != n_mics:
        raise InputError("update='gradient' has no background model: separate as many sources as there are channels")
    correlation = lanes.matmul(lanes.matvec(covariances, rows.conj()).conj(), lanes.adjoint(rows))
    residual = lanes.eye(n_outputs, rows) - correlation
    # A fixed step overshoots in a bin that holds most of the power, as a pure tone's does.
    size = lanes.abs2(residual).sum((1, 2), keepdim=True).clamp_min((0.5 / step_size) ** 2).sqrt()
    change = lanes.matmul(residual, rows) * (0.5 / size)
    if penalty is not None:
        slope = lanes.matvec(penalty.matrix, rows.conj())
        if penalty.linear is not None:
            slope = slope - penalty.linear
        metric = lanes.matmul(lanes.adjoint(penalty.basis), penalty.basis)
        stiffness = (penalty.matrix * metric.conj().unsqueeze(1)).real.sum((2, 3)).unsqueeze(2)
        change = change - lanes.matmul(slope.conj(), metric) / stiffness.clamp_min(1 / step_size)
    return rows + change
