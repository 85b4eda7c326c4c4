"""What a source model is given, and what it returns."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor, nn

from torchgiva.errors import InputError
from torchgiva.tensors.constants import constant, counting

BAND_BINS = 16  # one band is one vector of the CPU kernel

Resolution = Literal["frame", "band", "bin"]
Memory = tuple[Tensor, ...]


@constant
def bins_per_cell(like: Tensor, n_bins: int) -> dict[Resolution, Tensor]:
    bands = (n_bins - counting(like, 0, n_bins, BAND_BINS)).clamp_max(BAND_BINS)
    return {"frame": like.new_full((1, 1), n_bins), "band": bands[:, None], "bin": like.new_ones(n_bins, 1)}


@dataclass(frozen=True)
class Cells:
    """How the time-frequency plane is divided for a model."""

    bins: Tensor  # bins in each cell, (cells, 1)
    frame_share: Tensor  # 1 / frames of the item, and 0 on its padding: (batch, 1, 1, frames)
    n_bins: int

    def mean(self, values: Tensor) -> Tensor:
        """Average (batch, sources, cells, frames) over each item's own frames, keeping the axis."""
        return (values * self.frame_share).sum(-1, keepdim=True)

    def spread(self, values: Tensor) -> Tensor:
        """Repeat values per band, (batch, sources, bands, frames), for each of the band's bins."""
        return values.unsqueeze(3).expand(-1, -1, -1, BAND_BINS, -1).flatten(2, 3)[:, :, : self.n_bins]


class SourceModel(nn.Module):
    """Turns the outputs' power into weights, which act as inverse variances.

    `resolution` says whether a cell of the power is a whole frame, a band of 16 bins, or one bin.
    """

    resolution: Resolution = "frame"

    def forward(self, power: Tensor, cells: Cells, memory: Memory) -> tuple[Tensor, Memory]:
        """Positive weights for `power` (batch, sources, cells, frames), summed over each cell's bins.

        The weights have the power's shape, or one cell. `memory` is what the previous iteration returned, at first ().
        """
        raise NotImplementedError

    def contrast(self, power: Tensor, cells: Cells, memory: Memory) -> Tensor:
        """The model's part of the cost, (batch,). The weights are its derivative by the power."""
        raise InputError(f"{type(self).__name__} defines no cost: give it a `contrast` method, or do not ask for one")

    def output_amplitude(self, n_bins: int) -> float:
        """The amplitude per bin at which the outputs settle."""
        return 1.0
