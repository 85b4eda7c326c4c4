"""What the recipes of the two post-filters for whole recordings share: the network, and recording what it sees."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor, nn

from support.training.gains import Example, error_sums
from torchgiva.inputs.observation import Observation
from torchgiva.linear.demixing import Linear
from torchgiva.linear.guidance import Guide
from torchgiva.postfilter.evidence import Clip, Evidence, gather_evidence
from torchgiva.postfilter.network import GainNetwork
from torchgiva.postfilter.parts import BeamParts
from torchgiva.signal.level import normalize_level

EXCERPT_FRAMES = (40, 64, 96, 96, 128, 128)


class Recorder(nn.Module):
    """Stands in for the post-filter, and keeps what it would have seen.

    `talkers` (talkers, mics, samples) are what it should find in `mixture`: at microphone 0, or on their beams.
    """

    def __init__(self, mixture: Tensor, talkers: Tensor, hides_guide: bool = False) -> None:
        super().__init__()
        self.talkers, self.hides_guide = talkers / normalize_level(mixture[None], None)[1], hides_guide
        self.examples: list[Example] = []

    def forward(self, observed: Observation, guide: Guide, linear: Linear, reference: int | Tensor) -> Tensor:
        clip, targets = Clip(observed, linear, reference), self.talkers[:, 0]
        evidence = gather_evidence(clip, replace(guide, steering=None, activity=None) if self.hides_guide else guide)
        evidence = evidence._replace(frames=evidence.frames.expand(-1, clip.n_frames, -1, -1))
        if linear.beams is not None:
            passed = (observed.stft.analyze(self.talkers) * linear.beams.weights[0, ..., None]).sum(1)
            targets = observed.stft.synthesize(passed, targets.shape[-1])
        if isinstance(clip.parts, BeamParts):
            sums = error_sums(clip.parts.talkers, clip.analyze(targets[:, None]))
        else:
            sums = error_sums(clip.parts, clip.analyze(targets[None]))
        for k, own in enumerate(sums):
            seen = {name: getattr(evidence, name)[k].half().contiguous() for name in ("cells", "bands", "frames")}
            self.examples.append(seen | {"sums": own.clone()})
        return linear.talkers


class Loss(nn.Module):
    def __init__(self, error: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        self.network, self.error = GainNetwork.untrained(), error

    def forward(self, cells: Tensor, bands: Tensor, frames: Tensor, sums: Tensor) -> Tensor:
        return self.error(self.network(Evidence(cells, bands, frames, None)), sums)
