"""The post-filter's network: a small U-Net over frames and bands."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d, interpolate, linear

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


def _add_coarser(hidden: Tensor, coarser: Tensor) -> Tensor:
    return (
        interpolate(coarser.permute(0, 3, 1, 2), scale_factor=2.0).add_(hidden.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
    )


class GainNetwork(Network):
    """Activations are (talkers, frames, bands, channels), the layout in which CPUs convolve fastest."""

    def _layer(self, name: str, hidden: Tensor, stride: int = 1, dilation: int = 1) -> Tensor:
        weight, bias = self.weight(name, hidden), self.weight(f"{name}_bias", hidden)
        if weight.shape[-1] == 1:
            return linear(hidden, weight.flatten(1), bias)
        padding = dilation if weight.shape[-1] == 3 else 0
        return conv2d(hidden.permute(0, 3, 1, 2), weight, bias, stride, padding, dilation).permute(0, 2, 3, 1)

    def _residual(self, name: str, hidden: Tensor, valid: Tensor | None, dilation: int = 1) -> Tensor:
        # Zeroing the padding before every convolution makes it look like the clip's end.
        active = hidden.relu() if valid is None else hidden.relu() * valid
        return hidden + self._layer(name, active, dilation=dilation)

    def _with_context(self, hidden: Tensor, valid: Tensor | None) -> Tensor:
        """Add the means over bands, over some seconds, and over both."""
        active = hidden.relu()
        valid = torch.ones_like(active[:1, :, :1, :1]) if valid is None else valid
        sums, counts = (
            avg_pool2d(part.permute(0, 3, 1, 2), (_CONTEXT, 1), 1, (_CONTEXT // 2, 0)).permute(0, 2, 3, 1)
            for part in (active * valid, valid)
        )
        lasting = sums / counts.clamp_min(1e-3)
        wide = self._layer("over_bands", torch.cat([part.mean(2, keepdim=True) for part in (active, lasting)], 3))
        return hidden + self._layer("over_time", lasting) + wide

    def forward(self, evidence: Evidence) -> Tensor:
        """Gains (3, batch · talkers, frames, bands)."""
        cells, bands, frames = (part.contiguous() for part in evidence[:3])
        valid = [None if evidence.valid is None else evidence.valid[:, ::step] for step in (1, 2, 4)]
        places = [self.weight(f"{name}_places", cells).permute(0, 2, 3, 1).contiguous() for name in ("fine", "coarse")]
        constant = self._layer("bands", bands) + places[0]
        fine = (self._layer("cells", cells) + constant).add_(self._layer("frames", frames))
        fine = self._residual("fine_0", fine, valid[0])
        middle = self._residual("middle_0", self._layer("to_middle", fine.relu(), stride=2), valid[1])

        coarse = self._layer("to_coarse", middle.relu(), stride=2) + places[1]
        coarse = self._with_context(self._residual("coarse_0", coarse, valid[2]), valid[2])
        coarse = self._residual("coarse_1", coarse, valid[2], dilation=2)
        coarse = self._with_context(self._residual("coarse_2", coarse, valid[2], dilation=4), valid[2])
        coarse = self._residual("coarse_3", coarse, valid[2])

        middle = self._residual("middle_1", _add_coarser(middle, self._layer("from_coarse", coarse.relu())), valid[1])
        fine = self._residual("fine_1", _add_coarser(fine, self._layer("from_middle", middle.relu())), valid[0])
        return three_gains(self._layer("exit", fine.relu()).movedim(-1, 0).contiguous())
