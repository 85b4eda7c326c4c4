"""A small learnt source model."""

import torch
from torch import Tensor, nn

from torchgiva.models.base import Cells, Memory, SourceModel

_LOG_WEIGHT_RANGE = 4.0


class Neural(SourceModel):
    """A convolutional network over bands and frames that corrects a classical weight. Untrained, it changes nothing.

    It sees only ratios of powers and shares its filters between sources, so one trained model serves any level,
    array and number of talkers.

    Args:
        channels: Of each hidden layer.
        layers: Hidden layers. Each reaches three times as far across the bands as the last.

    Examples:
        >>> spec = torch.randn(2, 65, 40, dtype=torch.complex64)
        >>> result = tg.functional.iva(spec, n_iter=2, source_model=tg.models.Neural())
    """

    resolution = "band"

    def __init__(self, channels: int = 16, layers: int = 3) -> None:
        super().__init__()
        self.channels, self.layers = channels, layers
        self.entry = nn.Conv2d(5, channels, 3, padding=1)
        self.hidden = nn.ModuleList(
            nn.Conv2d(channels, channels, 3, padding=(3**index, 1), dilation=(3**index, 1)) for index in range(layers)
        )
        self.across_bands = nn.Conv2d(channels, channels, 1)
        self.exit = nn.Conv2d(channels, 1, 1)
        nn.init.zeros_(self.exit.weight)
        nn.init.zeros_(self.exit.bias)  # type: ignore[arg-type]

    def forward(self, power: Tensor, cells: Cells, memory: Memory) -> tuple[Tensor, Memory]:
        mean_power = cells.mean(power)
        relative = power / mean_power
        band, frame = relative.log(), relative.mean(2, keepdim=True).log()
        share = relative / relative.sum(1, keepdim=True)
        height = torch.linspace(-1, 1, power.shape[2], dtype=power.dtype, device=power.device)[:, None]
        features = torch.broadcast_tensors(band / 3, frame / 3, 2 * share - 1, 2 * share.mean(2, True) - 1, height)
        # Zeroing the padding before every convolution makes it look like the clip's end.
        valid = (cells.frame_share > 0).expand(-1, power.shape[1], -1, -1).flatten(0, 1).unsqueeze(1)
        stacked = torch.stack(features, -1).flatten(0, 1).permute(0, 3, 1, 2).to(self.entry.weight.dtype)
        hidden = self.entry(stacked * valid)
        for index, layer in enumerate(self.hidden):
            hidden = hidden + layer(nn.functional.silu(hidden) * valid)
            if index == 0:
                hidden = hidden + self.across_bands(nn.functional.silu(hidden).mean(2, keepdim=True))
        correction = self.exit(nn.functional.silu(hidden)).to(power.dtype).reshape(power.shape)
        weights = (_LOG_WEIGHT_RANGE * torch.tanh(correction / _LOG_WEIGHT_RANGE) - (band + frame) / 2).exp()
        return weights / cells.mean(weights * relative), ()
