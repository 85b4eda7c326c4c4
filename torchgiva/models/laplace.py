"""The paper's source model."""

from torch import Tensor

from torchgiva.models.base import Cells, Memory, SourceModel


class Laplace(SourceModel):
    """G(r) = r for the frame's norm r. The updates descend twice its mean, so that is the contrast.

    Examples:
        >>> spec = torch.randn(2, 65, 40, dtype=torch.complex64)
        >>> result = tg.functional.iva(spec, n_iter=2, source_model=tg.models.Laplace())
    """

    def forward(self, power: Tensor, cells: Cells, memory: Memory) -> tuple[Tensor, Memory]:
        return power.rsqrt(), ()

    def contrast(self, power: Tensor, cells: Cells, memory: Memory) -> Tensor:
        return 2 * cells.mean(power.sqrt()).sum((1, 2, 3))

    def output_amplitude(self, n_bins: int) -> float:
        return n_bins**0.5
