"""What the recipes of the two post-filters for whole recordings share: the network, and recording what it sees."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from support.training.gains import Example, error_sums, random_weights
from torchgiva.signal.level import normalize_level
from torchgiva.signal.parts import BeamParts
from torchgiva.stages.guidance import Guide
from torchgiva.stages.heard import Heard
from torchgiva.stages.linear import Linear
from torchgiva.stages.postfilter.evidence import LAYOUT, Clip, Evidence, gather_evidence
from torchgiva.stages.postfilter.network import GainNetwork

FINE, MIDDLE, COARSE = 16, 32, 48  # channels
EXCERPT_FRAMES = (40, 64, 96, 96, 128, 128)


def untrained() -> GainNetwork:
    shapes: dict[str, tuple[int, ...]] = {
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
    }
    for name, width, count in (("fine", FINE, 2), ("middle", MIDDLE, 2), ("coarse", COARSE, 4)):
        shapes |= {f"{name}_{index}": (width, width, 3, 3) for index in range(count)}
    places = {
        "fine_places": torch.zeros(1, FINE, 1, LAYOUT.n_bands),
        "coarse_places": torch.zeros(1, COARSE, 1, LAYOUT.n_bands // 4),
    }
    return GainNetwork(random_weights(shapes) | places, learn=True)


class Recorder(nn.Module):
    """Stands in for the post-filter, and keeps what it would have seen.

    `talkers` (talkers, mics, samples) are what it should find in `mixture`: at microphone 0, or on their beams.
    """

    def __init__(self, mixture: Tensor, talkers: Tensor, hides_guide: bool = False) -> None:
        super().__init__()
        self.talkers, self.hides_guide = talkers / normalize_level(mixture[None], None)[1], hides_guide
        self.examples: list[Example] = []

    def forward(self, heard: Heard, guide: Guide, linear: Linear, reference: int | Tensor) -> Tensor:
        clip, targets = Clip(heard, linear, reference), self.talkers[:, 0]
        evidence = gather_evidence(clip, replace(guide, steering=None, activity=None) if self.hides_guide else guide)
        evidence = evidence._replace(frames=evidence.frames.expand(-1, clip.n_frames, -1, -1))
        if linear.beams is not None:
            passed = (heard.stft.analyze(self.talkers) * linear.beams.weights[0, ..., None]).sum(1)
            targets = heard.stft.synthesize(passed, targets.shape[-1])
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
        self.network, self.error = untrained(), error

    def forward(self, cells: Tensor, bands: Tensor, frames: Tensor, sums: Tensor) -> Tensor:
        return self.error(self.network(Evidence(cells, bands, frames, None)), sums)
