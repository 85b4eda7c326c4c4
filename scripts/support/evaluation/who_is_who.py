"""The commands of evaluate.py on telling people apart: by voice, on one channel, in one direction, as they walk."""

from functools import cache

import click
import numpy as np
import torch

import torchgiva as tg
from support.evaluation import field_scores as scores
from support.evaluation.people import best_sdrs, held_out_maker, own_sdrs, separated
from support.evaluation.scenes import require_data
from support.simulation.conversations import Conversation, Timing
from support.simulation.corpus import find_talkers, read_speech
from support.simulation.noises import random_noise
from support.simulation.quick_rooms import QuickRoom, convolve
from support.simulation.random_arrays import random_array
from support.simulation.rooms import SAMPLE_RATE
from support.simulation.sounds import Sounds

_SECONDS_EACH, _ENROLLED_SECONDS = 15, 10


@cache
def _sounds() -> Sounds:
    return Sounds.of_all(require_data(), held_out=True)


@cache
def _voices() -> list[np.ndarray]:
    """Of the talkers who say enough to be enrolled with one part of it, and met with another."""
    talkers = [*find_talkers(require_data() / "speech").values(), *_sounds().talkers]
    voices = [np.concatenate(list(map(read_speech, paths))) for paths in talkers]
    return [voice / voice.std() for voice in voices if len(voice) > (_SECONDS_EACH + _ENROLLED_SECONDS) * SAMPLE_RATE]


