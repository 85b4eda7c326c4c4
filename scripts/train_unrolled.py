"""Train a source model on complex outputs and a second stage, with a loss on every iteration."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

import click
import numpy as np
import soundfile
import torch
from scipy.signal import resample_poly
from support.evaluation import sms
from support.evaluation.field_scores import paired_gain
from support.script_config import load_config
from support.simulation.corpus import draw_speech, find_talkers
from support.simulation.rooms import SAMPLE_RATE
from support.simulation.sms_rooms import RATE, Scene, sms_room, sms_scene
from support.training.loop import RANK, recipe_command, train, training_device, without_denormals
from support.training.optimizer import OrthogonalAdam
from support.training.unrolled import IterationLoss, unrolled_stages

import torchgiva as tg

Draw = Callable[[np.random.Generator], Scene]


def from_folders(folder: Path, settings: dict[str, Any]) -> Draw:
    """Excerpts of mix/, s1/ and s2/, on their first microphones. A short file is padded with silence."""
    paths, n_samples = sorted((folder / "mix").glob("*.wav")), round(settings["seconds"] * settings["sample_rate"])
    if not paths:
        raise click.ClickException(f"{folder / 'mix'} has no WAV files: give the folder that holds mix/, s1/ and s2/")

    def draw(rng: np.random.Generator) -> Scene:
        info = soundfile.info(path := paths[rng.integers(len(paths))])
        if info.samplerate != settings["sample_rate"] or info.channels < settings["mics"]:
            raise click.ClickException(
                f"{path} has {info.channels} channels at {info.samplerate} Hz: set mics and sample_rate"
            )
        span = {"frames": n_samples, "start": rng.integers(max(1, info.frames - n_samples)), "fill_value": 0}
        mixture, *images = (
            soundfile.read(folder / name / path.name, always_2d=True, **span)[0].T for name in ("mix", "s1", "s2")
        )
        return mixture[: settings["mics"]], np.array([image[0] for image in images])

    return draw


def in_rooms(folder: Path, settings: dict[str, Any]) -> Draw:
    """Two talkers of a LibriSpeech-style folder, on evenly spaced microphones of SMS-WSJ's circle."""
    talkers, n_samples = list(find_talkers(folder).values()), round(settings["seconds"] * SAMPLE_RATE)
    if settings["sample_rate"] != RATE or settings["mics"] not in (2, 3, 6):
        raise click.ClickException(f"simulated rooms have 2, 3 or 6 microphones at {RATE} Hz: set that, or give mix/")
    room = lru_cache(None)(lambda number: sms_room(np.random.default_rng([settings["seed"], 2, number])))

    def draw(rng: np.random.Generator) -> Scene:
        chosen, speeds = rng.choice(len(talkers), 2, replace=False), rng.integers(18, 23, 2)
        said = [draw_speech(talkers[k], round(1.11 * n_samples), rng) for k in chosen]
        said = [resample_poly(own, 10, speed)[: n_samples // 2] for own, speed in zip(said, speeds, strict=True)]
        said[0] = said[0][: round(len(said[0]) * min(1, rng.uniform(0.5, 1.3)))]
        mics = rng.permutation((rng.integers(6) + np.arange(0, 6, 6 // settings["mics"])) % 6)
        return sms_scene(rng, said, [own[mics] for own in room(rng.integers(settings["rooms"]))])

    return draw


@torch.no_grad()
def compare(trained: tg.GuidedIVA, scenes: Iterable[Scene], settings: dict[str, Any]) -> None:
    default, few = tg.GuidedIVA(None, RATE, n_sources=2), settings["n_iter"]
    methods: dict[str, Callable[[torch.Tensor], torch.Tensor]] = {
        "the default": default,
        f"trained, {few} iterations": trained,
        f"trained, {2 * few} iterations": lambda mixture: trained.separate(mixture, n_iter=2 * few).waveform,
    }
    rows = []
    for mixture, images in scenes:
        heard = torch.tensor(mixture[:: 6 // settings["mics"]]).float()
        rows.append([sms.scores(images, method(heard).double().numpy()) for method in methods.values()])
    print("| separator | SDR | worst | its gain | PESQ | its gain |\n|" + " --- |" * 6)
    (sdrs, pesqs, _) = np.transpose(rows)
    for name, sdr, pesq in zip(methods, sdrs, pesqs, strict=True):
        cells = f"{sdr.mean():.1f}", f"{sdr.min():.1f}", paired_gain(sdr, sdrs[0]), f"{pesq.mean():.2f}"
        print(f"| {name} |", " | ".join(cells), f"| {paired_gain(pesq, pesqs[0], 2)} |")


@recipe_command
def main(speech: Path, output: Path, config: Path | None, assignments: list[str]) -> None:
    """Train on SPEECH, and write model.pt. It holds mix/, s1/ and s2/, or else talkers whom we mix in simulated rooms.

    The latter ends with a test on the benchmark of `evaluate.py sms`, which needs TORCHGIVA_DATA.
    """
    settings, is_mixed = load_config("train_unrolled.yaml", config, assignments), (speech / "mix").is_dir()
    draw = (from_folders if is_mixed else in_rooms)(speech, settings)
    torch.manual_seed(settings["seed"])
    own = {"n_sources": 2, "n_iter": settings["n_iter"], "check_values": False} | unrolled_stages(settings)
    separator = tg.GuidedIVA(None, settings["sample_rate"], **own)

    def draw_batch(rng: np.random.Generator) -> list[torch.Tensor]:
        scenes = [draw(rng) for _ in range(settings["batch_size"])]
        return [torch.tensor(np.array(part)).float() for part in zip(*scenes, strict=True)]

    def optimizer(_: Any) -> OrthogonalAdam:
        shipped = {name: weight for name, weight in separator.named_parameters() if ".first." in name}
        new = [weight for name, weight in separator.named_parameters() if name not in shipped]
        slower = {"params": list(shipped.values()), "peak": settings["postfilter_rate"]}
        return OrthogonalAdam([{"params": new}, slower])

    with without_denormals(), training_device() as device:
        train(IterationLoss(separator, settings["iteration_weight"]), draw_batch, settings, output, device, optimizer)
    if RANK == 0:
        separator.cpu().eval().save(output / "model.pt")
        if settings["test_scenes"] and not is_mixed:
            compare(separator, islice(sms.drawn_scenes(9), settings["test_scenes"]), settings)


if __name__ == "__main__":
    main()
