"""The commands of evaluate.py that score who spoke when."""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import click
import numpy as np

import torchgiva as tg
from support.evaluation import field_scores as scores
from support.evaluation.field_evaluation import seeds_option, waveform
from support.evaluation.field_scenes import field_scenes
from support.evaluation.people import held_out_maker
from support.evaluation.recognizers import JUDGES, paired, speaker_errors
from support.evaluation.scenes import require_data
from support.simulation.conversations import SETUPS, Conversation
from support.simulation.noises import Source, clatter, door, keyboard, machine, music
from support.simulation.quick_rooms import QuickRoom, convolve
from support.simulation.rooms import SAMPLE_RATE, circle
from support.simulation.sounds import Sounds

CONVERSATIONS = ("meeting", "stereo", "scattered", "swaying", "new-seat")


@click.command()
@seeds_option
@click.option("--group", "groups", multiple=True, type=click.Choice(CONVERSATIONS))
def diarization(seeds: str, groups: tuple[str, ...]) -> None:
    """The error of `find_turns` in percent, with no geometry, and how often it counts the speakers right."""
    print("| group | mean error | worst | count right | too many | too few |\n|" + " --- |" * 6)
    for group in groups or CONVERSATIONS:
        errors, extras = [], []
        for scene in (scene for seed in seeds.split(",") for scene in field_scenes(group, int(seed))):
            turns = tg.find_turns(waveform(scene), SAMPLE_RATE)
            errors.append(scores.diarization_error(scene, turns))
            extras.append(len({turn[0] for turn in turns}) - len({turn.talker for turn in scene.turns}))
        right, more, fewer = (int((np.sign(extras) == side).sum()) for side in (0, 1, -1))
        print(
            f"| {group} | {np.mean(errors):.1f} | {max(errors):.1f} | {right} of {len(errors)} | {more} | {fewer} |",
            flush=True,
        )


@click.command()
@seeds_option
@click.option("--judge", default="whisper", type=click.Choice(JUDGES))
def transcripts(seeds: str, judge: str) -> None:
    """Word errors of whole transcripts in percent, from found turns against the true ones."""
    errors: dict[str, list[tuple[int, int]]] = {"true turns": [], "found turns": []}
    for scene in (scene for seed in seeds.split(",") for scene in field_scenes("meeting", int(seed))):
        true: list[tuple[Any, float, float]] = [
            (talker, span.start / SAMPLE_RATE, span.stop / SAMPLE_RATE) for talker, span, _ in scene.turns
        ]
        for own, turns in zip(errors.values(), (true, tg.find_turns(waveform(scene), SAMPLE_RATE)), strict=True):
            found = tg.separate_turns(waveform(scene), turns, SAMPLE_RATE, **tg.RECOGNITION)
            texts = [" ".join(text for k, _, text in scene.turns if k == who) for who in range(len(scene.images))]
            own.append(speaker_errors(texts, turns, dict(zip(found.names, found.waveform, strict=True)), judge))
    for name, own in errors.items():
        print(f"| {name} | {paired(own, errors['true turns'])} |")


def _count_beside_a_talker(rng: np.random.Generator, sounds: Sounds, other: Source, span: tuple[float, float]) -> int:
    """The speakers found in 16 s. One talks for the first 8, and `other` sounds as loud in the `span` of seconds."""
    room, seconds = QuickRoom(rng, circle(rng.choice([2, 4, 6]), 0.1)), np.arange(16 * SAMPLE_RATE) / SAMPLE_RATE
    mixture = 0.05 * rng.standard_normal((len(room.mics), len(seconds)))
    for source, (start, end), azimuth in ((sounds.voice, (0, 8), 40), (other, span, 130)):
        is_on = (seconds > start) & (seconds < end)
        image = convolve(source(rng, len(seconds)) * is_on, room.response(azimuth, rng.uniform(0.7, 2.5)))
        mixture += image / image[:, is_on].std()
    return len({name for name, _, _ in tg.find_turns(mixture, SAMPLE_RATE)})


@click.command()
@click.option("--rooms", default=40, show_default=True)
def speaker_or_noise(rooms: int) -> None:
    """How often a second sound beside a talker is counted as it should be, in simulated rooms."""
    sounds = Sounds([require_data() / name for name in ("speech-train", "accents-train")], held_out=True)
    others: dict[str, Source] = {"fan": machine, "door": door, "keyboard": keyboard, "clatter": clatter, "music": music}
    cases = [(name, source, (5, 16), 1) for name, source in others.items()]
    print("| second sound | count right | too many | too few |\n|" + " --- |" * 4)
    for name, source, span, count in [*cases, ("a talker, for 3 s", sounds.voice, (10, 13), 2)]:
        found = [
            _count_beside_a_talker(np.random.default_rng([room, 26]), sounds, source, span) for room in range(rooms)
        ]
        right, more, fewer = (int((np.sign(np.subtract(found, count)) == side).sum()) for side in (0, 1, -1))
        print(f"| {name} | {right} of {rooms} | {more} | {fewer} |", flush=True)


def held_out_conversations(setup: str, numbers: Iterable[int], seconds: float = 120) -> Iterator[Conversation]:
    maker = held_out_maker()
    return (maker.draw(np.random.default_rng([7, number]), seconds, "meeting", setup) for number in numbers)


def _found_or_refused(scene: Conversation) -> list[tuple[str, float, float]]:
    try:
        return tg.find_turns(scene.mixture, SAMPLE_RATE)
    except tg.InputError:  # such as a call in which one side never speaks
        return []


@click.command()
@click.option("--scenes", "count", default=12, show_default=True)
def conversations(count: int) -> None:
    """`find_turns` on drawn meetings with noise, music and faulty channels: its error in percent, with no collar."""
    warnings.simplefilter("ignore", tg.InputWarning)
    print("| set-up | median error | mean | worst | count right |\n|" + " --- |" * 5)
    for setup in SETUPS:
        scenes = held_out_conversations(setup, range(1000, 1000 + count))  # rules were chosen on the first ones
        results = [(scene.turns, _found_or_refused(scene)) for scene in scenes]
        errors = [scores.exact_diarization_error(*result) for result in results]
        right = sum(len({turn[0] for turn in true}) == len({turn[0] for turn in found}) for true, found in results)
        print(
            f"| {setup} | {np.median(errors):.1f} | {np.mean(errors):.1f} | {max(errors):.1f} | {right} of {count} |",
            flush=True,
        )


COMMANDS = (diarization, conversations, transcripts, speaker_or_noise)
