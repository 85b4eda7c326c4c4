"""Any single-channel enhancer as a source model."""

from torch import Tensor, nn

from torchgiva.errors import InputError
from torchgiva.matrices import lanes
from torchgiva.models.base import Cells, Memory, Signals, SourceModel

_FLOOR = 1e-3  # of a bin's mean power, so that a cell that the enhancer silences does not decide the filter alone


class FromEnhancer(SourceModel):
    """In each iteration the enhancer cleans every output, and the power of its result is that talker's variance.

    Args:
        enhancer: A module from (clips, samples) to the same shape, at the separator's sample rate. It gets the outputs
            of a mixture whose RMS is 0.5, with zeros on any padding. Its parameters are learnt through the iterations.

    Examples:
        >>> net = torch.nn.Sequential(torch.nn.Unflatten(1, (1, -1)), torch.nn.Conv1d(1, 1, 1), torch.nn.Flatten())
        >>> separator = tg.GuidedIVA(tg.MicArray.linear(2, 0.2), n_iter=2, source_model=tg.models.FromEnhancer(net))
        >>> separator(torch.randn(2, 16000), [45, 135]).shape
        torch.Size([2, 16000])
    """

    resolution = "bin"
    wants_signals = True

    def __init__(self, enhancer: nn.Module) -> None:
        super().__init__()
        self.enhancer = enhancer

    def forward(self, power: Tensor, cells: Cells, memory: Memory, signals: Signals) -> tuple[Tensor, Memory]:  # type: ignore[override]
        noisy = signals.waveforms().flatten(0, 1)
        clean = self.enhancer(noisy.to(next((weight.dtype for weight in self.parameters()), noisy.dtype)))
        if not isinstance(clean, Tensor) or clean.shape != noisy.shape:
            found = tuple(clean.shape) if isinstance(clean, Tensor) else type(clean).__name__
            raise InputError(f"the enhancer returned {found} for clips of shape {tuple(noisy.shape)}: keep that shape")
        variance = lanes.abs2(signals.spectra(clean.to(noisy).unflatten(0, power.shape[:2])))
        relative = variance / (cells.mean(variance) + 1e-12) + _FLOOR
        # The frame's share keeps all bins on one talker, even if the enhancer changes nothing.
        weights = (relative * relative.mean(2, keepdim=True)).rsqrt()
        return weights / cells.mean(weights * power / cells.mean(power)), ()
