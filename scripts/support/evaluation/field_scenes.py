"""The evaluation scenes with noise, silence, turns, short clips and walking talkers. docs/quality.md describes them."""

import csv
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pyroomacoustics
import soundfile
from scipy.signal import fftconvolve, istft, stft

from support.evaluation import scenes as quiet
from support.evaluation.scenes import EIGHT, FOUR, require_data
from support.simulation.rooms import SAMPLE_RATE, Scene, circle, mix, shoebox
from support.simulation.sounds import Sounds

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


def _noisy_mixture(talk: np.ndarray, babble: np.ndarray, babble_db: float, rng: np.random.Generator) -> np.ndarray:
    """With the babble at that level in the first microphone, and sensor noise 40 dB down."""
    mixture = talk + babble * (talk[0].std() / babble[0].std() * 10 ** (babble_db / 20))
    return mixture + 0.01 * mixture.std() * rng.standard_normal(mixture.shape)


def _in_babble(group: str, seed: int, has_accents: bool = False) -> Iterator[FieldScene]:
    for index, (room, channels, seats) in enumerate(_setups(group)):
        rng, count = np.random.default_rng([seed, FIELD_GROUPS.index(group), index]), len(seats)
        voices, mics = [_voices()[k] for k in rng.permutation(len(_voices()))], circle(8, 0.1)[channels]
        if has_accents:  # children and adults whom the post-filters were not trained on
            others = Sounds([require_data() / "accents-train"], held_out=True)
            voices[:count] = [
                others.voice(rng, 10 * SAMPLE_RATE, k) for k in rng.choice(len(others.talkers), count, False)
            ]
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
        babble = _babble(voices[count:], mics, speech.shape[1], rng)
        mixture = _noisy_mixture(images.sum(0), babble, _BABBLE_DB.get(group, -30), rng)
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


def _random_walks(seed: int) -> Iterator[tuple[list[int], float, list[tuple[int, int]]]]:
    """In livelier rooms, at other speeds, and closer together."""
    rng = np.random.default_rng([seed, 23])
    for channels in (PAIR, FOUR, PAIR, FOUR, PAIR, EIGHT):
        starts = rng.uniform([10, 120], [60, 170]) if channels == PAIR else rng.uniform(0, 360) + np.array([0, 170])
        moves = rng.uniform(-1, 1, 2) * 25 if channels == PAIR else rng.uniform(-120, 120) + rng.uniform(-50, 50, 2)
        yield channels, rng.uniform(0.25, 0.65), [(round(a), round(a + b)) for a, b in zip(starts, moves, strict=True)]


def _moving(seed: int, is_random: bool = False) -> Iterator[FieldScene]:
    n_samples = 8 * SAMPLE_RATE
    times = np.arange(0, n_samples + 1, _WALK_STEP) / SAMPLE_RATE
    for index, (channels, t60, ends) in enumerate(_random_walks(seed) if is_random else _WALKS):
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


def _spacings(seed: int) -> Iterator[Scene]:
    """Two microphones from 2 cm to 2 m apart, with talkers anywhere before them."""
    for index, (spacing, _) in enumerate(product((0.02, 0.05, 0.4, 0.7, 1.0, 2.0), range(6))):
        rng = np.random.default_rng([seed, 21, index])
        first = rng.uniform(10, 125)
        doa = rng.permutation([first, rng.uniform(first + 40, 170)]).tolist()
        size, distance = rng.uniform([6.5, 6.5, 2.6], [9, 8, 3.4]).tolist(), rng.uniform(max(1, spacing * 0.8), 2.6)
        room = shoebox(size, rng.uniform(0.2, 0.6), circle(2, spacing / 2), doa, distance)
        yield mix([_voices()[k][: 10 * SAMPLE_RATE] for k in rng.choice(len(_voices()), 2, False)], room, 25, rng)


