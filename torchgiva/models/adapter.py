"""Any `nn.Module` as a source model."""

import torch
from torch import Tensor, nn

from torchgiva.errors import InputError
from torchgiva.models.base import Cells, Memory, SourceModel

_LEAST_WEIGHT = 1e-6


class PlainModule(SourceModel):
    """Calls `module(power)` with (batch, sources, bins, frames): unit mean per bin, and zero on padding.

    The module returns non-negative weights (batch, sources, frames), or (batch, sources, 1 or bins, frames).
    """

    resolution = "bin"

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, power: Tensor, cells: Cells, memory: Memory) -> tuple[Tensor, Memory]:
        valid = cells.frame_share > 0
        relative = power / cells.mean(power) * valid
        dtype = next((parameter.dtype for parameter in self.module.parameters()), power.dtype)
        weights = self.module(relative.to(dtype))
        if isinstance(weights, Tensor) and weights.ndim == 3:
            weights = weights.unsqueeze(2)
        if not isinstance(weights, Tensor) or weights.shape not in (power.shape, power[:, :, :1].shape):
            found = tuple(weights.shape) if isinstance(weights, Tensor) else type(weights).__name__
            raise InputError(
                f"the source model returned {found} for a power of shape {tuple(power.shape)}: "
                "return weights of that shape, or (batch, sources, frames)"
            )
        weights = torch.where(valid, weights.to(power.dtype), 0).clamp_min(0)
        # The weights' overall size means nothing, so fix it: the rows then cannot drift out of range.
        size = cells.mean(weights).mean(2, keepdim=True)
        return weights / torch.where(size > 0, size, 1) + _LEAST_WEIGHT, ()
