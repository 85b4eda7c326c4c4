"""What the two post-filters' recipes share: stored examples and the loss.

The linear stage runs once per example, beforehand. The error of any three gains then follows from ten sums per cell.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from support.script_config import load_config
from support.simulation.sounds import Sounds
from support.simulation.training_scenes import SceneMaker
from support.training.loop import RANK, recipe_command, train, training_device, without_denormals
from support.training.optimizer import OrthogonalAdam
from torchgiva.io.atomic import atomic_path
from torchgiva.postfilter.parts import Parts, planes

Example = dict[str, Tensor]  # one talker. "sums" and "cells" are (frames, bands, ...).
MakeExamples = Callable[[np.random.Generator], list[Example]]
_SHARD_SCENES = 50
_SPEAKING_FLOOR, _SILENT_FLOOR = 10**-3.3, 1e-5  # errors that are good enough, against the microphone's power
_SILENT_WEIGHT = 0.15  # more would pay the network for muting a quiet talker whenever it is in doubt
_FLAT_WEIGHT = 0.15


def stored_examples(folder: Path, settings: Mapping[str, Any], make: MakeExamples) -> list[Example]:
    """Make the shards that are missing, and map them all into memory."""
    paths = [
        folder / f"examples-{settings['seed']}-{n}.pt" for n in range(math.ceil(settings["scenes"] / _SHARD_SCENES))
    ]
    for number, path in enumerate(tqdm(paths, desc="examples", disable=None)):
        if not path.exists():
            rng = np.random.default_rng([settings["seed"], 3, number])
            with torch.no_grad():
                examples = [example for _ in range(min(_SHARD_SCENES, settings["scenes"])) for example in make(rng)]
            with atomic_path(path) as unfinished, unfinished.open("wb") as file:
                torch.save(examples, file)
    return [example for path in paths for example in torch.load(path, mmap=True, weights_only=True)]


def error_sums(parts: Parts, targets: Tensor) -> Tensor:
    """(talkers, frames, bands, 10) of all items: the six products, each part's with the target, and its power."""
    (own, outputs, rest, _), target = parts.pieces, planes(targets)
    crossed = torch.stack([parts.inner(part, target) for part in (own, outputs - own, rest, target)], 2)
    return torch.cat([parts.measure(None).products, crossed], 2).flatten(0, 1).movedim(1, -1).contiguous()


def odds_of(example: Example) -> float:
    """Simulated scenes are harder than most real ones, so those that the linear stage does well on are drawn more."""
    own, _, _, _, _, _, match, _, _, target = example["sums"].sum((0, 1)).tolist()
    linear_db = 10 * math.log10((target + 1e-9) / max(own - 2 * match + target, 1e-9))
    return 0.7 if target < 1e-4 * own else min(max(1 + linear_db / 5, 0.4), 4.0)


