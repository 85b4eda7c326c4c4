"""Random scenes with noise, pauses, silent talkers and imperfect arrays, for training the post-filters."""

from dataclasses import dataclass

import numpy as np
import torch

from support.simulation.noises import random_noise
from support.simulation.quick_rooms import QuickRoom, convolve, early_part
from support.simulation.random_arrays import log_uniform, random_array, random_azimuths
from support.simulation.rooms import SAMPLE_RATE
from support.simulation.sounds import Sounds
from torchgiva.spatial.shape import shape_of

LABEL_RATE = 100  # steps per second
_TALKER_COUNTS = {1: 0.1, 2: 0.6, 3: 0.19, 4: 0.11}


@dataclass(frozen=True)
class TrainingScene:
    mixture: np.ndarray  # (mics, samples)
    everywhere: np.ndarray  # (talkers, mics, samples): each talker at every microphone, or only their early sound
    mics: np.ndarray  # (mics, 3), as the user states them
    doa: np.ndarray  # degrees, with the user's errors
    labels: np.ndarray  # who speaks, (talkers, steps), with a labeller's errors
    speeds: np.ndarray  # degrees per second. `doa` holds at the scene's middle.

    @property
    def images(self) -> np.ndarray:
        """(talkers, samples), at microphone 0."""
        return self.everywhere[:, 0]


class SceneMaker:
    def __init__(self, sounds: Sounds) -> None:
        self.sounds = sounds

    def draw(
        self,
        rng: np.random.Generator,
        seconds: float,
        takes_turns: bool,
        walks: bool,
        spare: int,
        mics: np.ndarray | None = None,
        early_seconds: float | None = None,
    ) -> TrainingScene:
        """There are at most `spare` more talkers than microphones.

        With `early_seconds`, the scene's talkers hold only what arrives within that time of their direct sound.
        """
        mics, n_samples = random_array(rng) if mics is None else mics, round(seconds * SAMPLE_RATE)
        drawn = rng.integers(2, 6) if takes_turns else rng.choice(list(_TALKER_COUNTS), p=list(_TALKER_COUNTS.values()))
        count = min(int(drawn), len(mics) + spare, len(self.sounds.talkers))
        room, shape = QuickRoom(rng, mics), shape_of(torch.tensor(mics))
        azimuths = random_azimuths(rng, count, shape.is_line)
        speaking, labels = _turns(rng, count, seconds) if takes_turns else _all_the_time(rng, count, seconds)
        gains = 10 ** (rng.normal(0, rng.choice([1, 1, 4]), count) / 20)
        if count > 1 and not takes_turns and rng.random() < 0.22:
            gains[rng.integers(count)] *= 10 ** (-rng.uniform(7, 18) / 20)

        speeds = rng.uniform(-1, 1, count) * 8 + rng.uniform(-14, 14) if walks else np.zeros(count)
        images, reach = np.zeros((count, len(mics), n_samples), np.float32), log_uniform(rng, 0.5, 2.8)
        early = np.zeros_like(images) if early_seconds else images
        for k, talker in enumerate(rng.choice(len(self.sounds.talkers), count, replace=False)):
            if speaking[k].any():
                gate = np.interp(
                    np.arange(n_samples) * LABEL_RATE / SAMPLE_RATE, np.arange(speaking.shape[1]), speaking[k]
                )
                distance = max(reach * log_uniform(rng, 0.6, 1.6), 0.8 * shape.aperture)
                voice = self.sounds.varied_voice(rng, n_samples, talker) * gate
                height = rng.uniform(-8, 25) * rng.random()
                if walks:
                    images[k] = _walking(room, voice, azimuths[k], speeds[k], distance, height)
                else:
                    response = room.response(azimuths[k], distance, height)
                    images[k] = convolve(voice, response)
                gain = gains[k] * np.sqrt(speaking[k].mean()) / (images[k, 0].std() + 1e-9)
                images[k] *= gain
                if early_seconds:
                    early[k] = convolve(voice, early_part(response, early_seconds)) * gain

        talk = images.sum(0)
        snr_db = rng.uniform(-2, 12) if rng.random() < 0.42 else rng.uniform(12, 40)
        noise = random_noise(room, self.sounds, n_samples) * 10 ** (-snr_db / 20)
        noise += rng.standard_normal(talk.shape, np.float32) * 10 ** (-rng.uniform(18, 55) / 20)
        mic_gains = 10 ** (rng.normal(0, rng.choice([0.3, 1, 2.5]), (len(mics), 1)) / 20)
        if len(mics) > max(count, 3) and rng.random() < 0.03:
            mic_gains[rng.integers(1, len(mics))] = 0
        mixture = (talk + noise * (talk[0].std() or 1)) * mic_gains
        stated = azimuths + rng.normal(0, rng.choice([1, 3, 7]), count)
        return TrainingScene(
            mixture.astype(np.float32), early * mic_gains.astype(np.float32), mics, stated, labels, speeds
        )


def _walking(
    room: QuickRoom, voice: np.ndarray, azimuth: float, speed: float, distance: float, height: float
) -> np.ndarray:
    """(mics, samples). The voice is cross-faded between places along its path."""
    step, n_samples = round(np.clip(4 / abs(speed), 0.3, 2) * SAMPLE_RATE), len(voice)
    heard = np.zeros((len(room.mics), n_samples), np.float32)
    for centre in range(0, n_samples + step - 1, step):
        samples = np.arange(max(centre - step, 0), min(centre + step + SAMPLE_RATE // 2, n_samples))
        fade = np.cos(np.pi / 2 * ((samples - centre) / step).clip(-1, 1)) ** 2
        response = room.response(azimuth + speed * (centre - n_samples / 2) / SAMPLE_RATE, distance, height)
        heard[:, samples[0] : samples[-1] + 1] += convolve(voice[samples] * fade, response)
    return heard


def _all_the_time(rng: np.random.Generator, count: int, seconds: float) -> tuple[np.ndarray, np.ndarray]:
    """Who speaks and the labels of that. Some say nothing at all."""
    speaking = np.ones((count, round(seconds * LABEL_RATE)))
    speaking[1:] *= rng.random((count - 1, 1)) > 0.16
    return speaking, speaking


def _turns(rng: np.random.Generator, count: int, seconds: float) -> tuple[np.ndarray, np.ndarray]:
    """Who speaks, and labels that may be late, early or missing."""
    speaking, labels = np.zeros((2, count, round(seconds * LABEL_RATE)))
    start, talker, error, shares = rng.uniform(0, 0.5), 0, rng.choice([0, 0.3]), rng.dirichlet(np.full(count, 3))
    while start < seconds:
        others = shares * (np.arange(count) != talker)
        talker, length = rng.choice(count, p=others / others.sum()), log_uniform(rng, 0.8, 7)
        for table, slip in ((speaking, 0), (labels, error)):
            first, last = (np.array([start, start + length]) + rng.uniform(-slip, slip, 2)).clip(0) * LABEL_RATE
            if table is speaking or rng.random() > 0.03:
                table[talker, int(first) : int(last)] = 1
        start += length * rng.uniform(0.3, 0.9) if rng.random() < 0.65 else length + rng.uniform(0.1, 1.2)
    return speaking, labels
