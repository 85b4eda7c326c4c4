"""The post-filter's network: a small U-Net over frames and bands."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d, interpolate

from torchgiva.stages.postfilter.evidence import Evidence
from torchgiva.stages.postfilter.weights import Network

WEIGHTS = "offline-1.npz"
_CONTEXT = 33  # coarse steps that a mean over time spans: about 4 s


def three_gains(outputs: Tensor) -> Tensor:
    """From five outputs (5, ...) to the gains on own, others and rest (3, ...).

    One gate mutes and one passes the microphone, since both have to be exact where a talker is silent or alone.
    """
    audible, whole = (outputs[0] + 2).sigmoid(), (outputs[1] - 2).sigmoid()
    free = torch.cat([outputs[2:3] + 1, outputs[3:]]).clamp(-2, 3)
    return torch.addcmul(audible * whole, audible * (1 - whole), free)


class GainNetwork(Network):
    def _layer(self, name: str, hidden: Tensor, stride: int = 1, dilation: tuple[int, int] = (1, 1)) -> Tensor:
        weight = self.weight(name, hidden)
        padding = dilation if weight.shape[-1] == 3 else 0
        return conv2d(hidden, weight, self.weight(f"{name}_bias", hidden), stride, padding, dilation)

    def _residual(self, name: str, hidden: Tensor, valid: Tensor | None, dilation: tuple[int, int] = (1, 1)) -> Tensor:
        # Zeroing the padding before every convolution makes it look like the clip's end.
        active = hidden.relu() if valid is None else hidden.relu() * valid
        return self._layer(name, active, dilation=dilation).add_(hidden)

    def _with_context(self, hidden: Tensor, valid: Tensor | None) -> Tensor:
        """Add the means over bands, over some seconds, and over both."""
        active = hidden.relu()
        valid = torch.ones_like(active[:1, :1, :, :1]) if valid is None else valid
        pooled = (avg_pool2d(part, (_CONTEXT, 1), 1, (_CONTEXT // 2, 0)) for part in (active * valid, valid))
        lasting = next(pooled) / next(pooled).clamp_min(1e-3)
        wide = self._layer("over_bands", torch.cat([part.mean(3, keepdim=True) for part in (active, lasting)], 1))
        return hidden + self._layer("over_time", lasting) + wide

    def forward(self, evidence: Evidence) -> Tensor:
        """Gains (3, batch · talkers, frames, bands)."""
        cells, bands, frames = (part.contiguous().permute(0, 3, 1, 2) for part in evidence[:3])
        valid = [None if evidence.valid is None else evidence.valid[:, None, ::step, :, 0] for step in (1, 2, 4)]
        constant = self._layer("bands", bands) + self.weight("fine_places", cells)
        fine = self._layer("cells", cells).add_(constant).add_(self._layer("frames", frames))
        fine = self._residual("fine_0", fine, valid[0])

        middle = self._layer("to_middle", fine.relu(), stride=2)
        middle = self._residual("middle_0", middle, valid[1])

        coarse = self._layer("to_coarse", middle.relu(), stride=2) + self.weight("coarse_places", cells)
        coarse = self._with_context(self._residual("coarse_0", coarse, valid[2]), valid[2])
        coarse = self._residual("coarse_1", coarse, valid[2], (2, 2))
        coarse = self._with_context(self._residual("coarse_2", coarse, valid[2], (4, 4)), valid[2])
        coarse = self._residual("coarse_3", coarse, valid[2])

        middle = interpolate(self._layer("from_coarse", coarse.relu()), scale_factor=2.0).add_(middle)
        middle = self._residual("middle_1", middle, valid[1])
        fine = interpolate(self._layer("from_middle", middle.relu()), scale_factor=2.0).add_(fine)
        fine = self._residual("fine_1", fine, valid[0])
        return three_gains(self._layer("exit", fine.relu()).transpose(0, 1).contiguous())
