"""The paper's source model."""

from torch import Tensor

from torchgiva.models.base import Cells, Memory, SourceModel


class Laplace(SourceModel):
    """The paper's model, a spherical Laplace distribution over a frame's bins.

    Its contrast function is G(r) = r for the frame's norm r. The updates descend twice its mean.

    It takes no arguments. `forward` maps each frame's power r², (batch, sources, 1, frames), to the weights 1 / r, and
    keeps no memory. Those follow the level, so a prior of absolute strength needs input at a known level.
    `contrast` gives each item's cost, and `output_amplitude` is the root of the number of bins.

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
