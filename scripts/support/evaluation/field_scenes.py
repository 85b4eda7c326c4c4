"""The evaluation scenes with noise, silence, turns, short clips and walking talkers. docs/quality.md describes them."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import pyroomacoustics
import soundfile
from scipy.signal import fftconvolve, istft, stft

from support.evaluation import scenes as quiet
from support.simulation.rooms import SAMPLE_RATE, Scene, circle, mix, shoebox
from support.evaluation.scenes import EIGHT, FOUR, require_data

FIELD_GROUPS = ("noisy", "solo", "absent", "uneven", "short", "many", "meeting", "dominant", "full-table")
PAIR = [4, 0]
_BABBLE_DB = {"noisy": -5, "solo": -5, "meeting": -15, "full-table": -15}
# channels, T60, and each talker's first and last azimuth
_WALKS = [
    (PAIR, 0.25, [(20, 75), (110, 165)]),
    (PAIR, 0.4, [(150, 105), (60, 60)]),
    (FOUR, 0.25, [(0, 160), (120, 280)]),
    (FOUR, 0.4, [(300, 180), (40, 110)]),
]
_WALK_STEP = SAMPLE_RATE // 16

Seat = tuple[str, int, int]  # near or far, which of the room's two sources, and the azimuth that it is turned to


class Turn(NamedTuple):
    talker: int
    span: slice
    text: str = ""


@dataclass(frozen=True)
class FieldScene(Scene):
    turns: list[Turn]  # what is scored
    track: tuple[np.ndarray, np.ndarray] | None = None  # times, and azimuths that are 2° off


@cache
def _voices() -> list[np.ndarray]:
    return [soundfile.read(path)[0] for path in sorted((require_data() / "speech/clean").glob("*.flac"))]


@cache
def _utterances() -> dict[str, list[tuple[np.ndarray, str]]]:
    folder = require_data() / "speech/transcribed"
    by_talker: dict[str, list[tuple[np.ndarray, str]]] = {}
    for row in csv.DictReader((folder / "transcripts.tsv").read_text().splitlines(), delimiter="\t"):
        if len(audio := soundfile.read(folder / row["file"])[0]) < 10 * SAMPLE_RATE:
            by_talker.setdefault(row["talker"], []).append((audio, row["text"]))
    return by_talker


def _babble(voices: Sequence[np.ndarray], mics: np.ndarray, n_samples: int, rng: np.random.Generator) -> np.ndarray:
    """A crowd of twelve per microphone, mixed so that it has a diffuse field's coherence."""

    def crowd() -> np.ndarray:
        chosen = [voices[index] for index in rng.integers(len(voices), size=12)]
        return np.sum([np.resize(np.roll(v, rng.integers(len(v))), n_samples) / v.std() for v in chosen], 0)

    hertz, _, spec = stft(np.array([crowd() for _ in mics]), SAMPLE_RATE, nperseg=1024)
    power = (abs(spec) ** 2).mean(-1, keepdims=True)
    coherence = np.sinc(2 * hertz[:, None, None] * np.linalg.norm(mics[:, None] - mics, axis=-1) / 343)
    values, vectors = np.linalg.eigh(coherence)
    mixed = (
        vectors * np.sqrt(values.clip(0))[:, None] @ vectors.mT @ (spec * np.sqrt(power.mean(0) / power)).swapaxes(0, 1)
    )
    return istft(mixed.swapaxes(0, 1), SAMPLE_RATE, nperseg=1024)[1][:, :n_samples]


