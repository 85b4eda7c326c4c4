"""Background noise for training: babble, stationary noise, point sources and clatter."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import fft

from support.quick_rooms import HERTZ, STFT, QuickRoom, convolve, smooth_curve
from support.random_arrays import log_uniform
from support.rooms import SAMPLE_RATE

DrawVoice = Callable[[int], np.ndarray]


def _colour(rng: np.random.Generator, hertz: np.ndarray) -> np.ndarray:
    return smooth_curve(rng, 5, hertz) * (1 + hertz / log_uniform(rng, 60, 1000)) ** -rng.uniform(0, 1.5)


def _coloured(rng: np.random.Generator, signal: np.ndarray) -> np.ndarray:
    size = fft.next_fast_len(len(signal), real=True)
    return fft.irfft(fft.rfft(signal, size) * _colour(rng, fft.rfftfreq(size, 1 / SAMPLE_RATE)), size)[: len(signal)]


def _from_a_point(room: QuickRoom, signal: np.ndarray) -> np.ndarray:
    rng = room.rng
    return convolve(signal, room.response(rng.uniform(0, 360), rng.uniform(1, 4), rng.uniform(-20, 40)))


def babble(room: QuickRoom, voice: DrawVoice, n_samples: int) -> np.ndarray:
    """Distant voices: a diffuse field with the loudness, in time and frequency, of a few crowds."""
    rng, count = room.rng, room.rng.integers(3, 14)
    crowds = np.array([sum(voice(n_samples) for _ in range(count)) for _ in range(min(len(room.mics), 3))], np.float32)
    envelope = STFT.analyze(torch.from_numpy(crowds)).abs().numpy()
    envelope = envelope[rng.permutation(len(room.mics)) % len(crowds)].swapaxes(0, 1)
    return room.diffuse(envelope * smooth_curve(rng, 2)[:, None, None], n_samples)


def stationary(room: QuickRoom, voice: DrawVoice, n_samples: int) -> np.ndarray:
    """Ventilation, or traffic whose level drifts."""
    n_frames = STFT.n_frames(n_samples)
    knots = room.rng.normal(0, room.rng.choice([0, 0.5]), n_frames // 50 + 2)
    drift = np.exp(np.interp(np.arange(n_frames) / 50, np.arange(len(knots)), knots))
    return room.diffuse(_colour(room.rng, HERTZ)[:, None, None] * drift, n_samples)


def machine(room: QuickRoom, voice: DrawVoice, n_samples: int) -> np.ndarray:
    """A fan or a motor in one place, with or without a hum."""
    rng = room.rng
    signal = rng.standard_normal(n_samples)
    if rng.random() < 0.5:
        cycles = np.arange(n_samples) * (log_uniform(rng, 50, 600) / SAMPLE_RATE)
        signal += rng.uniform(1, 10) * (cycles % 1 - 0.5)
    return _from_a_point(room, _coloured(rng, signal))


def clatter(room: QuickRoom, voice: DrawVoice, n_samples: int) -> np.ndarray:
    """Knocks and ringing, as from dishes, keys and steps."""
    rng, signal, seconds = room.rng, np.zeros(n_samples + 4000), np.arange(4000) / SAMPLE_RATE
    for start in rng.integers(n_samples, size=1 + int(log_uniform(rng, 0.7, 8) * n_samples / SAMPLE_RATE)):
        ringing = np.sin(2 * np.pi * log_uniform(rng, 150, 6000) * seconds) * rng.choice([0, 2])
        decay = np.exp(-seconds / log_uniform(rng, 0.002, 0.08))
        signal[start : start + 4000] += (rng.standard_normal(4000) + ringing) * decay * rng.lognormal(0, 0.7)
    return _from_a_point(room, _coloured(rng, signal[:n_samples]))


_SHARES = {babble: 0.45, stationary: 0.25, machine: 0.15, clatter: 0.15}


def random_noise(room: QuickRoom, voice: DrawVoice, n_samples: int) -> np.ndarray:
    """One or two kinds, (mics, samples), with unit power."""
    kinds = room.rng.choice(len(_SHARES), 1 + (room.rng.random() < 0.3), p=list(_SHARES.values()))
    parts = (list(_SHARES)[kind](room, voice, n_samples) for kind in kinds)
    noise = np.sum([part / (part.std() + 1e-12) * room.rng.uniform(0.3, 1) for part in parts], 0)
    return noise / (noise.std() + 1e-12)
