"""A Gaussian source whose variance changes from frame to frame."""

from torch import Tensor

from torchgiva.models.base import Cells, Memory, SourceModel


class Gauss(SourceModel):
    """One variance per frame, shared by all bins.

    Examples:
        >>> spec = torch.randn(2, 65, 40, dtype=torch.complex64)
        >>> result = tg.functional.iva(spec, n_iter=2, source_model=tg.models.Gauss())
    """

    def forward(self, power: Tensor, cells: Cells, memory: Memory) -> tuple[Tensor, Memory]:
        return (power / cells.n_bins).reciprocal(), ()

    def contrast(self, power: Tensor, cells: Cells, memory: Memory) -> Tensor:
        return cells.n_bins * (cells.mean((power / cells.n_bins).log()) + 1).sum((1, 2, 3))
