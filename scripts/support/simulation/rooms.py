"""Simulated rooms and mixtures, for the other scripts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyroomacoustics
from scipy.signal import fftconvolve

SAMPLE_RATE = 16_000


@dataclass(frozen=True)
class Room:
    responses: np.ndarray  # (talkers, mics, taps)
    mics: np.ndarray  # (mics, 3) in metres
    doa: list[float]  # degrees, seen from the array's centre


@dataclass(frozen=True)
class Scene:
    mixture: np.ndarray  # (mics, samples), RMS 0.05
    images: np.ndarray  # (talkers, samples): each talker as microphone 0 hears them
    mics: np.ndarray
    doa: list[float]


def stack_padded(signals: Sequence[np.ndarray]) -> np.ndarray:
    longest = max(signal.shape[-1] for signal in signals)
    return np.array([np.pad(s, [(0, 0)] * (s.ndim - 1) + [(0, longest - s.shape[-1])]) for s in signals])


def simulate(
    size: Sequence[float], absorption: float, max_order: int, mics: np.ndarray, doa: Sequence[float], distance: float
) -> Room:
    """A shoebox, by the image method. The array stands a little off its centre, where reflections would coincide."""
    centre = np.array(size) * [0.47, 0.42, 0.45]
    room = pyroomacoustics.ShoeBox(
        size, SAMPLE_RATE, max_order=max_order, materials=pyroomacoustics.Material(absorption)
    )
    room.add_microphone_array((mics - mics.mean(0) + centre).T)
    for angle in np.radians(doa):
        room.add_source(centre + distance * np.array([np.cos(angle), np.sin(angle), 0]))
    room.compute_rir()
    responses = stack_padded([stack_padded([heard[talker] for heard in room.rir]) for talker in range(len(doa))])
    return Room(responses, mics, [float(angle) for angle in doa])


def shoebox(size: Sequence[float], t60: float, mics: np.ndarray, doa: Sequence[float], distance: float) -> Room:
    """With the absorption that Sabine's formula gives for `t60`."""
    absorption, max_order = pyroomacoustics.inverse_sabine(t60, size)
    return simulate(size, absorption, min(max_order, 30), mics, doa, distance)


def pair(spacing: float) -> np.ndarray:
    return np.array([[0.0, 0, 0], [spacing, 0, 0]])


def circle(n_mics: int, radius: float) -> np.ndarray:
    angles = 2 * np.pi * np.arange(n_mics) / n_mics
    return radius * np.stack([np.cos(angles), np.sin(angles), 0 * angles], -1)


def random_room(rng: np.random.Generator, n_mics: int = 2, n_talkers: int = 2) -> Room:
    """A pair or a circle of random size, with talkers at least 30° apart."""
    if n_mics == 2:
        mics, first = pair(rng.uniform(0.06, 0.25)), rng.uniform(20, 100)
        doa = np.array([first, rng.uniform(first + 30, 160)])
    else:
        mics = circle(n_mics, rng.uniform(0.03, 0.1))
        doa = (rng.uniform(0, 360) + np.cumsum(rng.uniform(40, 320 / n_talkers, n_talkers))) % 360
    size = rng.uniform([5, 5, 2.6], [8, 7, 3.2]).tolist()
    return shoebox(size, rng.uniform(0.2, 0.55), mics, rng.permutation(doa).tolist(), rng.uniform(0.8, 1.9))


def mix(speech: Sequence[np.ndarray], room: Room, snr_db: float, rng: np.random.Generator) -> Scene:
    """Talkers of equal length, made equally loud at microphone 0, plus white noise."""
    images = fftconvolve(np.array(speech)[:, None], room.responses, axes=-1)[..., : len(speech[0])]
    images /= np.maximum(images[:, :1].std(axis=-1, keepdims=True), 1e-12)
    mixture = images.sum(0)
    mixture += rng.standard_normal(mixture.shape) * mixture.std() * 10 ** (-snr_db / 20)
    gain = 0.05 / max(mixture.std(), 1e-12)
    return Scene(mixture * gain, images[:, 0] * gain, room.mics, room.doa)