def _conversation(count: int, rng: np.random.Generator) -> tuple[np.ndarray, list[Turn]]:
    """Up to a minute, in which most turns cut into the one before. The last talker has one turn."""
    enough = sorted(name for name, said in _utterances().items() if len(said) >= (4 if count == 4 else 2))
    pools = [_utterances()[name] for name in rng.choice(enough, count, replace=False)]
    pools = [[pool[index] for index in rng.permutation(len(pool))] for pool in pools]
    rare, speech, end = count - 1, np.zeros((count, 60 * SAMPLE_RATE)), SAMPLE_RATE // 2
    turns: list[Turn] = []
    del pools[rare][1:]
    while free := [k for k in range(count) if pools[k] and not (turns and turns[-1].talker == k)]:
        talker = rare if rare in free and len(turns) >= 4 else int(rng.choice([k for k in free if k != rare] or free))
        audio, text = pools[talker].pop()
        if turns and rng.random() < 0.7:
            start = end - int(rng.uniform(0.3, 0.7) * min(len(audio), turns[-1].span.stop - turns[-1].span.start))
        else:
            start = end + int(rng.uniform(0.2, 1.5) * SAMPLE_RATE)
        start = max([start, *(turn.span.stop for turn in turns if turn.talker == talker)])
        if start + len(audio) > speech.shape[1]:
            break
        turns.append(Turn(talker, slice(start, start + len(audio)), text))
        speech[talker, turns[-1].span], end = audio / audio.std(), max(end, start + len(audio))
    return speech[:, : end + SAMPLE_RATE], turns


