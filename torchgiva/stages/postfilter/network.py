"""The post-filter's network: a small U-Net over frames and bands."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d, linear

from torchgiva.signal.causal_network import three_gains
from torchgiva.signal.residual import residual_layer
from torchgiva.stages.postfilter.evidence import Evidence
from torchgiva.stages.postfilter.weights import Network

EARLY_WEIGHTS = "early-1.npz"
_CONTEXT = 33  # coarse steps that a mean over time spans: about 4 s


def _add_coarser(hidden: Tensor, coarser: Tensor) -> Tensor:
    """In place."""
    hidden.unflatten(1, (-1, 2)).add_(coarser.repeat_interleave(2, 2).unsqueeze(2))
    return hidden


def _over_seconds(values: Tensor) -> Tensor:
    size, padding = (_CONTEXT, 1), (_CONTEXT // 2, 0)
    return avg_pool2d(values.permute(0, 3, 1, 2), size, 1, padding, count_include_pad=False).permute(0, 2, 3, 1)


class GainNetwork(Network):
    """Activations are (talkers, frames, bands, channels), the layout in which CPUs convolve fastest."""

    def _weights(self, name: str, like: Tensor) -> tuple[Tensor, Tensor]:
        return self.weight(name, like), self.weight(f"{name}_bias", like)

    def _layer(self, name: str, hidden: Tensor) -> Tensor:
        """Over one cell, or over 2 × 2 of them to the next coarser level."""
        weight, bias = self._weights(name, hidden)
        if weight.shape[-1] == 1:
            return linear(hidden.flatten(0, 2), weight.flatten(1), bias).unflatten(0, hidden.shape[:3])
        return conv2d(hidden.permute(0, 3, 1, 2), weight, bias, stride=2).permute(0, 2, 3, 1)

    def _with_context(self, hidden: Tensor, valid: Tensor | None) -> Tensor:
        """Add the means over bands, over some seconds, and over both."""
        active = hidden.relu()
        lasting = (
            _over_seconds(active) if valid is None else _over_seconds(active * valid) / (_over_seconds(valid) + 1e-9)
        )
        wide = self._layer("over_bands", torch.cat([part.mean(2, keepdim=True) for part in (active, lasting)], 3))
        return self._layer("over_time", lasting).add_(hidden).add_(wide)

    def forward(self, evidence: Evidence, residual: Callable[..., Tensor] = residual_layer) -> Tensor:
        """Gains (3, batch · talkers, frames, bands)."""

        def block(name: str, hidden: Tensor, valid: Tensor | None, dilation: int = 1) -> Tensor:
            return residual(hidden, valid, *self._weights(name, hidden), dilation)

        cells, bands, frames = evidence[:3]
        valid = [None if evidence.valid is None else evidence.valid[:, ::step] for step in (1, 2, 4)]
        places = [self.weight(f"{name}_places", cells).permute(0, 2, 3, 1) for name in ("fine", "coarse")]
        per_band = self._layer("bands", bands.contiguous()).add_(places[0]).add_(self.weight("cells_bias", cells))
        per_cell = torch.bmm(cells.flatten(1, 2), self.weight("cells", cells).flatten(1).T.expand(len(cells), -1, -1))
        fine = per_cell.unflatten(1, cells.shape[1:3]).add_(per_band + self._layer("frames", frames))
        fine = block("fine_0", fine, valid[0])
        middle = block("middle_0", self._layer("to_middle", fine.relu()), valid[1])

        coarse = self._layer("to_coarse", middle.relu()).add_(places[1].contiguous())
        coarse = self._with_context(block("coarse_0", coarse, valid[2]), valid[2])
        coarse = block("coarse_1", coarse, valid[2], dilation=2)
        coarse = self._with_context(block("coarse_2", coarse, valid[2], dilation=4), valid[2])
        coarse = block("coarse_3", coarse, valid[2])

        middle = block("middle_1", _add_coarser(middle, self._layer("from_coarse", coarse.relu_())), valid[1])
        fine = block("fine_1", _add_coarser(fine, self._layer("from_middle", middle.relu_())), valid[0])
        return torch.stack(three_gains(self._layer("exit", fine.relu_()).movedim(-1, 0).contiguous().unbind()))
