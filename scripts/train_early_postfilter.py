"""Train the post-filter for recognition, which aims at each talker's early sound on their beam."""

from typing import Any

import numpy as np
import torch
from support.simulation.random_arrays import random_array, scattered_array
from support.simulation.training_scenes import SceneMaker
from support.training.gains import Example, gain_recipe, output_sums
from support.training.offline import EXCERPT_FRAMES, Loss, Recorder
from torch import Tensor

import torchgiva as tg
from torchgiva.postfilter.evidence import LAYOUT
from torchgiva.postfilter.network import EARLY_WEIGHTS

_EARLY_SECONDS = 0.04
_COMPRESSION = 0.15  # of power, much as a recogniser's features are
_FLOOR = 1e-4  # of the beam's mean power: what is quieter does not count
_PHASE_WEIGHT, _LOSS_WEIGHT = 0.3, 0.5  # the second is added for speech that is taken away, which costs more words
_SINGLE_BIN_WEIGHT = 0.4  # a recogniser's low bands are wider than ours


def make_examples(maker: SceneMaker, rng: np.random.Generator) -> list[Example]:
    takes_turns, is_scattered = rng.random() < 0.6, rng.random() < 0.18
    mics = scattered_array(rng) if is_scattered else max((random_array(rng) for _ in range(2)), key=len)[:8]
    seconds = rng.uniform(12, 24) if takes_turns else rng.uniform(4, 12)
    scene = maker.draw(rng, seconds, takes_turns, False, 2 * takes_turns, mics, _EARLY_SECONDS)
    has_labels = (is_scattered and takes_turns) or rng.random() < (0.85 if takes_turns else 0.05)
    cues = {"activity": torch.tensor(scene.labels)} if has_labels and len(scene.doa) > 1 else {}
    if not cues or rng.random() < 0.2:
        cues["doa"] = torch.tensor(scene.doa)
    settings: dict[str, Any] = {**tg.RECOGNITION, "dereverb": rng.random() < 0.9, "beam": rng.random() < 0.92}
    separator, mixture = tg.GuidedIVA(tg.MicArray(mics), check_values=False, **settings), torch.tensor(scene.mixture)
    recorder = separator.postfilter = Recorder(mixture, torch.tensor(scene.everywhere))  # type: ignore[assignment]
    separator(mixture, **cues)
    return recorder.examples


def compressed_loss(gains: Tensor, sums: Tensor) -> Tensor:
    """The error of compressed spectra, for gains (3, talkers, frames, bands)."""
    output, crossed, target, whole = output_sums(gains, sums)
    level = whole.clamp_min(0).mean((1, 2), keepdim=True) + 1e-9
    output, target = (power.clamp_min(0) / level + _FLOOR for power in (output, target))
    cosine = ((crossed / level + _FLOOR) * (output * target).rsqrt()).clamp(-1, 1)
    found, wanted = output**_COMPRESSION, target**_COMPRESSION
    error = (found - wanted).square() + _LOSS_WEIGHT * (wanted - found).relu().square()
    error = error + 2 * _PHASE_WEIGHT * found * wanted * (1 - cosine)
    bands = torch.where(torch.arange(LAYOUT.n_bands, device=gains.device) < LAYOUT.n_single, _SINGLE_BIN_WEIGHT, 1)
    return 10 * ((error * bands).mean((1, 2)) + 2e-3).log10().mean()


main = gain_recipe(
    "train_early_postfilter.yaml", EARLY_WEIGHTS, lambda: Loss(compressed_loss), make_examples, EXCERPT_FRAMES
)

if __name__ == "__main__":
    main()
