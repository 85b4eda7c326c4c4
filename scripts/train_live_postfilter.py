"""Train the post-filter of `Stream` that the package ships."""

from typing import Any
from unittest import mock

import numpy as np
import torch
from support.simulation.training_scenes import SceneMaker
from support.training.gains import Example, error_sums, gain_loss, gain_recipe
from torch import Tensor, nn

import torchgiva as tg
from torchgiva.postfilter.causal import CausalFilter, CausalNetwork, Listener
from torchgiva.postfilter.parts import Parts
from torchgiva.settings import Settings
from torchgiva.signal.stft import Stft

CHUNK = 2048
EXCERPT_FRAMES = (64, 128, 128, 192)


def make_examples(maker: SceneMaker, rng: np.random.Generator) -> list[Example]:
    takes_turns, walks = (rng.random() < 0.15, False) if rng.random() > 0.2 else (False, True)
    seconds = rng.uniform(4, 6) if walks else rng.uniform(7, 10)
    scene = maker.draw(rng, seconds, takes_turns, walks, spare=0)
    chosen = [rng.integers(len(scene.doa))] if rng.random() < 0.12 else list(range(len(scene.doa)))
    seen: list[tuple[Tensor, Parts]] = []

    class Recorder(Listener):
        def __call__(self, parts: Parts, doa: Tensor) -> Tensor:
            seen.append((super().__call__(parts, doa), parts))
            return seen[-1][0]

    live: Any = tg.Stream(tg.MicArray(scene.mics), postfilter="off")
    live.postfilter = lambda features, memory: (features.new_ones(3, *features.shape[:3]), memory)
    level = scene.mixture.std()
    with mock.patch.multiple("torchgiva.streaming", Listener=Recorder, choose_causal_filter=lambda *_: CausalFilter):
        for index, chunk in enumerate(torch.tensor(scene.mixture / level).split(CHUNK if walks else 1 << 20, -1)):
            moved = scene.speeds * (index * CHUNK / 16_000 - seconds / 2) + walks * rng.normal(0, 2, len(scene.doa))
            live(chunk, ((scene.doa + moved) % 360)[chosen])
    features, sizes = torch.cat([own for own, _ in seen], 1), [own.shape[1] for own, _ in seen]
    targets = Stft(512, 256, "sine").analyze(torch.tensor(scene.images[None, chosen] / level)).mT[:, :, : sum(sizes)]
    sums = torch.cat([error_sums(parts, own) for (_, parts), own in zip(seen, targets.split(sizes, 2), strict=True)], 1)
    return [{"cells": features[k].half().clone(), "sums": sums[k].clone()} for k in rng.permutation(len(chosen))[:3]]


class Loss(nn.Module):
    def __init__(self, network: CausalNetwork) -> None:
        super().__init__()
        self.network = network

    def forward(self, cells: Tensor, sums: Tensor) -> Tensor:
        return gain_loss(self.network(cells)[0], sums)


main = gain_recipe(
    "train_live_postfilter.yaml",
    Settings().method.causal_weights,
    lambda: Loss(CausalNetwork.untrained()),
    make_examples,
    EXCERPT_FRAMES,
)

if __name__ == "__main__":
    main()
