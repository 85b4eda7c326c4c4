"""Drawn recordings of people who talk, on all kinds of devices and with their faults, and who spoke when in them."""

import gzip
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from support.simulation import noises
from support.simulation.quick_rooms import QuickRoom, convolve
from support.simulation.random_arrays import log_uniform, random_array, random_azimuths, scattered_array
from support.simulation.rooms import SAMPLE_RATE
from support.simulation.sounds import Sounds

Timing = list[tuple[int, float, float]]  # talker, start and end in seconds
SETUPS = {"array": 0.46, "scattered": 0.11, "podcast": 0.22, "call": 0.07, "cabin": 0.09, "hybrid": 0.05}
KINDS = {"usual": 0.2, "hard": 0.45, "stereo": 0.7, "crowded": 0.2}  # with the chance that somebody sits behind a pair
_CROWDED_SETUPS = {"array": 0.52, "scattered": 0.08, "podcast": 0.14, "cabin": 0.26}
_STEP = SAMPLE_RATE // 100
_CABIN = np.array([2.9, 1.8, 1.4])  # metres
_STRIDE = 0.2  # metres between the places from which a walker is heard


@dataclass(frozen=True)
class Conversation:
    setup: str
    mixture: np.ndarray  # (mics, samples)
    sources: np.ndarray  # (talkers + 1, samples): each talker at their loudest microphone, and then all the noise
    best_mics: list[int]
    turns: Timing
    has_walker: bool = False  # who is then talker 0


def read_meetings(path: Path) -> list[list[tuple[str, float, float]]]:
    """The turns of each meeting in a gzipped RTTM."""
    meetings: dict[str, list[tuple[str, float, float]]] = {}
    for cells in map(str.split, gzip.decompress(path.read_bytes()).decode().splitlines()):
        meetings.setdefault(cells[1], []).append((cells[7], float(cells[3]), float(cells[3]) + float(cells[4])))
    return list(meetings.values())


