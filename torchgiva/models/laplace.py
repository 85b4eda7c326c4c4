"""The paper's source model."""

from torch import Tensor

from torchgiva.models.base import Cells, Memory, SourceModel


class Laplace(SourceModel):
    """G(r) = r for the frame's norm r. The updates descend twice its mean, so that is the contrast."""

    def forward(self, power: Tensor, cells: Cells, memory: Memory) -> tuple[Tensor, Memory]:
        return power.rsqrt(), ()

    def contrast(self, power: Tensor, cells: Cells, memory: Memory) -> Tensor:
        return 2 * cells.mean(power.sqrt()).sum((1, 2, 3))

    def output_amplitude(self, n_bins: int) -> float:
        return n_bins**0.5
