"""Train the post-filter that the package ships."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.signal import resample_poly
from support.gain_training import Example, error_sums, gain_loss, gain_recipe, random_weights
from support.random_arrays import log_uniform
from support.training_scenes import SceneMaker
from torch import Tensor, nn

import torchgiva as tg
from torchgiva.settings import MOVING
from torchgiva.signal.level import normalize_level
from torchgiva.stages.guidance import Guide
from torchgiva.stages.heard import Heard
from torchgiva.stages.linear import Linear
from torchgiva.stages.postfilter.evidence import LAYOUT, Clip, Evidence, gather_evidence
from torchgiva.stages.postfilter.network import WEIGHTS, GainNetwork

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
    """Stands in for the post-filter, and keeps what it would have seen."""

    def __init__(self, targets: Tensor, hides_guide: bool) -> None:
        super().__init__()
        self.targets, self.hides_guide = targets, hides_guide
        self.examples: list[Example] = []

    def forward(self, heard: Heard, guide: Guide, linear: Linear, reference: int | Tensor) -> Tensor:
        clip = Clip(heard, linear, reference)
        evidence = gather_evidence(clip, replace(guide, steering=None, activity=None) if self.hides_guide else guide)
        evidence = evidence._replace(frames=evidence.frames.expand(-1, clip.n_frames, -1, -1))
        sums = error_sums(clip.parts, clip.analyze(self.targets))
        for k, own in enumerate(sums):
            seen = {name: getattr(evidence, name)[k].half().contiguous() for name in ("cells", "bands", "frames")}
            self.examples.append(seen | {"sums": own.clone()})
        return linear.talkers


def make_examples(maker: SceneMaker, rng: np.random.Generator) -> list[Example]:
    takes_turns, walks = (rng.random() < 0.16, False) if rng.random() > 0.07 else (False, True)
    is_short = walks or rng.random() < 0.25
    seconds = rng.uniform(8, 18) if takes_turns else rng.uniform(1.2, 3.2) if is_short else rng.uniform(4, 10)
    scene, rate = maker.draw(rng, seconds, takes_turns, walks, spare=1), 8000 if rng.random() < 0.05 else 16_000
    mixture, images = (
        torch.tensor(resample_poly(x, rate, 16_000, axis=1)).float() for x in (scene.mixture, scene.images)
    )
    cues: dict[str, Tensor] = {"doa": torch.tensor(scene.doa)}
    is_monologue = len(images) > 1 and not scene.labels[1:].any()
    if rng.random() < (0.65 if takes_turns else 0.25 if is_monologue else 0.02):
        is_alone = (takes_turns or is_monologue) and rng.random() < 0.75
        cues = {"activity": torch.tensor(scene.labels)} | ({} if is_alone else cues)
    elif rng.random() < 0.14:
        chosen = slice(k := rng.integers(len(images)), k + 1)
        cues["doa"], images = cues["doa"][chosen], images[chosen]
    window = 0.384 if rng.random() < 0.85 else log_uniform(rng, 0.032, 0.3)
    settings: dict[str, Any] = MOVING if walks else {"n_iter": int(rng.integers(8, 21)), "window_seconds": window}
    separator = tg.GuidedIVA(tg.MicArray(scene.mics), rate, check_values=False, **settings)
    recorder = Recorder(images[None] / normalize_level(mixture[None], None)[1], hides_guide=rng.random() < 0.03)
    separator.postfilter = recorder  # type: ignore[assignment]
    separator(mixture, **cues)
    return [recorder.examples[k] for k in rng.permutation(len(images))[:3]]


class Loss(nn.Module):
    def __init__(self, network: GainNetwork) -> None:
        super().__init__()
        self.network = network

    def forward(self, cells: Tensor, bands: Tensor, frames: Tensor, sums: Tensor) -> Tensor:
        return gain_loss(self.network(Evidence(cells, bands, frames, None)), sums)


main = gain_recipe("train_postfilter.yaml", WEIGHTS, lambda: Loss(untrained()), make_examples, EXCERPT_FRAMES)

if __name__ == "__main__":
    main()
