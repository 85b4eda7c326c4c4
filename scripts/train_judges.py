"""Train the classifiers of `find_turns` that the package ships, on drawn conversations. The same command resumes."""

from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import combinations
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import click
import numpy as np
import torch
from support.script_config import config_option, load_config, set_option
from support.simulation.conversations import ConversationMaker, read_meetings
from support.simulation.sounds import Sounds
from support.training.judged_blocks import Example, draw_examples
from support.training.voices import equal_error, fit_voices, spectra
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from torchgiva.diarization.classifiers import Classifiers, TurnClassifier
from torchgiva.diarization.speakers import AT_ONCE, LIKENESSES, Source, compared, handovers
from torchgiva.diarization.voices import VoiceEncoder
from torchgiva.io.atomic import atomic_path

Scene = list[Example]
_KINDS_IN_TURN = ("usual", "hard", "usual", "stereo", "usual", "hard", "usual")
_SCENES_PER_HELD_OUT = 20
_BLOCKS_PER_STEP, _PAIRS_PER_STEP = 4, 256
_PERSON_WEIGHT = 0.03  # of whether a track is a person's, against whether they speak in a frame
# The share of a track that makes it a talker's, and that of the track on which they speak. With less, the classifier
# splits people in noise.
_PURITY, _OWN_PURITY = 0.6, 0.35
_LEAKING = 0.5  # of the pairs who speak at once
_LEAST_HANDOVERS = 0.3
_LEAST_FRAMES = 8  # in which a person speaks


@cache
def _maker(data: Path, kind: str) -> ConversationMaker:
    return ConversationMaker(Sounds.of_all(data), read_meetings(data / "turns-train/ami-train.rttm.gz"), kind)


def _voices(data: Path, config: dict[str, Any], path: Path) -> VoiceEncoder:
    if not path.exists():
        powers, held_out = (
            spectra(Sounds.of_all(data, held), np.random.default_rng(config["seed"])) for held in (False, True)
        )
        torch.manual_seed(config["seed"])
        fit_voices(encoder := VoiceEncoder(), powers, config["voice_steps"], config["voice_learning_rate"])
        print(f"held-out voices told wrongly from 2 s: {equal_error(encoder, held_out):.1%}", flush=True)
        with atomic_path(path) as partial_path:
            torch.save(encoder, partial_path)
    return torch.load(path, weights_only=False)


def _store_scene(data: Path, encoder: VoiceEncoder, seed: int, is_crowded: bool, path: Path) -> None:
    torch.set_num_threads(1)
    number = int(path.stem)
    maker = _maker(data, "crowded" if is_crowded else _KINDS_IN_TURN[number % len(_KINDS_IN_TURN)])
    examples = draw_examples(maker, encoder, np.random.default_rng([seed, number, *[1] * is_crowded]))
    with atomic_path(path) as partial_path:
        torch.save(examples, partial_path)