def _scattered(seed: int) -> Iterator[FieldScene]:
    """Two to four talkers around a table, on which 3 or 5 microphones of unequal gain lie about."""
    for index, (n_mics, count) in enumerate(product((3, 5), (2, 3, 4))):
        rng = np.random.default_rng([seed, 9, index])
        speech, turns = _conversation(4, rng)
        size = rng.uniform([5, 4, 2.6], [8, 6, 3.2])
        absorption, order = pyroomacoustics.inverse_sabine(rng.uniform(0.3, 0.6), size)
        walls, middle = pyroomacoustics.Material(absorption), np.r_[size[:2] / 2, 0]
        room = pyroomacoustics.ShoeBox(size, SAMPLE_RATE, materials=walls, max_order=min(order, 40))
        mics = middle + np.c_[rng.uniform([-0.9, -0.4], [0.9, 0.4], (n_mics, 2)), [0.75] * n_mics]
        seats = rng.uniform(0, 2 * np.pi) + rng.permutation(5)[:count] * (2 * np.pi / 5)
        for seat in seats:
            room.add_source(middle + np.array([1.7 * np.cos(seat), 1.2 * np.sin(seat), rng.uniform(1.1, 1.3)]))
        room.add_microphone_array(mics.T).compute_rir()
        images = np.array(
            [[fftconvolve(speech[k], own[k])[: speech.shape[1]] for own in room.rir] for k in range(count)]
        )
        images *= 10 ** ((rng.uniform(-4, 4, (count, 1, 1)) + rng.uniform(-6, 6, (n_mics, 1))) / 20)
        talk, noise = images.sum(0), _babble(_voices(), mics, speech.shape[1], rng)
        mixture = talk + noise * (0.1 * talk.std() / noise.std())
        gain, own_turns = 0.05 / mixture.std(), [turn for turn in turns if turn.talker < count]
        yield FieldScene(mixture * gain, images[:, 0] * gain, mics, np.degrees(seats).tolist(), own_turns)


