"""The post-filter of `GuidedIVA`."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.inputs.observation import Observation
from torchgiva.linear.demixing import Linear
from torchgiva.linear.guidance import Guide
from torchgiva.postfilter.evidence import Clip, Evidence, gather_evidence
from torchgiva.postfilter.kernels import choose_parts
from torchgiva.postfilter.network import EARLY_WEIGHTS, GainNetwork
from torchgiva.postfilter.pauses import gains_without_pauses
from torchgiva.postfilter.weights import shipped
from torchgiva.settings import Settings
from torchgiva.signal.level import clear_padding
from torchgiva.tensors.memory import joined
from torchgiva.tensors.precision import without_autocast

_CPU_CELLS = 1 << 15  # at a time, so that the network's layers stay in the cache


def limited(filtered: Tensor, linear: Tensor, max_attenuation: float | None) -> Tensor:
    """Mix back enough of the linear output that at most `max_attenuation` dB of it is removed."""
    return filtered if max_attenuation is None else torch.lerp(filtered, linear, 10 ** (-max_attenuation / 20))


class PostFilter(torch.nn.Module):
    skips_pauses = False  # which suits the long blocks of a meeting

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        weights = EARLY_WEIGHTS if settings.postfilter_target == "early" else settings.method.offline_weights
        self.network, self.backend = GainNetwork(shipped(weights), settings.learn_postfilter), settings.backend

    def _gains(self, evidence: Evidence) -> Tensor:
        n_talkers, n_cells = len(evidence.cells), evidence.cells[0, ..., 0].numel()
        size = max(1, _CPU_CELLS // n_cells) if evidence.cells.device.type == "cpu" else n_talkers
        if size >= n_talkers:
            return self.network(evidence)
        groups = (evidence.select(slice(first, first + size)) for first in range(0, n_talkers, size))
        gains, n_frames = (self.network(group.trimmed()) for group in groups), evidence.cells.shape[1]
        return joined([pad(own, (0, 0, 0, n_frames - own.shape[2])) for own in gains], 1)

    def forward(self, observed: Observation, guide: Guide, linear: Linear, reference: int | Tensor) -> Tensor:
        """The talkers, (batch, talkers, samples)."""
        with without_autocast(observed.waveform.device):
            clip = Clip(observed, linear, reference, choose_parts(self.backend, observed.waveform), self.backend)
            evidence, skips = gather_evidence(clip, guide), self.skips_pauses and guide.activity is not None
            gains = gains_without_pauses(evidence, self._gains) if skips else self._gains(evidence)
            del evidence
            gains = gains.unflatten(1, linear.talkers.shape[:2])
            talkers = clip.stft.synthesize(clip.parts.combine(gains).mT, observed.waveform.shape[-1])
            return clear_padding(talkers, observed.lengths)
