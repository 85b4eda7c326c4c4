"""Low-rank variances, which turn IVA into ILRMA (Kitamura et al. 2016)."""

import torch
from torch import Tensor

from torchgiva.models.base import Cells, Memory, SourceModel
from torchgiva.tensors.precision import exact_matmul

_LEAST_BASIS = 1e-10


class NMF(SourceModel):
    """Variances are a few spectra times their activations, refitted once per iteration (Itakura-Saito).

    Args:
        n_bases: Spectra per source.

    Examples:
        >>> spec = torch.randn(2, 65, 40, dtype=torch.complex64)
        >>> result = tg.functional.iva(spec, n_iter=2, source_model=tg.models.NMF(4))
    """

    resolution = "bin"

    def __init__(self, n_bases: int = 8) -> None:
        super().__init__()
        self.n_bases = n_bases

    def _factors(self, power: Tensor, memory: Memory) -> Memory:
        """At first, overlapping bumps that sum to the Gauss model: nothing is random, and the cost does not jump."""
        if memory:
            return memory
        position = torch.linspace(0, 1, power.shape[2], dtype=power.dtype, device=power.device).sqrt()
        centres = torch.linspace(0, 1, self.n_bases, dtype=power.dtype, device=power.device)
        bumps = torch.exp(-((position[:, None] - centres) * self.n_bases).square()) + 0.1
        bases = (bumps / bumps.sum(-1, keepdim=True)).expand(*power.shape[:2], -1, -1)
        return bases, power.mean(2, keepdim=True).expand(-1, -1, self.n_bases, -1)

    def forward(self, power: Tensor, cells: Cells, memory: Memory) -> tuple[Tensor, Memory]:
        bases, activations = self._factors(power, memory)
        inverse = exact_matmul(bases, activations).reciprocal_()
        activations = activations * (
            exact_matmul(bases.mT, (power * inverse).mul_(inverse)) / exact_matmul(bases.mT, inverse)
        )
        inverse = exact_matmul(bases, activations).reciprocal_()
        counted = (activations * cells.frame_share).mT
        bases = bases * (exact_matmul((power * inverse).mul_(inverse), counted) / exact_matmul(inverse, counted))
        bases = bases.clamp_min(_LEAST_BASIS)
        return exact_matmul(bases, activations).reciprocal_(), (bases, activations)

    def contrast(self, power: Tensor, cells: Cells, memory: Memory) -> Tensor:
        variance = exact_matmul(*self._factors(power, memory))
        return cells.mean(power / variance + variance.log()).sum((1, 2, 3))