def output_sums(gains: Tensor, sums: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Per cell: the output's power, its product with the target, the target's power and the microphone's."""
    a, b, c = gains
    aa, bb, cc, ab, ac, bc, at, bt, ct, target = sums.movedim(-1, 0).contiguous()
    output = a * (a * aa + 2 * (b * ab + c * ac)) + b * (b * bb + 2 * c * bc) + c * c * cc
    return output, a * at + b * bt + c * ct, target, aa + bb + cc + 2 * (ab + ac + bc)


def gain_loss(gains: Tensor, sums: Tensor) -> Tensor:
    """The mean error in dB of gains (3, talkers, frames, bands), as it is and with the spectrum made flatter.

    The second keeps the high bands in play, which a recogniser needs and the error's power hardly notices.
    """
    output, crossed, target, mic = output_sums(gains, sums)
    error, mic, target = (power.sum(1) for power in (target + output - 2 * crossed, mic, target))
    mic = mic.clamp_min(0) + 1e-6
    is_silent = target.sum(1) < 1e-4 * mic.sum(1)
    floor, total = torch.where(is_silent, _SILENT_FLOOR, _SPEAKING_FLOOR), mic.new_zeros(())
    flat = (mic + 1e-4 * mic.mean(1, keepdim=True)) ** -0.75
    for weight, emphasis in ((1 - _FLAT_WEIGHT, 1), (_FLAT_WEIGHT, flat)):
        share = (error * emphasis).sum(1).clamp_min(0) / (mic * emphasis).sum(1)
        total = total + weight * 10 * (share + floor).log10()
    return (total * torch.where(is_silent, _SILENT_WEIGHT, 1)).mean()


def save_weights(weights: Mapping[str, Tensor], path: Path) -> None:
    with atomic_path(path) as unfinished, unfinished.open("wb") as file:
        arrays: dict[str, Any] = {name: tensor.half().numpy() for name, tensor in weights.items()}
        np.savez(file, **arrays)


def _draw_batch(
    examples: list[Example],
    lengths: np.ndarray,
    odds: np.ndarray,
    sizes: Sequence[int],
    n_frames: int,
    rng: np.random.Generator,
) -> list[Tensor]:
    """About `n_frames` in all, as excerpts of one length. Short clips get short excerpts, so that nothing is padded."""
    length = int(rng.choice([size for size in sizes if size <= lengths.max()] or [lengths.max()]))
    odds = odds * (lengths >= length) * (lengths * 0.2 + 100 * (lengths < 100) if length < 96 else lengths)
    excerpts = []
    for index in rng.choice(len(examples), max(1, n_frames // length), p=odds / odds.sum()):
        span = slice(first := rng.integers(lengths[index] - length + 1), first + length)
        excerpts.append([part if len(part) == 1 else part[span] for part in examples[index].values()])
    return [torch.stack(parts).float() for parts in zip(*excerpts, strict=True)]


def gain_recipe(
    config_name: str,
    weights_name: str,
    make_loss: Callable[[], Any],
    make: Callable[[SceneMaker, np.random.Generator], list[Example]],
    excerpt_sizes: Sequence[int],
) -> click.Command:
    folder = click.Path(exists=True, file_okay=False, path_type=Path)

    @click.option("--more-speech", type=folder, multiple=True, help="Another folder of talkers.")
    @click.option("--noise", type=folder, help="A folder of recorded noises.")
    @click.option("--start", type=click.Path(exists=True, path_type=Path), help="Weights to go on from.")
    def main(
        speech: Path,
        output: Path,
        config: Path | None,
        assignments: list[str],
        more_speech: list[Path],
        noise: Path | None,
        start: Path | None,
    ) -> None:
        """Train on SPEECH, a LibriSpeech-style folder, and write the weights for torchgiva/postfilter."""
        settings = load_config(config_name, config, assignments)
        torch.manual_seed(settings["seed"])
        loss, maker = make_loss(), SceneMaker(Sounds([speech, *more_speech], noise))
        first = {} if start is None else {name: torch.tensor(own).float() for name, own in np.load(start).items()}
        if first:
            loss.network.load_state_dict(first)
        train_network(loss, partial(make, maker), excerpt_sizes, settings, output)
        if RANK == 0:
            last = {name: tensor.cpu().half().float() for name, tensor in loss.network.state_dict().items()}
            mixed = {name: own.lerp(first.get(name, own), settings["start_share"]) for name, own in last.items()}
            save_weights(mixed, output / weights_name)

    return recipe_command(main)


def train_network(
    loss: Any, make: MakeExamples, excerpt_sizes: Sequence[int], settings: dict[str, Any], folder: Path
) -> None:
    """Train `loss.network`, keeping examples and checkpoints in `folder`."""
    examples = stored_examples(folder, settings, make)
    odds = np.array([odds_of(example) for example in examples])
    lengths = np.array([len(example["sums"]) for example in examples])
    batches = partial(_draw_batch, examples, lengths, odds, excerpt_sizes, settings["batch_frames"])
    with without_denormals(), training_device() as device:
        train(loss, batches, settings, folder, device, OrthogonalAdam)