def _varied(example: Example, rng: np.random.Generator) -> Example:
    """An excerpt, with its features a little off, so that the classifier cannot know a scene again."""
    n_tracks, n_features, n_frames = example.features.shape
    length = min(n_frames // 32, int(rng.integers(8, 48))) * 32  # each new length costs the convolutions a set-up
    span = slice(first := rng.integers(n_frames - length + 1), first + length)
    features = example.features[..., span].float()
    features = features * (1 + 0.08 * torch.randn(n_tracks, n_features, 1)) + 0.04 * torch.randn(n_features, 1)
    return example._replace(features=features, speaks=example.speaks[:, span])


def _turn_loss(classifier: TurnClassifier, example: Example) -> Tensor:
    speaks, is_person = classifier(example.features.float())
    frames = cross_entropy(speaks, example.speaks.float(), reduction="none").sum(0).mean()
    return frames + _PERSON_WEIGHT * cross_entropy(
        is_person, (example.speaks.sum(1) >= _LEAST_FRAMES).float(), reduction="sum"
    )


def _fit_turns(
    classifier: TurnClassifier, scenes: list[Scene], held_out: list[Scene], config: dict[str, Any], path: Path
) -> None:
    examples = [example for scene in scenes for example in scene]
    n_steps = -(-len(examples) // _BLOCKS_PER_STEP)
    optimizer = torch.optim.AdamW(classifier.parameters(), weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, config["learning_rate"], config["epochs"] * n_steps, pct_start=0.1
    )
    parts: tuple[Any, ...] = classifier, optimizer, schedule
    for part, state in zip(parts, torch.load(path, weights_only=False) if path.exists() else (), strict=False):
        part.load_state_dict(state)
    for epoch in range(schedule.last_epoch // n_steps, config["epochs"]):
        rng = np.random.default_rng([config["seed"], epoch])
        for batch in np.array_split(rng.permutation(len(examples)), n_steps):
            optimizer.zero_grad()
            for index in batch:
                _turn_loss(classifier, _varied(examples[index], rng)).backward()
            torch.nn.utils.clip_grad_norm_(classifier.parameters(), 2.0)
            optimizer.step()
            schedule.step()
        with torch.no_grad(), atomic_path(path) as partial_path:
            loss = np.mean([float(_turn_loss(classifier, example)) for scene in held_out for example in scene])
            torch.save([part.state_dict() for part in parts], partial_path)
        print(f"epoch {epoch + 1}: held-out loss {loss:.4f}", flush=True)


@torch.no_grad()
def _pairs(classifier: TurnClassifier, scenes: list[Scene]) -> tuple[Tensor, Tensor]:
    """What is compared of the sources that mostly hold one talker each, and whether that is the same one."""
    rows, labels = [], []
    for scene in scenes:
        found = []
        for block, example in enumerate(scene):
            speaks, is_person = classifier(example.features.float())
            for index, (place, talker) in enumerate(zip(example.places, example.talkers, strict=True)):
                side, track = divmod(index, len(speaks))
                chance = (speaks[track].sigmoid() * example.frames[index]).numpy()
                source = Source(place, chance, float(is_person[track]), block, track, example.gains[track])
                is_own = (example.speaks[track] * example.frames[index]).sum() >= _LEAST_FRAMES
                is_theirs = talker >= 0 and example.purities[index] > (_OWN_PURITY if is_own else _PURITY)
                found += [(source, side, talker)] if is_theirs and source.is_heard else []
        for (one, side, talker), (other, other_side, other_talker) in combinations(found, 2):
            # A side is compared with the other side of its track, and with whole tracks that are not its own.
            if (side > 0 and other_side > 0) == (one.track == other.track and one.block == other.block):
                # Only a handover shows that two of a walker's places are one person's. Any other pair would mislead.
                is_walker = scene[0].has_walker and talker == other_talker == 0
                if not is_walker or handovers(one, other) > _LEAST_HANDOVERS:
                    rows.append(compared(one, other))
                    labels.append(talker == other_talker)
    return torch.tensor(np.array(rows, np.float32)), torch.tensor(labels).float()[:, None]


def _with_leaks(rows: Tensor, labels: Tensor) -> Tensor:
    """In a real room, people who talk at once leak into each other's tracks until those sound like one person's."""
    same, leaked = rows[labels[:, 0] > 0], rows.clone()
    shares = (rows[:, AT_ONCE, None] > 0.08) * (torch.rand(len(rows), 1) < _LEAKING) * torch.rand(len(rows), 1).sqrt()
    leaked[:, LIKENESSES] = rows.lerp(same[torch.randint(len(same), (len(rows),))], shares)[:, LIKENESSES]
    return leaked


def _fit_pairs(classifiers: Classifiers, scenes: list[Scene], held_out: list[Scene], config: dict[str, Any]) -> None:
    (rows, labels), classifier = _pairs(classifiers.turns, scenes), classifiers.same_person
    rows = _with_leaks(rows, labels)
    optimizer = torch.optim.AdamW(classifier.parameters(), weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3 * config["learning_rate"], config["pair_steps"])
    for batch in torch.randint(len(rows), (config["pair_steps"], _PAIRS_PER_STEP)):
        optimizer.zero_grad()
        cross_entropy(classifier(rows[batch] + 0.1 * torch.randn_like(rows[batch])), labels[batch]).backward()
        optimizer.step()
        schedule.step()
    rows, labels = _pairs(classifiers.turns, held_out)
    print(f"held-out pairs judged wrongly: {((classifier(rows) > 0) != labels).float().mean():.1%} of {len(rows)}")


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("-o", "--output", type=click.Path(path_type=Path), default="out/judges", show_default=True)
@click.option("--workers", default=1, show_default=True, help="Processes that draw the scenes.")
@config_option
@set_option
def main(data: Path, output: Path, workers: int, config: Path | None, assignments: tuple[str, ...]) -> None:
    settings = load_config("train_judges.yaml", config, assignments)

    torch.set_flush_denormal(True)
    encoder = _voices(data, settings, output / "voices-{seed}-{voice_steps}.pt".format(**settings))

    def stored(count: int, is_crowded: bool) -> tuple[list[Scene], list[Scene]]:
        """Those to train on, and those that are held out."""
        paths = [output / f"{'crowded-' * is_crowded}scenes-{settings['seed']}/{n}.pt" for n in range(count)]
        with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
            missing = [path for path in paths if not path.exists()]
            list(pool.map(partial(_store_scene, data, encoder, settings["seed"], is_crowded), missing, chunksize=8))
        scenes = [torch.load(path, weights_only=False) for path in paths]
        return [scene for n, scene in enumerate(scenes) if n % _SCENES_PER_HELD_OUT], scenes[::_SCENES_PER_HELD_OUT]

    crowded, crowded_held_out = stored(settings["crowded_scenes"], True)
    scenes, held_out = stored(settings["scenes"], False)
    torch.manual_seed(settings["seed"])
    classifiers, name = Classifiers(), "turns-{seed}-{scenes}-{epochs}".format(**settings)
    classifiers.voices = encoder
    _fit_turns(classifiers.turns, scenes, held_out, settings, output / f"{name}.pt")
    scenes, held_out = scenes + crowded, held_out + crowded_held_out
    name += "-{crowded_scenes}-{later_epochs}".format(**settings)
    slower = settings | {"epochs": settings["later_epochs"], "learning_rate": settings["learning_rate"] / 2}
    _fit_turns(classifiers.turns, scenes, held_out, slower, output / f"{name}.pt")
    torch.manual_seed(settings["seed"])
    _fit_pairs(classifiers, scenes, held_out, settings)
    weights: dict[str, Any] = {name: tensor.half().numpy() for name, tensor in classifiers.state_dict().items()}
    with atomic_path(output / "judges.npz") as partial_path, partial_path.open("wb") as file:
        np.savez_compressed(file, **weights)


if __name__ == "__main__":
    main()
