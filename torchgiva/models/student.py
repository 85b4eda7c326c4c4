"""A Gaussian source whose variance in each frame has an inverse-gamma prior."""

from torch import Tensor

from torchgiva.errors import require_number
from torchgiva.models.base import Cells, Memory, SourceModel


class Student(SourceModel):
    """With the variance integrated out, each frame of a talker follows a multivariate Student's t distribution.

    The prior has the shape and the scale ν·F, for F bins. The contrast is (1 + ν)·F·log(ν + p), for the frame's mean
    power p. That is concave in the power, so every update lowers the cost. The weights are (1 + ν) / (ν + p): those of
    `Gauss`, but bounded in a talker's pauses.

    Args:
        strength: ν, which is how much the prior counts against the bins of one frame.

    Examples:
        >>> spec = torch.randn(2, 65, 40, dtype=torch.complex64)
        >>> result = tg.functional.iva(spec, n_iter=2, source_model=tg.models.Student(0.1))
    """

    def __init__(self, strength: float = 0.02) -> None:
        super().__init__()
        self.strength = require_number("strength", strength, 1e-9, 1e3)

    def forward(self, power: Tensor, cells: Cells, memory: Memory) -> tuple[Tensor, Memory]:
        return (1 + self.strength) / (self.strength + power / cells.n_bins), ()

    def contrast(self, power: Tensor, cells: Cells, memory: Memory) -> Tensor:
        logs = (self.strength + power / cells.n_bins).log()
        return (1 + self.strength) * cells.n_bins * cells.mean(logs).sum((1, 2, 3))