def _without_long_pauses(voice: np.ndarray, longest: float) -> np.ndarray:
    steps = voice[: len(voice) // _STEP * _STEP].reshape(-1, _STEP)
    power = (steps**2).mean(1)
    is_loud = power > np.clip(3 * np.quantile(power, 0.05), 0.01 * power.mean(), 0.3 * power.mean())
    return steps[maximum_filter1d(is_loud, round(100 * longest) | 1)].ravel()


def _utterance(rng: np.random.Generator, voice: np.ndarray, seconds: float) -> np.ndarray:
    """About so long. It begins as a sound does, and ends in a dip."""
    level = uniform_filter1d((voice[: len(voice) // _STEP * _STEP].reshape(-1, _STEP) ** 2).mean(1), 3)
    starts = np.flatnonzero((level < 0.05) & (np.roll(level, -4) > 0.05) & (np.roll(level, -10) > 0.2))
    first = rng.choice(starts) if len(starts) else 0
    level = np.resize(np.roll(level, -first), round(100 * seconds) + 15)
    last = np.flatnonzero(np.r_[True, level[1:-15] > 0.05])[-1]
    length = max(20, last + int(level[last : last + 15].argmin())) * _STEP
    ramp = np.minimum(np.arange(length) / _STEP, 1)
    return np.resize(np.roll(voice, -first * _STEP), length) * ramp * ramp[::-1]


class ConversationMaker:
    """Of one of the `KINDS`.

    "hard" often draws what would mislead a classifier: things that sound by turns as people do, people with one voice,
    halls full of babble, and rooms with no echo. "stereo" draws pairs, at which people often sit at mirrored places.
    "crowded" has more people at once, in more noise and echo, and in cars whose microphones are farther from them.
    """

    def __init__(self, sounds: Sounds, meetings: list[list[tuple[str, float, float]]], kind: str = "usual") -> None:
        self.sounds, self.meetings, self.kind, self.is_hard = sounds, meetings, kind, kind == "hard"

    def _hardly(self, rng: np.random.Generator, chance: float) -> bool:
        return self.is_hard and rng.random() < chance

    def _impostor(self, room: QuickRoom, n_samples: int) -> np.ndarray:
        """Something that is no voice, from one place and in a few turns, at about a talker's level."""
        rng, kinds = room.rng, [noises.machine, noises.clatter, noises.door, noises.keyboard, noises.tones]
        kinds += [noises.machine, noises.door, noises.music, *[self.sounds.varied_noise] * 5]
        source, is_on = kinds[rng.integers(len(kinds))], np.zeros(n_samples, bool)
        for start in rng.integers(n_samples, size=1 + n_samples // (12 * SAMPLE_RATE)):
            is_on[start : start + int(log_uniform(rng, 0.7, 10) * SAMPLE_RATE)] = True
        sound = noises.from_a_point(room, lambda rng, count: _looped(source, rng, count) * is_on, n_samples)
        return sound / (sound[:, is_on].std() + 1e-3 * sound.std() + 1e-9) * 10 ** (rng.uniform(-10, 5) / 20)

    def _timing(self, rng: np.random.Generator, style: str, n_talkers: int, seconds: float) -> Timing:
        if style == "at once" and rng.random() < 0.35:  # each says one thing
            lengths = np.minimum(rng.uniform(1.2, 5, n_talkers), seconds - 0.8)
            return [(k, start := rng.uniform(0.1, seconds - 0.5 - n), start + n) for k, n in enumerate(lengths)]
        if style == "at once":
            return [(k, rng.uniform(0, 0.3), seconds - rng.uniform(0.3, 0.6)) for k in range(n_talkers)]
        turns: Timing = []
        if style == "in turn":
            start = rng.uniform(0.2, 2)
            while start < seconds - 1.5:
                talker, length = int(rng.integers(n_talkers)), log_uniform(rng, 0.6, 10)
                turns.append((talker, start, min(start + length, seconds - 0.5)))
                start += length * rng.uniform(0.3, 1) if rng.random() < 0.5 else length + rng.uniform(0, 2)
            return turns
        for before in range(0, n_talkers, 4):  # the real meetings have four people
            meeting = self.meetings[rng.integers(len(self.meetings))]
            first = rng.uniform(0, meeting[-1][1] - seconds)
            heard = [(who, max(a - first, 0), min(b - first, seconds - 0.5)) for who, a, b in meeting]
            heard = [turn for turn in heard if turn[2] - turn[1] > 0.1 and (not before or turn[2] - turn[1] < 5)]
            names = sorted({who for who, _, _ in heard}, key=lambda name: sum(a - b for w, a, b in heard if w == name))
            turns += [(before + names.index(w), a, b) for w, a, b in heard if before + names.index(w) < n_talkers]
        return sorted(turns, key=lambda turn: turn[1])

    def _layout(self, rng: np.random.Generator, setup: str, n_talkers: int) -> tuple[np.ndarray, np.ndarray]:
        """The microphones and the mouths, in metres around the middle."""
        if setup == "cabin":
            seats = np.array([(along, across, 0) for along in (0.45, -0.45) for across in (0.38, -0.38)])
            seats = seats[: 2 if n_talkers < 3 and rng.random() < 0.2 else 4]
            mics = seats * [1, rng.uniform(0.6, 1.7), 1] + [rng.uniform(0, 0.35), 0, rng.uniform(0.15, 0.35)]
            mics[:, :2] *= rng.uniform(0.5, 1) if self.kind == "crowded" else 1
            return mics, rng.permutation(seats)[:n_talkers] + rng.normal(0, 0.06, (n_talkers, 3))
        if setup == "hybrid":  # the last talker calls in, on a channel of their own
            mics, mouths = self._layout(rng, str(rng.choice(["array", "array", "podcast"])), n_talkers)
            return np.r_[mics[:5], 0.85 * mouths[-1:]], mouths
        mics = random_array(rng)[:6] if setup == "array" else scattered_array(rng) * rng.choice([1, 1, 1.6])
        mics = mics[:2] if setup == "scattered" and rng.random() < 0.4 else mics
        mics = np.outer([-0.5, 0.5], [log_uniform(rng, 0.05, 0.3), 0, 0]) if self.kind == "stereo" else mics
        is_line = setup == "array" and not mics[:, 1].any()
        azimuths = np.radians(random_azimuths(rng, n_talkers, is_line))
        if is_line and len(mics) == 2 and n_talkers > 1 and rng.random() < KINDS[self.kind]:
            azimuths[-1] = -azimuths[rng.integers(n_talkers - 1)] if rng.random() < 0.6 else -azimuths[-1]
        reach = rng.uniform(0.6, 1.4, n_talkers) * (1 if setup == "podcast" else log_uniform(rng, 0.9, 2))
        heights = rng.choice([0, 0.4]) + rng.normal(0, 0.05, n_talkers)
        mouths = np.c_[reach * np.cos(azimuths), reach * np.sin(azimuths), heights]
        if setup in ("podcast", "call"):
            n_mics = 2 if setup == "call" else max(2, n_talkers - (rng.random() < 0.1) + (rng.random() < 0.1))
            owners = np.r_[mouths, rng.uniform(-1, 1, (2, 3)) * [1, 1, 0.2]][:n_mics]
            gaps = log_uniform(rng, 0.05, 0.35) * rng.uniform(0.7, 1.3, (n_mics, 1))
            mics = owners * (1 - gaps / np.linalg.norm(owners, axis=1, keepdims=True))
        return mics, mouths

    def _poses(self, room: QuickRoom, mouth: np.ndarray, sway: float) -> list[np.ndarray]:
        places = mouth + room.rng.normal(0, [sway, sway, sway / 2], (3 if sway else 1, 3))
        ground = np.hypot(places[:, 0], places[:, 1])
        angles = np.degrees([np.arctan2(places[:, 1], places[:, 0]), np.arctan2(places[:, 2], ground)]).T
        return [room.response(a, float(np.linalg.norm(place)), e) for place, (a, e) in zip(places, angles, strict=True)]

    def _walk(self, room: QuickRoom, mouth: np.ndarray, n_samples: int) -> tuple[list[np.ndarray], np.ndarray]:
        """The responses along a straight path, and for each sample how many strides along it somebody is."""
        rng, turn = room.rng, np.arctan2(mouth[1], mouth[0]) + np.pi / 2 + room.rng.uniform(-0.5, 0.5)
        n_strides, step = int(rng.integers(5, 15)), _STRIDE * np.array([np.cos(turn), np.sin(turn), 0])
        poses = [self._poses(room, mouth + (k - n_strides / 2) * step, 0)[0] for k in range(n_strides + 1)]
        pace = log_uniform(rng, 0.1, 0.6) / (_STRIDE * n_strides) / SAMPLE_RATE
        place = (1 - np.cos(np.pi * (pace * np.arange(n_samples) + rng.uniform(0, 2)))) / 2
        return poses, n_strides * place

    def _crowd(self, rng: np.random.Generator, n_samples: int) -> np.ndarray:
        return np.sum([self.sounds.voice(rng, n_samples) for _ in range(rng.integers(4, 13))], 0)

    def _noise(self, room: QuickRoom, n_samples: int) -> np.ndarray:
        """Relative to talkers of unit power: something from everywhere, and often something from one place."""
        rng, loop = room.rng, min(n_samples, 12 * SAMPLE_RATE)

        crowd = self._crowd
        source = crowd if rng.random() < 0.6 else self.sounds.varied_noise
        around = noises.ventilation(room, loop) if rng.random() < 0.35 else noises.from_everywhere(room, source, loop)
        noise = around[:, np.arange(n_samples) % loop] / around.std() * 10 ** (-rng.triangular(2, 20, 45) / 20)
        kinds: list[noises.Source] = [noises.music] * 2 + [self.sounds.varied_noise] * 6 + [crowd] * 2
        kinds += [noises.machine, noises.clatter, noises.door, noises.keyboard, noises.tones]
        for _ in range(rng.choice(3, p=[0.5, 0.4, 0.1])):
            start, stop = np.sort(rng.integers(n_samples, size=2)) if rng.random() < 0.4 else (0, n_samples)
            if stop - start > SAMPLE_RATE:
                kind = kinds[rng.integers(len(kinds))]
                sound = noises.from_a_point(room, partial(_looped, kind), int(stop - start))
                loudest = -5 if kind is crowd else 3
                noise[:, start:stop] += sound / (sound.std() + 1e-9) * 10 ** (rng.uniform(-20, loudest) / 20)
        return noise

    def draw(
        self,
        rng: np.random.Generator,
        seconds: float,
        style: str,
        setup: str | None = None,
        has_faults: bool = True,
        has_walker: bool = False,
    ) -> Conversation:
        """`style` is "meeting", "in turn" or "at once"."""
        is_crowded = self.kind == "crowded"
        setups = _CROWDED_SETUPS if is_crowded else SETUPS
        setup = setup or ("array" if self.kind == "stereo" else str(rng.choice(list(setups), p=list(setups.values()))))
        shares = [0.2, 0.4, 0.3, 0.1, 0, 0] if style == "at once" else [0.1, 0.25, 0.25, 0.32, 0.05, 0.03]
        shares = [0.15, 0.27, 0.33, 0.25, 0, 0] if is_crowded else shares
        n_talkers, n_samples = 1 + int(rng.choice(6, p=shares)), round(seconds * SAMPLE_RATE)
        n_talkers = min(n_talkers + (setup == "hybrid"), {"call": 2, "cabin": 4}.get(setup, 6))
        mics, mouths = self._layout(rng, setup, n_talkers)
        is_hall = setup in ("array", "scattered") and (self._hardly(rng, 0.3) or (is_crowded and rng.random() < 0.4))
        room = QuickRoom(rng, mics, rng.uniform(0.6, 1.8) if is_hall else None)
        room.size, room.centre = np.maximum(room.size, [5, 5, 0]), np.maximum(room.size, [5, 5, 0]) * 0.45
        if setup == "cabin":
            room = QuickRoom(rng, mics, rng.uniform(0.05, 0.15))
            room.size, room.centre, room.reflection = _CABIN, _CABIN * [0.5, 0.5, 0.6], rng.uniform(0.4, 0.8)
        nearness = log_uniform(rng, 1, 4) if setup == "podcast" and rng.random() < 0.4 else 1  # as of headsets
        sway = 0 if rng.random() < 0.35 else rng.uniform(0.01, 0.07)
        is_dry, has_shadow, longest_pause = rng.random() < 0.05, rng.random() < 0.12, rng.choice([0.15, 0.15, 0.3, 0.7])
        timing, people = self._timing(rng, style, n_talkers, seconds), rng.permutation(len(self.sounds.talkers))
        is_dry, has_twins = is_dry or (not is_hall and self._hardly(rng, 0.15)), self._hardly(rng, 0.3)
        voices: list[np.ndarray] = []
        talk, sources = (np.zeros((rows, n_samples), np.float32) for rows in (len(mics), n_talkers + 1))
        turns, best_mics, level_range = [], [], rng.choice([2, 4, 8])
        for talker, mouth in enumerate(mouths):
            voice = self.sounds.varied_voice(rng, round(min(seconds + 4, 20) * SAMPLE_RATE), people[talker])
            is_mirrored = len(mics) == 2 and mouth[1] < 0  # nothing but their voices tells such people apart
            voices.append(voice := voices[0] if voices and has_twins and not is_mirrored else voice)
            voice, poses = _without_long_pauses(voice, longest_pause), self._poses(room, mouth, sway)
            poses, strides = self._walk(room, mouth, n_samples) if has_walker and not talker else (poses, None)
            poses = [_direct_part(pose) for pose in poses] if is_dry else poses
            gains = 10 ** (rng.normal(0, 3 * has_shadow, (len(mics), 1)) / 20)
            gains[talker : talker + 1] *= nearness
            if setup == "hybrid":
                gains[slice(-1) if talker == n_talkers - 1 else -1] = 0
            if setup == "call":  # only a loudspeaker lets the other side in
                gains[1 - talker] = rng.uniform(0.05, 0.5) * (talker == 1 and rng.random() < 0.3)
                poses = [np.stack([pose[talker], np.roll(pose[talker], 160)])[:: 1 - 2 * talker] for pose in poses]
            energy = ((gains * poses[0]) ** 2).sum(1)
            gains *= 10 ** (rng.uniform(-1, 1) * level_range / 20) / np.sqrt(energy.max()) / voice.std()
            best_mics.append(int(energy.argmax()))
            free = 0
            for start, end in (turn[1:] for turn in timing if turn[0] == talker):
                sound, first = _utterance(rng, voice / voice.std(), end - start), max(round(start * SAMPLE_RATE), free)
                if (stop := first + len(sound)) < n_samples:
                    sound = sound * voice.std() * 10 ** ((rng.normal(0, 2) - 4 * (end - start < 1)) / 20)
                    at = np.full(len(sound), rng.integers(len(poses))) if strides is None else strides[first:stop]
                    heard = (gains * heard_from(sound, poses, at))[:, : n_samples - first]
                    talk[:, first : first + heard.shape[1]] += heard
                    sources[talker, first : first + heard.shape[1]] += heard[best_mics[-1]]
                    turns.append((talker, first / SAMPLE_RATE, (free := stop) / SAMPLE_RATE))
        noise = self._noise(room, n_samples) * {"podcast": 0.4, "call": rng.choice([0, 0.03, 0.3])}.get(setup, 1)
        noise = noise * rng.choice([0, 1], (2, 1)) if setup == "call" else noise * (0.03 if is_dry else 1)
        if (is_hall or (is_crowded and setup == "array")) and rng.random() < 0.6:
            babble = noises.from_everywhere(room, self._crowd, min(n_samples, 12 * SAMPLE_RATE))
            noise = noise + babble[:, np.arange(n_samples) % babble.shape[1]] / babble.std() * log_uniform(
                rng, 0.15, 0.8
            )
        if setup != "call" and self._hardly(rng, 0.6):
            noise = noise * rng.choice([0.05, 1]) + self._impostor(room, n_samples)
        if setup == "cabin":
            rumble = noises.road(room, n_samples)
            noise = noise * rng.choice([0.05, 0.5]) + rumble / rumble.std() * log_uniform(rng, 0.03, 4)
        if setup == "hybrid":
            noise[-1] = 0
        sources[-1] = noise[0]
        for channel in range(len(mics)) if setup in ("podcast", "call") and rng.random() < 0.4 else ():
            own = _looped(noises.clatter if rng.random() < 0.2 else noises.breaths, rng, n_samples)
            own *= log_uniform(rng, 0.02, 0.4) / (own.std() + 1e-9)
            noise[channel], sources[-1] = noise[channel] + own, sources[-1] + own
        hiss = 0 if setup == "call" and rng.random() < 0.4 else log_uniform(rng, 0.001, 0.05)
        mixture = talk + noise + hiss * rng.standard_normal(talk.shape, np.float32)
        mixture = _with_faults(rng, mixture) if has_faults else mixture
        return Conversation(setup, 0.03 * mixture.astype(np.float32), 0.03 * sources, best_mics, turns, has_walker)


def heard_from(sound: np.ndarray, poses: list[np.ndarray], at: np.ndarray) -> np.ndarray:
    """(mics, samples and the echo). `at` is each sample's pose, and between two it fades from one to the next."""
    n_taps = max(pose.shape[1] for pose in poses)
    heard = np.zeros((len(poses[0]), len(sound) + n_taps), np.float32)
    for number in range(int(at.min()), int(np.ceil(at.max())) + 1):
        heard += convolve(np.pad(sound * (1 - abs(at - number)).clip(0), (0, n_taps)), poses[number])
    return heard


def _looped(source: noises.Source, rng: np.random.Generator, n_samples: int) -> np.ndarray:
    return np.resize(source(rng, min(n_samples, 15 * SAMPLE_RATE)), n_samples)


def _direct_part(response: np.ndarray) -> np.ndarray:
    """Only the direct sound of (mics, taps), as in an anechoic room."""
    return response * (abs(np.arange(response.shape[1]) - abs(response).argmax(1)[:, None]) <= 16)


def _with_faults(rng: np.random.Generator, mixture: np.ndarray) -> np.ndarray:
    """Unequal gains, and at times a channel with automatic gain or a gate, or a telephone's band."""
    n_samples, channel, luck = mixture.shape[1], rng.integers(len(mixture)), rng.random()
    mixture = mixture * 10 ** (rng.uniform(-1, 1, (len(mixture), 1)) * rng.choice([1, 1, 6]) / 20)
    if luck < 0.07:
        level = uniform_filter1d(mixture[channel] ** 2, int(log_uniform(rng, 0.2, 4) * SAMPLE_RATE)).clip(0)
        mixture[channel] *= (level / (level.mean() + 1e-12) + 0.03) ** -rng.uniform(0.25, 0.5)
    elif luck < 0.13:
        level = uniform_filter1d(mixture[channel] ** 2, SAMPLE_RATE // 30)
        is_open = maximum_filter1d(level > log_uniform(rng, 0.03, 0.5) * level.mean(), SAMPLE_RATE // 6)
        mixture[channel] *= uniform_filter1d(np.maximum(is_open, rng.choice([0, 0.03, 0.1])), _STEP)
    elif luck < 0.19:
        size = fft.next_fast_len(n_samples, True)
        mixture = fft.irfft(fft.rfft(mixture, size)[:, : size // 4], size)[:, :n_samples]
    return mixture
