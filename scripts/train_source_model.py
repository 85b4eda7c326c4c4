"""Train the neural source model through a few unrolled iterations."""

from pathlib import Path
from typing import Any

import click
import numpy as np
import torch
from support.evaluation.field_scores import paired_gain
from support.script_config import load_config
from support.simulation.corpus import Talkers, draw_speech, find_talkers
from support.simulation.rooms import SAMPLE_RATE, Room, Scene, mix, random_room
from support.training.loop import RANK, recipe_command, stored_settings, train, training_device
from torch import Tensor, nn

import torchgiva as tg
from torchgiva.revisions import REVISIONS
from torchgiva.signal.scoring import score

CLASSICAL = ("laplace", "gauss", "band", "nmf")


class SdrLoss(nn.Module):
    """Output k is talker k, so there is no search over permutations."""

    def __init__(self, separator: tg.GuidedIVA) -> None:
        super().__init__()
        self.separator = separator

    def forward(self, mixtures: Tensor, images: Tensor, doa: Tensor, mics: Tensor) -> Tensor:
        # Every item has an array of its own, which steering vectors can express and one MicArray cannot.
        frequencies = self.separator.stft.frequencies(SAMPLE_RATE, mixtures.device)
        steering = [tg.functional.steering_vectors(*item, frequencies) for item in zip(mics, doa, strict=True)]
        error = self.separator(mixtures, steering=torch.stack(steering)) - images
        return 10 * (error.square().sum(-1) / images.square().sum(-1).clamp_min(1e-8) + 1e-3).log10().mean()


def draw_scene(talkers: Talkers, room: Room, seconds: float, rng: np.random.Generator) -> Scene:
    names = rng.choice(sorted(talkers), 2, replace=False)
    speech = [draw_speech(talkers[name], round(seconds * SAMPLE_RATE), rng) for name in names]
    return mix(speech, room, rng.uniform(15, 35), rng)


def split_talkers(speech: Path, held_out: Path | None) -> tuple[Talkers, Talkers]:
    everyone = find_talkers(speech)
    unseen = find_talkers(held_out) if held_out else dict(list(everyone.items())[: max(2, len(everyone) // 5)])
    seen = {name: paths for name, paths in everyone.items() if name not in unseen}
    if len(seen) < 2:
        raise click.ClickException("fewer than two talkers are left for training: give more speech")
    return seen, unseen


def build(mics: np.ndarray, source_model: Any, settings: dict[str, Any]) -> tg.GuidedIVA:
    """With the revision's post-filter, if it has one, which stays as it ships."""
    revision = settings["revision"]
    postfilter = "neural" if REVISIONS[revision].auto_postfilter else "off"
    own = {"n_iter": settings["n_iter"], "source_model": source_model, "postfilter": postfilter}
    return tg.GuidedIVA(tg.MicArray(mics), revision=revision, **own)


@torch.no_grad()
def compare(model_path: Path, talkers: Talkers, settings: dict[str, Any]) -> None:
    rng, few = np.random.default_rng([settings["seed"], 1]), f"{settings['n_iter']} iterations"
    sdr: dict[str, list[float]] = {}
    for _ in range(settings["test_scenes"]):
        scene = draw_scene(talkers, random_room(rng), settings["test_seconds"], rng)
        separators = {"the default": tg.GuidedIVA(tg.MicArray(scene.mics))}
        separators |= {f"{name}, {few}": build(scene.mics, name, settings) for name in CLASSICAL}
        separators[f"neural, {few}"] = tg.GuidedIVA.load(model_path, tg.MicArray(scene.mics))
        for name, separator in separators.items():
            found = separator(torch.tensor(scene.mixture).float(), scene.doa)
            sdr.setdefault(name, []).append(score(scene.images, found).sdr.mean())
    print("| unseen talkers and rooms | SDR | worst | gain over the default, with its 95% interval |\n|" + " --- |" * 4)
    for name, values in sdr.items():
        print(f"| {name} | {np.mean(values):.1f} | {min(values):.1f} | {paired_gain(values, sdr['the default'])} |")


@recipe_command
@click.option("--held-out", type=click.Path(exists=True, path_type=Path), help="Test talkers.  [default: a fifth]")
def main(speech: Path, output: Path, held_out: Path | None, config: Path | None, assignments: list[str]) -> None:
    """Train on SPEECH, a LibriSpeech-style folder, and write model.pt."""
    begun_with = (stored := stored_settings(output)) and {"revision": stored.get("revision", 1)}
    settings = load_config("train_source_model.yaml", config, assignments, begun_with)
    seen, unseen = split_talkers(speech, held_out)
    room_rng = np.random.default_rng([settings["seed"], 2])
    rooms = [random_room(room_rng) for _ in range(settings["rooms"])]
    torch.manual_seed(settings["seed"])
    network = tg.models.Neural(settings["channels"], settings["layers"])
    separator = build(rooms[0].mics, network, settings)

    def draw_batch(rng: np.random.Generator) -> list[Tensor]:
        chosen = rng.integers(len(rooms), size=settings["batch_size"])
        scenes = [draw_scene(seen, rooms[index], settings["seconds"], rng) for index in chosen]
        names = ("mixture", "images", "doa", "mics")
        return [torch.tensor(np.array([getattr(scene, name) for scene in scenes])).float() for name in names]

    with training_device() as device:
        train(SdrLoss(separator), draw_batch, settings, output, device)
    if RANK == 0:
        separator.save(output / "model.pt")
        compare(output / "model.pt", unseen, settings)


if __name__ == "__main__":
    main()
