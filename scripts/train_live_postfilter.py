"""Train the post-filter of `Stream` that the package ships."""

from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from support.gain_training import Example, error_sums, gain_loss, random_weights, train_network
from support.script_config import load_config
from support.training import recipe_command
from support.training_scenes import SceneMaker
from torch import Tensor, nn

import torchgiva as tg
from torchgiva.signal.stft import Stft
from torchgiva.stages.postfilter.causal import LAYOUT, N_FEATURES, WEIGHTS, CausalFilter, CausalNetwork, Listener

FIRST, STATE, ACROSS, MIXED = 32, 48, 4, 32  # channels
CHUNK = 2048
EXCERPT_FRAMES = (64, 128, 128, 192)


def untrained() -> CausalNetwork:
    wide = ACROSS * LAYOUT.n_bands
    shapes: dict[str, tuple[int, ...]] = {
        "entry": (FIRST, 3 * N_FEATURES),
        "early_in": (ACROSS, FIRST),
        "early": (wide, wide),
        "input": (3 * STATE, FIRST + ACROSS),
        "state": (3 * STATE, STATE),
        "late_in": (ACROSS, STATE),
        "late": (wide, wide),
        "mix": (MIXED, STATE + FIRST + ACROSS),
        "overall": (MIXED, STATE),
        "exit": (5, 3 * MIXED),
    }
    weights = random_weights(shapes) | {"places": torch.zeros(1, LAYOUT.n_bands, FIRST)}
    weights["state_bias"][STATE : 2 * STATE] = torch.linspace(-2, 4, STATE)  # memories from one frame to a second
    return CausalNetwork(weights, learn=True)


def make_examples(maker: SceneMaker, rng: np.random.Generator) -> list[Example]:
    takes_turns, walks = (rng.random() < 0.15, False) if rng.random() > 0.2 else (False, True)
    seconds = rng.uniform(4, 6) if walks else rng.uniform(7, 10)
    scene = maker.draw(rng, seconds, takes_turns, walks, spare=0)
    chosen = [rng.integers(len(scene.doa))] if rng.random() < 0.12 else list(range(len(scene.doa)))
    seen: list[tuple[Tensor, Tensor]] = []
    listeners: list[Listener] = []

    class Recorder(Listener):
        def __call__(self, mics: Tensor, parts: Tensor, doa: Tensor) -> Tensor:
            listeners.append(self)
            seen.append((super().__call__(mics, parts, doa), parts))
            return seen[-1][0]

    live: Any = tg.Stream(tg.MicArray(scene.mics), postfilter="off")
    live.postfilter = lambda features, memory: (features.new_ones(3, *features.shape[:3]), memory)
    level = scene.mixture.std()
    live._causal_filter = CausalFilter  # the kernel would not call the recorder
    with mock.patch("torchgiva.streaming.Listener", Recorder):
        for index, chunk in enumerate(torch.tensor(scene.mixture / level).split(CHUNK if walks else 1 << 20, -1)):
            moved = scene.speeds * (index * CHUNK / 16_000 - seconds / 2) + walks * rng.normal(0, 2, len(scene.doa))
            live(chunk, ((scene.doa + moved) % 360)[chosen])
    features, parts = torch.cat([part for part, _ in seen], 1), torch.cat([part for _, part in seen], 3)
    target = Stft(512, 256, "sine").analyze(torch.tensor(scene.images[chosen] / level)).mT[:, : parts.shape[3]]
    crossed = listeners[0].bands.sum((torch.cat([parts[:3], target[None, None]]) * target.conj()).real)
    sums = error_sums(list(listeners[0].products(parts)[:6]), list(crossed[:3]), crossed[3])[0]
    return [{"cells": features[k].half().clone(), "sums": sums[k].clone()} for k in rng.permutation(len(chosen))[:3]]


class Loss(nn.Module):
    def __init__(self, network: CausalNetwork) -> None:
        super().__init__()
        self.network = network

    def forward(self, cells: Tensor, sums: Tensor) -> Tensor:
        return gain_loss(self.network(cells)[0], sums)


@recipe_command
def main(speech: Path, output: Path, config: Path | None, assignments: list[str]) -> None:
    """Train on SPEECH, a LibriSpeech-style folder, and write the weights for torchgiva/stages/postfilter."""
    settings = load_config("train_live_postfilter.yaml", config, assignments)
    torch.manual_seed(settings["seed"])
    train_network(
        Loss(untrained()), partial(make_examples, SceneMaker(speech)), EXCERPT_FRAMES, settings, output / WEIGHTS
    )


if __name__ == "__main__":
    main()
