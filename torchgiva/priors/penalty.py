"""A prior as the update rules see it: in whitened coordinates."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchgiva.errors import InputError
from torchgiva.matrices import lanes


@dataclass(frozen=True)
class Penalty:
    """wᴴ P w − 2 Re(bᴴ w) for each output and bin."""

    matrix: Tensor  # P, (batch, outputs, M, M, bins)
    linear: Tensor | None  # b, (batch, outputs, M, bins)
    adaptive: bool  # whether to scale it by the mean eigenvalue of each iteration's weighted covariance
    basis: Tensor  # (batch, M, M, bins): rows in the prior's own coordinates, times this, are whitened rows

    def scaled(self, gain: Tensor) -> "Penalty":
        """Multiply by a real gain that broadcasts to (batch, outputs, 1, 1, bins)."""
        gain = gain.reshape((1,) * (5 - gain.ndim) + gain.shape)
        linear = None if self.linear is None else self.linear * gain.squeeze(-2)
        return replace(self, matrix=self.matrix * gain, linear=linear)

    def value(self, rows: Tensor) -> Tensor:
        """The sum over outputs and bins, (batch,)."""
        value = lanes.quadratic(rows, self.matrix)
        if self.linear is not None:
            value = value - 2 * lanes.dot(rows, self.linear).real
        return value.sum((1, 2, 3))


def penalized(covariances: Tensor, penalty: Penalty | None, quadratic_only: str | None = None) -> Tensor:
    """D = V + P, safe to invert. A rule that cannot take a linear term gives its name as `quadratic_only`."""
    if quadratic_only and penalty is not None and penalty.linear is not None:
        raise InputError(f"update={quadratic_only!r} takes only the null prior: use update='ip' with this one")
    return lanes.load_diagonal(covariances, None if penalty is None else penalty.matrix)
