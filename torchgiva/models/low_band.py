"""Keeping the nearly empty top of a wide-band recording out of a frame's power."""

from torch import Tensor

from torchgiva.models.base import BAND_BINS, Cells, Memory, SourceModel


class LowBand(SourceModel):
    """Runs a per-frame model on the lowest `n_bands` bands alone. The bins above follow its weights.

    At 48 kHz two thirds of the bins hold mostly noise, which would flatten the power that tells talkers apart.
    The bins above descend no cost of their own, so the total is not guaranteed to fall.
    """

    resolution = "band"

    def __init__(self, model: SourceModel, n_bands: int) -> None:
        super().__init__()
        self.model, self.n_bands = model, n_bands

    def _frame_power(self, power: Tensor, cells: Cells) -> tuple[Tensor, Cells]:
        heard = power[:, :, : self.n_bands].sum(2, keepdim=True) * (cells.n_bins / (self.n_bands * BAND_BINS))
        return heard, Cells(cells.bins.sum(0, keepdim=True), cells.frame_share, cells.n_bins)

    def forward(self, power: Tensor, cells: Cells, memory: Memory) -> tuple[Tensor, Memory]:
        return self.model(*self._frame_power(power, cells), memory)

    def contrast(self, power: Tensor, cells: Cells, memory: Memory) -> Tensor:
        return self.model.contrast(*self._frame_power(power, cells), memory)

    def output_amplitude(self, n_bins: int) -> float:
        return self.model.output_amplitude(n_bins)


def limit_bandwidth(model: SourceModel, n_heard_bins: float, n_bins: int) -> SourceModel:
    n_bands = max(1, round(n_heard_bins / BAND_BINS))
    is_per_frame = model.resolution == "frame" and not model.wants_signals
    return LowBand(model, n_bands) if is_per_frame and (n_bands + 1) * BAND_BINS < n_bins else model
