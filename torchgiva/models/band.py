"""A source whose variance changes from frame to frame, and less freely from band to band."""

import torch
from torch import Tensor

from torchgiva.models.base import Cells, Memory, SourceModel
from torchgiva.tensors.gradients import gradient_by


class Band(SourceModel):
    """Gauss, with the frame's mean power replaced by the power mean of order ¼ over its bands.

    The contrast stays concave in the power, so the updates descend it. Bands where a talker is quiet weigh more,
    and the common mean keeps the bands on the same talker.

    This is the default of `GuidedIVA`, which runs `Gauss` for the first half of the iterations. It has no arguments and
    no parameters. `forward` maps the power p of each band of 16 bins, (batch, sources, bands, frames), to weights of
    that shape, p^(−¾) / mean(p^¼), where the mean is over a frame's bands. It keeps no memory. `contrast` gives each
    item's cost, which is the mean over the frames of 4·F·log(mean(p^¼)) for F bins, plus a constant.

    Examples:
        >>> spec = torch.randn(2, 65, 40, dtype=torch.complex64)
        >>> result = tg.functional.iva(spec, n_iter=2, source_model=tg.models.Band())
    """

    resolution = "band"

    def forward(self, power: Tensor, cells: Cells, memory: Memory) -> tuple[Tensor, Memory]:
        def weigh(power: Tensor) -> Tensor:
            roots = self._summed_roots(power, cells)
            return roots / power * (cells.n_bins / roots.sum(2, keepdim=True))

        def gradient(grad: Tensor, power: Tensor) -> tuple[Tensor]:
            weights = weigh(power)
            weighted = grad * weights
            return (
                torch.addcdiv(weights * (weighted.sum(2, True) * (-0.25 / cells.n_bins)), weighted, power, value=-0.75),
            )

        return gradient_by(gradient, keeps="inputs")(weigh)(power), ()

    def contrast(self, power: Tensor, cells: Cells, memory: Memory) -> Tensor:
        mean_root = self._summed_roots(power, cells).sum(2, keepdim=True) / cells.n_bins
        return cells.n_bins * (cells.mean(4 * mean_root.log()) + 1).sum((1, 2, 3))

    @staticmethod
    def _summed_roots(power: Tensor, cells: Cells) -> Tensor:
        """The fourth root of each band's mean power, once for each of its bins."""
        return power.sqrt().sqrt() * cells.bins**0.75
