"""What a source model is given, and what it returns."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor, nn

from torchgiva.errors import InputError
from torchgiva.signal.level import clear_padding
from torchgiva.signal.stft import Stft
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
    """How the time-frequency plane is divided for a model.

    Attributes:
        bins: Bins in each cell, (cells, 1).
        frame_share: 1 / frames of the item, and 0 on its padding, (batch, 1, 1, frames).
        n_bins: The number of bins in the whole spectrum.

    Examples:
        >>> cells = tg.models.Cells(torch.full((1, 1), 65.0), torch.tensor([[[[0.5, 0.5, 0.0]]]]), 65)
        >>> cells.mean(torch.tensor([[[[1.0, 3.0, 99.0]]]])).item()  # the last frame is padding
        2.0
    """

    bins: Tensor
    frame_share: Tensor
    n_bins: int

    def mean(self, values: Tensor) -> Tensor:
        """Average over each item's own frames.

        Args:
            values: (batch, sources, cells, frames).

        Returns:
            (batch, sources, cells, 1).
        """
        return (values * self.frame_share).sum(-1, keepdim=True)

    def spread(self, values: Tensor) -> Tensor:
        """Repeat each band's value for all of its bins.

        Args:
            values: (batch, sources, bands, frames).

        Returns:
            (batch, sources, bins, frames).
        """
        return values.unsqueeze(3).expand(-1, -1, -1, BAND_BINS, -1).flatten(2, 3)[:, :, : self.n_bins]


@dataclass(frozen=True)
class Signals:
    """What a source model gets besides the power, if it sets `wants_signals`.

    Attributes:
        outputs: Complex (batch, sources, freq, frames): each source as the reference microphone hears it.
        mixture: Complex (batch, mics, freq, frames). In `GuidedIVA`, its waveform has been scaled to an RMS of 0.5.
        iteration: The number of this iteration, from 0.
        stft: The transform that made the mixture.
        lengths: Samples per item, (batch,), if the batch is padded.
        n_samples: The length of the mixture's waveform, if that is known.

    Examples:
        >>> class Masking(tg.models.SourceModel):
        ...     resolution, wants_signals = "bin", True
        ...     def forward(self, power, cells, memory, signals):
        ...         mask = signals.outputs.abs() / (signals.outputs.abs().sum(1, keepdim=True) + 1e-6)
        ...         return 1 / (mask + 0.1 / (1 + signals.iteration)), memory
        >>> result = tg.functional.iva(torch.randn(2, 65, 40, dtype=torch.complex64), n_iter=2, source_model=Masking())
    """

    outputs: Tensor
    mixture: Tensor
    iteration: int
    stft: Stft
    lengths: Tensor | None = None
    n_samples: int | None = None

    def waveforms(self) -> Tensor:
        """The outputs as (batch, sources, samples), with zeros on the padding."""
        n_samples = self.n_samples or (self.outputs.shape[-1] - 1) * self.stft.hop
        return clear_padding(self.stft.synthesize(self.outputs, n_samples), self.lengths)

    def spectra(self, waveforms: Tensor) -> Tensor:
        """The reverse: from (batch, sources, samples) to the shape of the outputs."""
        return self.stft.analyze(clear_padding(waveforms, self.lengths), self.outputs.shape[-1])


class SourceModel(nn.Module):
    """What the iterations assume about a talker. It turns the outputs' power into weights, or inverse variances.

    A large weight says that the talker is quiet in that cell, so their filter should let little through there. A
    subclass defines `forward`, and `contrast` if the cost is wanted. It may have parameters, which are then learnt
    through the iterations.

    Attributes:
        resolution: Whether a cell of the power is a whole "frame", a "band" of 16 bins, or one "bin".
        wants_signals: Whether `forward` takes a fourth argument, the `Signals`, with the complex outputs and more.

    Examples:
        >>> class HeavyTailed(tg.models.SourceModel):
        ...     def forward(self, power, cells, memory):
        ...         return (power / cells.n_bins) ** -0.8, memory
        >>> spec = torch.randn(2, 65, 40, dtype=torch.complex64)
        >>> result = tg.functional.iva(spec, n_iter=2, source_model=HeavyTailed())
    """

    resolution: Resolution = "frame"
    wants_signals = False

    def forward(self, power: Tensor, cells: Cells, memory: Memory) -> tuple[Tensor, Memory]:
        """The weights of one iteration.

        Args:
            power: (batch, sources, cells, frames), summed over each cell's bins.
            cells: How the plane is divided.
            memory: What the previous iteration returned, at first ().

        Returns:
            Positive weights of the power's shape, or with one cell, and the memory for the next iteration.
        """
        raise NotImplementedError

    def contrast(self, power: Tensor, cells: Cells, memory: Memory) -> Tensor:
        """The model's part of the cost. The weights are its derivative by the power.

        Args:
            power: As for `forward`.
            cells: As for `forward`.
            memory: What the last `forward` returned.

        Returns:
            (batch,).

        Raises:
            InputError: Unless a subclass defines it.
        """
        raise InputError(f"{type(self).__name__} defines no cost: give it a `contrast` method, or do not ask for one")

    def output_amplitude(self, n_bins: int) -> float:
        """The amplitude per bin at which the outputs settle, which scales a start and a unit response.

        Args:
            n_bins: The number of bins in the whole spectrum.

        Returns:
            1, unless a subclass says otherwise.
        """
        return 1.0
