"""A Gaussian source whose variance changes from frame to frame."""

from torch import Tensor

from torchgiva.models.base import Cells, Memory, SourceModel


class Gauss(SourceModel):
    """One variance per frame, shared by all bins.

    It takes no arguments. `forward` maps each frame's power, (batch, sources, 1, frames), to the weights 1 / (its mean
    over the bins), and keeps no memory. The outputs settle at a power of 1 per bin. `contrast` gives each item's
    cost, which is the mean over the frames of F·(log(p) + 1), for F bins and their mean power p. It converges sooner
    than `Laplace`, and its weights do not depend on the recording's level.

    Examples:
        >>> spec = torch.randn(2, 65, 40, dtype=torch.complex64)
        >>> result = tg.functional.iva(spec, n_iter=2, source_model=tg.models.Gauss())
    """

    def forward(self, power: Tensor, cells: Cells, memory: Memory) -> tuple[Tensor, Memory]:
        return (power / cells.n_bins).reciprocal(), ()

    def contrast(self, power: Tensor, cells: Cells, memory: Memory) -> Tensor:
        return cells.n_bins * (cells.mean((power / cells.n_bins).log()) + 1).sum((1, 2, 3))