def in_turns(rng: np.random.Generator, voices: list[np.ndarray]) -> tuple[np.ndarray, Timing]:
    """Each says the start of their voice in three turns. The sound is (talkers, samples)."""
    length, order = _SECONDS_EACH * SAMPLE_RATE // 3, np.concatenate([rng.permutation(len(voices)) for _ in range(3)])
    starts = np.cumsum(length + rng.integers(SAMPLE_RATE // 10, SAMPLE_RATE, len(order))) - length
    sound = np.zeros((len(voices), starts[-1] + length + SAMPLE_RATE))
    for number, (talker, start) in enumerate(zip(order, starts, strict=True)):
        sound[talker, start : start + length] = voices[talker][number // len(voices) * length :][:length]
    return sound, [(k, a / SAMPLE_RATE, (a + length) / SAMPLE_RATE) for k, a in zip(order, starts, strict=True)]


def in_a_room(rng: np.random.Generator, dry: np.ndarray, mics: np.ndarray) -> np.ndarray:
    """(mics, samples), of talkers who sit around them, 15 to 35 dB above white noise."""
    room, seats = QuickRoom(rng, mics), rng.uniform(0, 360) + np.arange(len(dry)) * 170 / max(1, len(dry) - 1)
    images = (convolve(own, room.response(seat, rng.uniform(0.7, 1.8))) for own, seat in zip(dry, seats, strict=True))
    mixture = np.sum([image / image.std() for image in images], 0)
    return 0.03 * (mixture / mixture.std() + rng.standard_normal(mixture.shape) * 10 ** (-rng.uniform(15, 35) / 20))


def enrolled_meeting(rng: np.random.Generator) -> tuple[tg.Voices, list[torch.Tensor], list[str | None]]:
    """Five people from one room. Then the tracks of two of them and two strangers in another, and the right names."""
    people, known, microphone = rng.permutation(len(_voices())), tg.Voices(), np.zeros((1, 3))
    room = QuickRoom(rng, microphone)
    for person in people[:5]:
        heard = convolve(_voices()[person][-_ENROLLED_SECONDS * SAMPLE_RATE :], room.response(0, rng.uniform(0.3, 1)))
        known.add(f"person{person}", heard / heard.std() + 0.02 * rng.standard_normal(heard.shape), SAMPLE_RATE)
    dry, turns = in_turns(rng, [_voices()[person] for person in people[3:7]])
    found = separated(in_a_room(rng, dry, random_array(rng)[:4]), turns)[0]
    names = [f"person{people[3 + talker]}" if talker < 2 else None for talker in found.names]
    return known, list(found.waveform), names


@click.command()
@click.option("--scenes", "count", default=50, show_default=True)
@click.option("--seed", default=9, show_default=True)
def voices(count: int, seed: int) -> None:
    """How often a separated track gets the right name, no name, or a wrong one."""
    pairs = []
    for number in range(count):
        known, tracks, names = enrolled_meeting(np.random.default_rng([seed, number]))
        pairs += [(match.name, name) for match, name in zip(known.match(tracks, SAMPLE_RATE), names, strict=True)]
    right = np.mean([given == name for given, name in pairs])
    wrong = np.mean([given not in (name, None) for given, name in pairs])
    print(f"of {len(pairs)} tracks, {right:.1%} are named rightly or rightly left unnamed, and {wrong:.1%} wrongly")


def online_meeting(rng: np.random.Generator, n_remote: int) -> tuple[np.ndarray, Timing]:
    """Talker 0 has channel 0. The others share channel 1, and each is near a microphone in a room of their own."""
    dry, turns = in_turns(rng, [_voices()[person] for person in rng.permutation(len(_voices()))[: 1 + n_remote]])
    heard = [convolve(own, QuickRoom(rng, np.zeros((1, 3))).response(0, rng.uniform(0.15, 0.5)))[0] for own in dry]
    own, *remote = (sound / sound.std() * 10 ** (rng.uniform(-3, 3) / 20) for sound in heard)
    return 0.02 * (np.stack([own, np.sum(remote, 0)]) + 0.01 * rng.standard_normal((2, len(own)))), turns


@click.command("one-channel")
@click.option("--scenes", "count", default=20, show_default=True)
@click.option("--seed", default=9, show_default=True)
def one_channel(count: int, seed: int) -> None:
    """The far side of an online meeting, on one channel: the count, the warnings and the diarisation error."""
    print("| people on it | told | count right | warned | mean error | worst |\n|" + " --- |" * 6)
    for n_remote, told in ((3, 4), (3, None), (1, None), (1, 3)):
        rows = []
        for number in range(count):
            mixture, turns = online_meeting(np.random.default_rng([seed, number]), n_remote)
            found, kinds = separated(mixture, n_speakers=told)
            error = scores.exact_diarization_error(turns, found.turns)
            rows.append((len(found.names) == 1 + n_remote, "count" in kinds, error))
        right, warned, errors = np.array(rows).T
        cells = n_remote, told or "no", f"{right.sum():.0f} of {count}", f"{warned.sum():.0f}", f"{errors.mean():.1f}"
        print("|", " | ".join(map(str, cells)), f"| {errors.max():.1f} |", flush=True)


def _lost_seconds(scene: Conversation) -> list[bool]:
    """For each second of talker 0's turns, whether their track is 6 dB too weak in it, given the true turns."""
    found = separated(scene.mixture, scene.turns, ref_mic=scene.best_mics[0])[0]
    own = [(round(a * SAMPLE_RATE), round(b * SAMPLE_RATE)) for talker, a, b in scene.turns if talker == 0]
    seconds = [slice(at, at + SAMPLE_RATE) for a, b in own for at in range(a, b - SAMPLE_RATE, SAMPLE_RATE)]
    return [found.waveform[found.names.index(0), span].std() < scene.sources[0, span].std() / 2 for span in seconds]


@click.command()
@click.option("--scenes", "count", default=20, show_default=True)
@click.option("--seed", default=9, show_default=True)
def walkers(count: int, seed: int) -> None:
    """One person paces and the others sit: the count, the diarisation error, and the sitters' SDR in dB."""
    print(
        "| the first talker | count right | mean error | the sitters' SDR | the first's seconds lost |\n|"
        + " --- |" * 5
    )
    for walks in (False, True):
        right, errors, sitters, lost = [], [], list[float](), list[bool]()
        for number in range(count):
            scene = held_out_maker().draw(np.random.default_rng([seed, number]), 40, "in turn", "array", False, walks)
            found, talkers = separated(scene.mixture)[0], sorted({turn[0] for turn in scene.turns})
            right.append(len(found.names) == len(talkers))
            errors.append(scores.exact_diarization_error(scene.turns, found.turns))
            sitters += own_sdrs(scene, found.waveform.numpy())[talkers[0] == 0 :].tolist()
            lost += _lost_seconds(scene)
        cells = f"{sum(right)} of {count}", f"{np.mean(errors):.1f}", f"{np.mean(sitters):.1f}", f"{np.mean(lost):.1%}"
        print("|", "walks" if walks else "sits", "|", " | ".join(cells), "|", flush=True)


def _two_at(rng: np.random.Generator, angle: float | None) -> tuple[np.ndarray, np.ndarray]:
    """10 s of a near and a far talker `angle` degrees apart, or of the near one: the mixture, and the images."""
    mics, seat = (tg.MicArray.linear(2, 0.2), tg.MicArray.circular(4, 0.1))[rng.integers(2)], rng.uniform(50, 100)
    room, chosen = QuickRoom(rng, mics.positions.numpy(), rng.uniform(0.25, 0.6)), rng.permutation(len(_voices()))
    places = [(seat, rng.uniform(0.8, 1.3))] + [(seat + (angle or 0), rng.uniform(1.7, 2.3))] * (angle is not None)
    said = [_voices()[person][: 10 * SAMPLE_RATE] for person in chosen[: len(places)]]
    return _in_noise(room, said, places)


def _in_noise(
    room: QuickRoom, said: list[np.ndarray], places: list[tuple[float, float]]
) -> tuple[np.ndarray, np.ndarray]:
    """The mixture, and the images. A place is an azimuth and a distance."""
    images = np.array([convolve(own, room.response(*place)) for own, place in zip(said, places, strict=True)])
    images *= 0.03 / images[:, :1].std(-1, keepdims=True)
    noise = random_noise(room, _sounds(), images.shape[-1])
    return images.sum(0) + noise * 0.03 / noise.std() * 10 ** (-room.rng.uniform(15, 30) / 20), images[:, 0]


@click.command("one-direction")
@click.option("--scenes", "count", default=20, show_default=True)
@click.option("--seed", default=9, show_default=True)
def one_direction(count: int, seed: int) -> None:
    """Two who talk at once at different distances, by the angle between them: the count, and the SDR in dB."""
    print("| degrees apart | count right | from the sound alone | worst | the blind module | its revision 4 |")
    print("|" + " --- |" * 6)
    for angle in (0, 10, 30, 60, None):
        rows = []
        for number in range(count):
            mixture, images = _two_at(np.random.default_rng([seed, number]), angle)
            found, sound = separated(mixture)[0].waveform, torch.tensor(mixture).float()
            blind = (tg.GuidedIVA(None, n_sources=len(images), revision=revision)(sound) for revision in (5, 4))
            sdrs = (best_sdrs(images, tracks.numpy(), mixture[0]).mean() for tracks in (found, *blind))
            rows.append((len(found) == len(images), *sdrs))
        right, alone, new, old = np.array(rows).T
        cells = (f"{value:.1f}" for value in (alone.mean(), alone.min(), new.mean(), old.mean()))
        print(f"| {'one talker' if angle is None else angle} | {right.sum():.0f} of {count} |", " | ".join(cells), "|")


def _behind_beside_a_third(rng: np.random.Generator, at_once: bool) -> tuple[np.ndarray, np.ndarray]:
    """Around four microphones: the mixture, and the images."""
    mics, seat = tg.MicArray.circular(4, rng.choice([0.04, 0.1])).positions.numpy(), rng.uniform(30, 70)
    room, said = (
        QuickRoom(rng, mics, rng.uniform(0.25, 0.6)),
        [_voices()[k] for k in rng.permutation(len(_voices()))[:3]],
    )
    dry = [own[: 10 * SAMPLE_RATE] for own in said] if at_once else in_turns(rng, said)[0]
    return _in_noise(room, list(dry), [(seat, rng.uniform(0.8, 1.3)), (seat, rng.uniform(1.7, 2.3)), (seat + 80, 1.3)])


@click.command("behind-among-others")
@click.option("--scenes", "count", default=20, show_default=True)
@click.option("--seed", default=9, show_default=True)
def behind_among_others(count: int, seed: int) -> None:
    """One sits behind another, and a third elsewhere: the count, and the SDR in dB."""
    print("| they speak | count right | mean SDR | worst scene |\n|" + " --- |" * 4)
    for at_once in (False, True):
        right, sdrs = [], []
        for number in range(count):
            mixture, images = _behind_beside_a_third(np.random.default_rng([seed, number]), at_once)
            tracks = separated(mixture)[0].waveform.numpy()
            right.append(len(tracks) == len(images))
            sdrs.append(best_sdrs(images, tracks, mixture[0]).mean())
        cells = (
            "at once" if at_once else "in turns",
            f"{sum(right)} of {count}",
            f"{np.mean(sdrs):.1f}",
            f"{min(sdrs):.1f}",
        )
        print("|", " | ".join(cells), "|", flush=True)


COMMANDS = (voices, one_channel, walkers, one_direction, behind_among_others)
