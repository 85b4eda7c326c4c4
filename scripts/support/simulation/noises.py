"""Background noise for training: babble, and recorded or made-up sounds from one place or from everywhere."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy import fft
from scipy.signal import lfilter

from support.simulation.quick_rooms import HERTZ, STFT, QuickRoom, convolve, smooth_curve
from support.simulation.random_arrays import log_uniform
from support.simulation.rooms import SAMPLE_RATE
from support.simulation.sounds import Sounds

Source = Callable[[np.random.Generator, int], np.ndarray]


def _colour(rng: np.random.Generator, hertz: np.ndarray) -> np.ndarray:
    return smooth_curve(rng, 5, hertz) * (1 + hertz / log_uniform(rng, 60, 1000)) ** -rng.uniform(0, 1.5)


def _coloured(rng: np.random.Generator, signal: np.ndarray) -> np.ndarray:
    size = fft.next_fast_len(len(signal), real=True)
    return fft.irfft(fft.rfft(signal, size) * _colour(rng, fft.rfftfreq(size, 1 / SAMPLE_RATE)), size)[: len(signal)]


def _wandering(rng: np.random.Generator, n_samples: int, per_second: float) -> np.ndarray:
    """A smooth random curve of about unit size."""
    knots = np.arange(n_samples) * (per_second / SAMPLE_RATE)
    return np.interp(knots, np.arange(int(knots[-1]) + 2), rng.standard_normal(int(knots[-1]) + 2))


def _harmonics(rng: np.random.Generator, cycles: np.ndarray, most: int) -> np.ndarray:
    """A random timbre on a phase that is counted in cycles."""
    orders = np.arange(1, most + 1)
    spectrum = rng.lognormal(0, 0.8, most) * orders ** -rng.uniform(0.3, 2) * np.exp(2j * np.pi * rng.random(most))
    return fft.irfft(np.r_[0, spectrum], 4096)[(cycles % 1 * 4096).astype(int) % 4096] * 2048


def machine(rng: np.random.Generator, n_samples: int) -> np.ndarray:
    """A fan or a motor, with or without a hum and a beat."""
    signal, seconds = rng.standard_normal(n_samples), np.arange(n_samples) / SAMPLE_RATE
    if rng.random() < 0.5:
        signal += rng.uniform(1, 10) * (seconds * rng.choice([50, 60, 100, log_uniform(rng, 50, 600)]) % 1 - 0.5)
    if rng.random() < 0.4:
        signal *= np.exp(rng.uniform(0, 1) * np.sin(2 * np.pi * log_uniform(rng, 0.3, 30) * seconds))
    return _coloured(rng, signal)


def clatter(rng: np.random.Generator, n_samples: int) -> np.ndarray:
    """Knocks and ringing, as from dishes, keys and steps."""
    signal, seconds = np.zeros(n_samples + 4000), np.arange(4000) / SAMPLE_RATE
    for start in rng.integers(n_samples, size=1 + int(log_uniform(rng, 0.7, 12) * n_samples / SAMPLE_RATE)):
        ringing = np.sin(2 * np.pi * log_uniform(rng, 150, 6000) * seconds) * rng.choice([0, 2])
        decay = np.exp(-seconds / log_uniform(rng, 0.002, 0.08))
        signal[start : start + 4000] += (rng.standard_normal(4000) + ringing) * decay * rng.lognormal(0, 0.7)
    return _coloured(rng, signal[:n_samples])


def _knocks(rng: np.random.Generator, n_samples: int, gaps: tuple[float, float], decay: float) -> np.ndarray:
    """Bursts of noise that fade in `decay` seconds, with a time within `gaps` from each to the next."""
    signal, fade = np.zeros(n_samples + SAMPLE_RATE), np.exp(-np.arange(SAMPLE_RATE) / SAMPLE_RATE / decay)
    start = 0
    while (start := start + int(rng.uniform(*gaps) * SAMPLE_RATE)) < n_samples:
        signal[start : start + SAMPLE_RATE] += rng.standard_normal(SAMPLE_RATE) * fade * rng.lognormal(0, 0.3)
    return signal[:n_samples]


def door(rng: np.random.Generator, n_samples: int) -> np.ndarray:
    return lfilter([1], [1, -0.95], _knocks(rng, n_samples, (1.5, 3), log_uniform(rng, 0.03, 0.2)))


def keyboard(rng: np.random.Generator, n_samples: int) -> np.ndarray:
    return _knocks(rng, n_samples, (0.06, 0.25), log_uniform(rng, 0.002, 0.015))


def breaths(rng: np.random.Generator, n_samples: int) -> np.ndarray:
    """Puffs and rustling, as a microphone beside a mouth hears them."""
    puffs = (_wandering(rng, n_samples, log_uniform(rng, 1, 5)) - rng.uniform(0.3, 1.3)).clip(0) ** 2
    return _coloured(rng, rng.standard_normal(n_samples)) * puffs


def tones(rng: np.random.Generator, n_samples: int) -> np.ndarray:
    """A whine, a siren, beeps or chirps."""
    pitch = log_uniform(rng, 300, 4500)
    glide = np.exp(rng.choice([0, 0.02, 0.2]) * _wandering(rng, n_samples, log_uniform(rng, 0.5, 30)))
    signal = _harmonics(
        rng, np.cumsum(pitch * glide) / SAMPLE_RATE, max(1, min(int(6000 / pitch), int(rng.integers(1, 6))))
    )
    gate = (10 * _wandering(rng, n_samples, log_uniform(rng, 1, 15)) + rng.uniform(-5, 20)).clip(0, 1)
    return signal * gate + 0.003 * rng.standard_normal(n_samples)


def music(rng: np.random.Generator, n_samples: int) -> np.ndarray:
    """A few instruments that hold or pluck notes on one beat, perhaps with drums."""
    beat, signal = round(log_uniform(rng, 0.12, 0.7) * SAMPLE_RATE), np.zeros(n_samples)
    for _ in range(rng.integers(1, 5)):
        length, lowest = beat * rng.choice([1, 1, 2, 4]), log_uniform(rng, 55, 700)
        pitches = np.repeat(lowest * 2 ** (rng.integers(0, 13, n_samples // length + 1) / 12), length)[:n_samples]
        age = np.arange(n_samples) % length / SAMPLE_RATE
        loudness = np.minimum(age / log_uniform(rng, 0.002, 0.05), 1) * np.exp(-age * log_uniform(rng, 0.3, 12))
        signal += _harmonics(rng, np.cumsum(pitches) / SAMPLE_RATE, int(min(3800 / lowest, 20))) * loudness
    drums = np.exp(-(np.arange(n_samples) % beat) / log_uniform(rng, 100, 1000)) * rng.standard_normal(n_samples)
    return signal + _coloured(rng, drums) * rng.choice([0, 3])


def from_a_point(room: QuickRoom, source: Source, n_samples: int) -> np.ndarray:
    rng = room.rng
    response = room.response(rng.uniform(0, 360), log_uniform(rng, 0.7, 4), rng.uniform(-20, 40))
    return convolve(source(rng, n_samples), response)


def from_everywhere(room: QuickRoom, source: Source, n_samples: int) -> np.ndarray:
    """A diffuse field with the loudness, in time and frequency, of a few draws of the source."""
    draws = np.array([source(room.rng, n_samples) for _ in range(min(len(room.mics), 3))], np.float32)
    envelope = STFT.analyze(torch.from_numpy(draws)).abs().numpy()
    envelope = envelope[room.rng.permutation(len(room.mics)) % len(draws)].swapaxes(0, 1)
    return room.diffuse(envelope * smooth_curve(room.rng, 2)[:, None, None], n_samples)


def ventilation(room: QuickRoom, n_samples: int) -> np.ndarray:
    """Steady noise from everywhere, or traffic whose level drifts."""
    drift = np.exp(room.rng.choice([0, 0.5]) * _wandering(room.rng, STFT.n_frames(n_samples), 1.25 * STFT.hop))
    return room.diffuse(_colour(room.rng, HERTZ)[:, None, None] * drift, n_samples)


def road(room: QuickRoom, n_samples: int) -> np.ndarray:
    """The rumble within a moving car."""
    slope = (1 + HERTZ / log_uniform(room.rng, 60, 300)) ** -room.rng.uniform(1, 2)
    return room.diffuse((slope * smooth_curve(room.rng, 3))[:, None, None], n_samples)


def random_noise(room: QuickRoom, sounds: Sounds, n_samples: int) -> np.ndarray:
    """One or two kinds, (mics, samples), with unit power."""
    rng, n_voices = room.rng, room.rng.integers(3, 14)

    def crowd(rng: np.random.Generator, n_samples: int) -> np.ndarray:
        return np.sum([sounds.voice(rng, n_samples) for _ in range(n_voices)], 0)

    recorded = sounds.varied_noise if sounds.noises else machine
    point, everywhere = partial(from_a_point, room), partial(from_everywhere, room)
    shares = {
        partial(everywhere, crowd): 0.33,
        partial(ventilation, room): 0.07,
        partial(everywhere, recorded): 0.1,
        partial(everywhere, music): 0.02,
        partial(point, recorded): 0.24,
        partial(point, crowd): 0.02,
        partial(point, machine): 0.07,
        partial(point, clatter): 0.06,
        partial(point, tones): 0.04,
        partial(point, music): 0.05,
    }
    kinds = rng.choice(len(shares), 1 + (rng.random() < 0.3), p=list(shares.values()))
    parts = (list(shares)[kind](n_samples) for kind in kinds)
    noise = np.sum([part / (part.std() + 1e-12) * rng.uniform(0.3, 1) for part in parts], 0)
    return noise / (noise.std() + 1e-12)
