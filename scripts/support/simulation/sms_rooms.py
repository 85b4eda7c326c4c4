"""Two talkers at once, as the recipe of SMS-WSJ mixes them (Drude, Heitkaemper, Boeddeker and Haeb-Umbach 2019)."""

from collections.abc import Sequence

import numpy as np
from scipy.signal import fftconvolve
from scipy.spatial.transform import Rotation

import torchgiva as tg

RATE = 8000
Scene = tuple[np.ndarray, np.ndarray]  # the microphones, and both talkers as the first of them hears them


def sms_room(rng: np.random.Generator) -> list[np.ndarray]:
    """(mics, taps) for two talkers, 1 to 2 m from a slightly tilted circle of 10 cm radius in the middle of a room."""
    import rir_generator

    size, middle = np.array([[8, 6, 3], [4, 3, 1.5]]) + rng.uniform(-0.2, 0.2, (2, 3))
    circle, t60 = tg.MicArray.circular(6, 0.1).positions.double().numpy(), rng.uniform(0.2, 0.5)
    mics = middle + Rotation.from_euler("xyz", rng.random(3) * [3.6, 3.6, 360], degrees=True).apply(circle)
    places = np.sqrt(rng.uniform(1, 4, 2)) * np.exp(2j * np.pi * rng.random(2))
    mouths = middle + np.c_[places.real, places.imag, [0, 0]]
    return [
        rir_generator.generate(343, RATE, mics, mouth, size, reverberation_time=t60, nsample=round(t60 * RATE)).T
        for mouth in mouths
    ]


def sms_scene(rng: np.random.Generator, said: Sequence[np.ndarray], room: Sequence[np.ndarray]) -> Scene:
    """The shorter utterance lies within the longer, and both are 20 to 30 dB above white noise."""
    images = np.zeros((2, len(room[0]), max(map(len, said))))
    for image, speech, response in zip(images, said, room, strict=True):
        heard = image[:, rng.integers(image.shape[1] - len(speech) + 1) :]
        reverberant = fftconvolve(speech[None], response, axes=1)[:, : heard.shape[1]]
        heard[:, : reverberant.shape[1]] = reverberant
        image *= 0.02 * 10 ** (rng.uniform(-2.5, 2.5) / 20) / (image.std() + 1e-12)
    mixture = images.sum(0)
    return mixture + mixture.std() * 10 ** (-rng.uniform(20, 30) / 20) * rng.normal(size=mixture.shape), images[:, 0]
