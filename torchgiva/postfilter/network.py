"""The post-filter's network: a small U-Net over frames and bands."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.postfilter.evidence import LAYOUT, Evidence
from torchgiva.postfilter.gains import three_gains
from torchgiva.postfilter.layers import dense_layer, residual_layer
from torchgiva.postfilter.weights import Network, random_weights

EARLY_WEIGHTS = "early-1.npz"
FINE, MIDDLE, COARSE = 16, 32, 48  # channels at each resolution
# Each layer's weight, as (out, in, frames, bands).
LAYERS: dict[str, tuple[int, ...]] = {
    "cells": (FINE, 11, 1, 1),
    "bands": (FINE, 11, 1, 1),
    "frames": (FINE, 2, 1, 1),
    "to_middle": (MIDDLE, FINE, 2, 2),
    "to_coarse": (COARSE, MIDDLE, 2, 2),
    "over_bands": (COARSE, 2 * COARSE, 1, 1),
    "over_time": (COARSE, COARSE, 1, 1),
    "from_coarse": (MIDDLE, COARSE, 1, 1),
    "from_middle": (FINE, MIDDLE, 1, 1),
    "exit": (5, FINE, 1, 1),
    **{f"fine_{index}": (FINE, FINE, 3, 3) for index in range(2)},
    **{f"middle_{index}": (MIDDLE, MIDDLE, 3, 3) for index in range(2)},
    **{f"coarse_{index}": (COARSE, COARSE, 3, 3) for index in range(4)},
}
_CONTEXT = 33  # coarse steps that a mean over time spans: about 4 s


def _window_sums(values: Tensor) -> Tensor:
    """Over `_CONTEXT` frames around each of (talkers, frames, bands, channels), by doubling the window five times."""
    padded = sums = pad(values, (0, 0, 0, 0, _CONTEXT // 2, _CONTEXT // 2))
    for width in (1, 2, 4, 8, 16):
        sums = sums[:, :-width] + sums[:, width:]
    return sums[:, :-1] + padded[:, _CONTEXT - 1 :]


def _over_seconds(values: Tensor, valid: Tensor | None) -> Tensor:
    """The mean over the valid frames nearby. `avg_pool2d` has a wrong gradient on CUDA (pytorch#188344)."""
    if valid is None:
        return _window_sums(values) / _window_sums(torch.ones_like(values[:1, :, :1, :1]))
    return _window_sums(values * valid) / (_window_sums(valid) + 1e-9)


class GainNetwork(Network):
    """Activations are (talkers, frames, bands, channels), the layout in which CPUs convolve fastest."""

    @classmethod
    def untrained(cls) -> "GainNetwork":
        places = {
            "fine_places": torch.zeros(1, FINE, 1, LAYOUT.n_bands),
            "coarse_places": torch.zeros(1, COARSE, 1, LAYOUT.n_bands // 4),
        }
        return cls(random_weights(LAYERS) | places, learn=True)

    def _weights(self, name: str, like: Tensor) -> tuple[Tensor, Tensor]:
        return self.weight(name, like), self.weight(f"{name}_bias", like)

    def forward(self, evidence: Evidence) -> Tensor:
        """Gains (3, batch · talkers, frames, bands)."""

        def dense(name: str, source: Tensor, *added: Tensor, rectifies: bool = False, spread: int = 1) -> Tensor:
            return dense_layer(source, *self._weights(name, source), added, rectifies, spread)

        def block(name: str, hidden: Tensor, valid: Tensor | None, dilation: int = 1) -> Tensor:
            return residual_layer(hidden, valid, *self._weights(name, hidden), dilation)

        def with_context(hidden: Tensor, valid: Tensor | None) -> Tensor:
            """Plus the means over bands, over some seconds, and over both."""
            active = hidden.relu()
            lasting = _over_seconds(active, valid)
            means = torch.cat([part.mean(2, keepdim=True) for part in (active, lasting)], 3)
            return dense("over_time", lasting, hidden, dense("over_bands", means))

        cells, bands, frames = evidence[:3]
        valid = [None if evidence.valid is None else evidence.valid[:, ::step] for step in (1, 2, 4)]
        places = [self.weight(f"{name}_places", cells).permute(0, 2, 3, 1) for name in ("fine", "coarse")]
        fine = dense("cells", cells, dense("bands", bands, places[0]), dense("frames", frames))
        fine = block("fine_0", fine, valid[0])
        middle = block("middle_0", dense("to_middle", fine, rectifies=True), valid[1])

        coarse = dense("to_coarse", middle, places[1], rectifies=True)
        coarse = with_context(block("coarse_0", coarse, valid[2]), valid[2])
        coarse = block("coarse_1", coarse, valid[2], dilation=2)
        coarse = with_context(block("coarse_2", coarse, valid[2], dilation=4), valid[2])
        coarse = block("coarse_3", coarse, valid[2])

        middle = block("middle_1", dense("from_coarse", coarse, middle, rectifies=True, spread=2), valid[1])
        fine = block("fine_1", dense("from_middle", middle, fine, rectifies=True, spread=2), valid[0])
        weight, bias = self._weights("exit", fine)
        outputs = torch.baddbmm(
            bias[:, None], weight.flatten(1).expand(len(fine), -1, -1), fine.relu_().flatten(1, 2).mT
        )
        return torch.stack(three_gains(*outputs.unflatten(2, fine.shape[1:3]).unbind(1)))