def _restless(seed: int, changes_seats: bool) -> Iterator[FieldScene]:
    """Four talkers in a simulated room, around 8, 4 or 2 microphones on a circle, or 4 that lie about.

    Every two seconds each moves to one of three places 10 cm from their seat. Or the first takes a fifth seat halfway.
    """
    for index, channels in enumerate((EIGHT, FOUR, PAIR, FOUR)):
        rng = np.random.default_rng([seed, 24, index])
        (speech, turns), size = _conversation(4, rng), rng.uniform([5, 4.5, 2.6], [7, 6, 3.2])
        mics = circle(8, 0.1)[channels] if index < 3 else rng.uniform([-0.8, -0.4, 0], [0.8, 0.4, 0], (4, 3))
        angles = rng.permutation(
            np.linspace(15, 165, 5) if channels == PAIR else rng.uniform(0, 360) + 72 * np.arange(5)
        )
        seats = 1.5 * np.c_[np.cos(np.radians(angles)), np.sin(np.radians(angles)), np.full(5, 0.25)]
        walls, middle = pyroomacoustics.inverse_sabine(rng.uniform(0.3, 0.5), size)[0], size * [0.48, 0.45, 0.28]
        images, n_samples = np.zeros((4, len(mics), speech.shape[1])), speech.shape[1]
        for k, voice in enumerate(speech):
            places = seats[[k, k if k else 4]] if changes_seats else seats[k] + rng.permutation(circle(12, 0.1))[:3]
            room = pyroomacoustics.ShoeBox(size, SAMPLE_RATE, max_order=20, materials=pyroomacoustics.Material(walls))
            for place in places:
                room.add_source(middle + place)
            room.add_microphone_array((middle + mics).T).compute_rir()
            knots = np.arange(0, n_samples + SAMPLE_RATE, SAMPLE_RATE // 2)
            chosen = (
                knots > n_samples / 2 if changes_seats else rng.integers(3, size=len(knots))[np.arange(len(knots)) // 4]
            )
            for number in range(len(places)):
                part = voice * np.interp(np.arange(n_samples), knots, chosen == number)
                images[k] += [fftconvolve(part, own[number])[:n_samples] for own in room.rir]
        talk, noise = images.sum(0), _babble(_voices(), mics, n_samples, rng)
        mixture = talk + noise * (0.1 * talk.std() / noise.std())
        gain = 0.05 / mixture.std()
        yield FieldScene(mixture * gain, images[:, 0] * gain, mics, angles[:4].tolist(), turns)


def _in_recorded_noise(group: str, seed: int) -> Iterator[FieldScene]:
    """As `noisy` or `solo`, with a noise from one place that the post-filters were not trained on."""
    held_out = Sounds([require_data() / "speech-train"], require_data() / "noise-train", held_out=True)
    for index, (room, channels, seats) in enumerate(_setups(group)):
        rng, n_samples = np.random.default_rng([seed, 22, index]), 10 * SAMPLE_RATE
        voices = [_voices()[k][:n_samples] for k in rng.choice(len(_voices()), len(seats), False)]
        images = np.array([_heard(v / v.std(), 0, room, channels, seat) for v, seat in zip(voices, seats, strict=True)])
        place = ("far", 0, int(rng.choice([0, 90, 180] if channels == PAIR else [0, 225, 270, 315])))
        noise = _heard(held_out.noise(rng, n_samples, index // 2 + seed), 0, room, channels, place)
        mixture = images.sum(0) + noise * (images.sum(0)[0].std() / noise[0].std() * 10 ** (_BABBLE_DB[group] / 20))
        mixture += 0.01 * mixture.std() * rng.standard_normal(mixture.shape)
        gain, turns = 0.05 / mixture.std(), [Turn(k, slice(0, n_samples)) for k in range(len(seats))]
        doa = [float(seat[2]) for seat in seats]
        yield FieldScene(mixture * gain, images[:, 0] * gain, circle(8, 0.1)[channels], doa, turns)


def _overlap(seed: int) -> Iterator[FieldScene]:
    """Two talkers who read at the same time for up to 20 s, 15 dB above babble, on two or four microphones."""
    for index, (room, channels, seats) in enumerate(_setups("overlap")):
        rng, channels = np.random.default_rng([seed, 25, index]), channels if channels == PAIR else FOUR
        speech, turns, mics = np.zeros((2, 20 * SAMPLE_RATE)), [], circle(8, 0.1)[channels]
        enough = sorted(name for name, said in _utterances().items() if len(said) >= 4)
        for talker, name in enumerate(rng.choice(enough, 2, replace=False)):
            start, said = int(rng.integers(SAMPLE_RATE)), _utterances()[name]
            for audio, text in (said[k] for k in rng.permutation(len(said))):
                if (stop := start + len(audio)) <= speech.shape[1]:
                    turns.append(Turn(talker, slice(start, stop), text))
                    speech[talker, start:stop], start = audio / audio.std(), stop
        images = np.array(
            [_heard(v, rng.uniform(-2, 2), room, channels, s) for v, s in zip(speech, seats, strict=True)]
        )
        mixture = _noisy_mixture(
            images.sum(0), _babble(_voices(), mics, speech.shape[1], rng), _BABBLE_DB["meeting"], rng
        )
        gain = 0.05 / mixture.std()
        yield FieldScene(mixture * gain, images[:, 0] * gain, mics, [float(seat[2]) for seat in seats], turns)


def _stereo(seed: int) -> Iterator[FieldScene]:
    for scene in _in_babble("meeting", seed):
        pair = [0, len(scene.mics) // 2]
        yield replace(scene, mixture=scene.mixture[pair], mics=scene.mics[pair])


OTHER_GROUPS: dict[str, Callable[[int], Iterator[Scene]]] = {
    "moving": _moving,
    "walks": partial(_moving, is_random=True),
    "wide": _wide,
    "spacings": _spacings,
    "swaying": partial(_restless, changes_seats=False),
    "new-seat": partial(_restless, changes_seats=True),
    "stereo": _stereo,
    "overlap": _overlap,
    "scattered": _scattered,
    "noisy-recorded": partial(_in_recorded_noise, "noisy"),
    "solo-recorded": partial(_in_recorded_noise, "solo"),
    "noisy-accents": partial(_in_babble, "noisy", has_accents=True),
    "solo-accents": partial(_in_babble, "solo", has_accents=True),
}


def field_scenes(group: str, seed: int = 0) -> Iterator[FieldScene]:
    """Of any group, the quiet ones too. Another seed draws other voices and noise."""
    draw = OTHER_GROUPS.get(group) or partial(_in_babble if group in FIELD_GROUPS else quiet.scenes, group)
    for scene in draw(seed):
        turns = [Turn(k, slice(0, scene.images.shape[1])) for k in range(len(scene.doa))]
        yield scene if isinstance(scene, FieldScene) else FieldScene(**vars(scene), turns=turns)