def _setups(group: str) -> Iterator[tuple[str, list[int], list[Seat]]]:
    for index, (room, (own, other)) in enumerate(
        product(("small", "medium", "large"), (("near", "far"), ("far", "near")))
    ):
        turn = (index + index // 2) % 2
        table = [(own, 0, 45), (other, 1, 135), (other, 0, 225), (own, 1, 270)]
        two = [(own, 0, 45), (own, 1, 135)][:: (-1) ** index][: 1 if group == "solo" else 2]
        setups = {
            "meeting": [((EIGHT, FOUR)[turn], table)],
            "full-table": [(FOUR, [*table, (own, 0, 180), (other, 1, 0)])],
            "many": [
                (PAIR, [(own, 0, 45), (other, 0, 90), (own, 1, 135)]),
                ([0, 3, 5], [(own, 0, 0), (own, 1, 90), (other, 0, 180), (other, 1, 270)]),
            ],
        }
        yield from ((room, *setup) for setup in setups.get(group, [(PAIR, two), ((FOUR, EIGHT)[turn], two)]))


def _heard(speech: np.ndarray, gain_db: float, room: str, channels: list[int], seat: Seat) -> np.ndarray:
    """The circle is symmetric, so renumbering its microphones turns a measured source by 45°."""
    reach, source, azimuth = seat
    measured = soundfile.read(require_data() / f"rooms/{room}-{reach}/{source}.wav")[0].T
    response = np.roll(measured, (azimuth - 45 - 90 * source) // 45, axis=0)[channels]
    image = fftconvolve(speech[None], response, axes=1)[:, : len(speech)]
    return image * (10 ** (gain_db / 20) * speech.std() / max(image[0].std(), 1e-12))


def _in_babble(group: str, seed: int) -> Iterator[FieldScene]:
    for index, (room, channels, seats) in enumerate(_setups(group)):
        rng, count = np.random.default_rng([seed, FIELD_GROUPS.index(group), index]), len(seats)
        voices, mics = [_voices()[k] for k in rng.permutation(len(_voices()))], circle(8, 0.1)[channels]
        if group in ("meeting", "full-table"):
            speech, turns = _conversation(count, rng)
            gains = rng.uniform(-5, 5, count).tolist()
        else:
            span = slice(2 * SAMPLE_RATE, 7 * SAMPLE_RATE // 2) if group == "short" else slice(10 * SAMPLE_RATE)
            speech = np.array([voice[span] / voice[span].std() for voice in voices[:count]])
            uneven = {"absent": [0, -np.inf], "uneven": [-15, 0], "dominant": [0, -10 if index % 3 else -np.inf]}
            turns = [Turn(k, slice(0, speech.shape[1])) for k in range(1 if group in uneven else count)]
            gains = uneven.get(group, [0] * count)
        images = np.array([_heard(speech[k], gains[k], room, channels, seats[k]) for k in range(count)])
        talk, noise = images.sum(0), _babble(voices[count:], mics, speech.shape[1], rng)
        mixture = talk + noise * (talk[0].std() / noise[0].std() * 10 ** (_BABBLE_DB.get(group, -30) / 20))
        mixture += 0.01 * mixture.std() * rng.standard_normal(mixture.shape)
        gain, doa = 0.05 / mixture.std(), [float(seat[2]) for seat in seats[: 1 if group == "dominant" else None]]
        yield FieldScene(mixture * gain, images[: len(doa), 0] * gain, mics, doa, turns)


def _walking(voice: np.ndarray, path: np.ndarray, mics: np.ndarray, t60: float, size: np.ndarray) -> np.ndarray:
    walls = pyroomacoustics.Material(pyroomacoustics.inverse_sabine(t60, size)[0])
    room, centre = pyroomacoustics.ShoeBox(size, SAMPLE_RATE, max_order=12, materials=walls), size * [0.47, 0.44, 0.4]
    room.add_microphone_array((mics + centre).T)
    for angle in np.radians(path):
        room.add_source(centre + 1.3 * np.array([np.cos(angle), np.sin(angle), 0.1]))
    room.compute_rir()
    padded, fade = np.pad(voice, _WALK_STEP), np.hanning(2 * _WALK_STEP + 1)[:-1]
    image = np.zeros((len(mics), len(voice) + SAMPLE_RATE))
    for mic, (place, start) in product(range(len(mics)), enumerate(range(0, len(voice) + 1, _WALK_STEP))):
        part = fftconvolve(padded[start : start + len(fade)] * fade, room.rir[mic][place])
        image[mic, start : start + len(part)] += part
    return image[:, _WALK_STEP : _WALK_STEP + len(voice)] / image[0, _WALK_STEP : _WALK_STEP + len(voice)].std()


def _moving(seed: int) -> Iterator[FieldScene]:
    n_samples = 8 * SAMPLE_RATE
    times = np.arange(0, n_samples + 1, _WALK_STEP) / SAMPLE_RATE
    for index, (channels, t60, ends) in enumerate(_WALKS):
        rng, mics = np.random.default_rng([seed, index]), circle(8, 0.1)[channels]
        voices, size = [_voices()[k] for k in rng.permutation(len(_voices()))], rng.uniform([5, 5, 2.6], [7, 6, 3.2])
        paths = np.array([np.linspace(first, last, len(times)) for first, last in ends])
        images = np.array([_walking(voices[k][:n_samples], paths[k], mics, t60, size) for k in (0, 1)])
        noise = _babble(voices[2:], mics, n_samples, rng)
        mixture = images.sum(0) + 0.1 * noise / noise.std() + 0.01 * rng.standard_normal(noise.shape)
        gain, turns = 0.05 / mixture.std(), [Turn(k, slice(0, n_samples)) for k in (0, 1)]
        track = times, paths.T + rng.normal(0, 2, paths.T.shape)
        yield FieldScene(mixture * gain, images[:, 0] * gain, mics, paths[:, 0].tolist(), turns, track)


def _wide(seed: int) -> Iterator[Scene]:
    """Simulated arrays of 0.5 to 1 m, with talkers about as far away."""
    for index, (n_mics, across) in enumerate(product((2, 2, 4), (0.5, 0.8, 1.0))):
        rng = np.random.default_rng([seed, 20, index])
        doa = rng.permutation([rng.uniform(30, 70), rng.uniform(110, 150)]).tolist()
        room = shoebox([6, 5, 3], rng.uniform(0.2, 0.45), circle(n_mics, across / 2), doa, rng.uniform(0.9, 1.3))
        yield mix([_voices()[k][: 10 * SAMPLE_RATE] for k in rng.choice(len(_voices()), 2, False)], room, 30, rng)


def field_scenes(group: str, seed: int = 0) -> Iterator[FieldScene]:
    """Of any group, the quiet ones too. Another seed draws other voices and noise."""
    if group in FIELD_GROUPS or group == "moving":
        yield from _moving(seed) if group == "moving" else _in_babble(group, seed)
        return
    for scene in _wide(seed) if group == "wide" else quiet.scenes(group, seed):
        yield FieldScene(**vars(scene), turns=[Turn(k, slice(0, scene.images.shape[1])) for k in range(len(scene.doa))])
