"""Rooms that are quick to simulate: a shoebox's first reflections, then a diffuse tail."""

from itertools import product

import numpy as np
import torch
from scipy import fft

from support.simulation.rooms import SAMPLE_RATE
from torchgiva.signal.stft import Stft

STFT = Stft(512, 256, "sine")
HERTZ = np.arange(STFT.n_bins) * SAMPLE_RATE / STFT.n_fft
_IMAGES = np.array([cell for cell in product(range(-3, 4), repeat=3) if np.abs(cell).sum() <= 3])
_SINC = np.arange(-16, 17)
DIRECT_DELAY = len(_SINC)  # samples, at the nearest microphone


def smooth_curve(rng: np.random.Generator, spread_db: float, hertz: np.ndarray = HERTZ) -> np.ndarray:
    """A random gain over frequency."""
    return 10 ** (np.interp(np.log(hertz + 60), np.linspace(4, 9, 7), rng.normal(0, spread_db, 7)) / 20)


def convolve(signal: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """(samples,) through (mics, taps), cut to the signal's length."""
    size = fft.next_fast_len(len(signal) + responses.shape[-1], real=True)
    spectra = (fft.rfft(part.astype(np.float32), size) for part in (signal, responses))
    return fft.irfft(next(spectra) * next(spectra), size)[:, : len(signal)]


def early_part(responses: np.ndarray, seconds: float) -> np.ndarray:
    """Of (mics, taps): the direct sound, and the reflections fading out around `seconds` after it."""
    is_loud = abs(responses) > 0.3 * abs(responses).max(-1, keepdims=True)
    age = (np.arange(responses.shape[-1]) - is_loud.argmax(-1)[:, None]) / SAMPLE_RATE
    return responses * (1.5 - age / seconds).clip(0, 1)


class QuickRoom:
    def __init__(self, rng: np.random.Generator, mics: np.ndarray, t60: float | None = None) -> None:
        self.rng, self.size = rng, rng.uniform([3.5, 3.5, 2.4], [11, 9, 4])
        self.t60 = t60 or (rng.uniform(0.15, 0.85) if rng.random() < 0.9 else rng.uniform(0.04, 0.15))
        self.centre = self.size * rng.uniform([0.3, 0.3, 0.25], [0.7, 0.7, 0.5])
        self.mics = mics + rng.normal(0, 0.002 * rng.random(), mics.shape)
        self.decay = self.t60 * smooth_curve(rng, 0.8) * (1 + HERTZ / 4000) ** -rng.uniform(0, 0.7)
        surface = 2 * (self.size * np.roll(self.size, 1)).sum()
        self.reflection = np.exp(-0.161 * self.size.prod() / surface / self.t60 / 2)  # Eyring's formula
        # A housing lengthens the paths between the microphones.
        self.stretch = rng.uniform(1, 1.4) if rng.random() < 0.08 else 1.0
        distances = np.linalg.norm(self.mics[:, None] - self.mics, axis=-1) * self.stretch * rng.uniform(0.9, 1.2)
        values, vectors = np.linalg.eigh(np.sinc(2 * HERTZ[:, None, None] * distances / 343))
        self._root = torch.tensor(vectors * np.sqrt(values.clip(0))[:, None] @ vectors.swapaxes(1, 2)).to(
            torch.complex64
        )

    def diffuse(self, envelope: np.ndarray, n_samples: int) -> np.ndarray:
        """Noise from everywhere, (mics, samples), with amplitudes that broadcast to (bins, mics, frames)."""
        parts = self.rng.standard_normal((STFT.n_bins, len(self.mics), STFT.n_frames(n_samples), 2), np.float32)
        spec = torch.view_as_complex(torch.from_numpy(parts)) * torch.tensor(envelope, dtype=torch.float32)
        return STFT.synthesize((self._root @ spec).transpose(0, 1), n_samples).numpy()

    def response(self, azimuth: float, distance: float, elevation: float = 0) -> np.ndarray:
        """(mics, taps), from a source that is moved closer if it would stand outside."""
        rng, (turn, rise) = self.rng, np.radians([azimuth, elevation])
        toward = np.array([np.cos(turn) * np.cos(rise), np.sin(turn) * np.cos(rise), np.sin(rise)])
        room_left = np.where(toward > 0, self.size - self.centre, self.centre) - 0.2
        distance = min(distance, (room_left / (np.abs(toward) + 1e-9)).min())
        source = self.centre + distance * toward
        images = _IMAGES * self.size + np.where(_IMAGES % 2, self.size - source, source) - self.centre
        paths = np.linalg.norm(images - self.stretch * self.mics[:, None], axis=-1).clip(0.1)
        order = np.abs(_IMAGES).sum(1)
        facing = rng.uniform(0.45, 1.1)  # talkers send less toward the walls than toward the listener
        gains = self.reflection**order * np.where(order, facing * rng.uniform(0.4, 1.1, len(order)), 1) / paths
        delays = (paths - paths.min()) * SAMPLE_RATE / 343 + DIRECT_DELAY
        n_taps = int(max(min(0.9 * self.t60, 0.7) * SAMPLE_RATE, delays.max() + len(_SINC)))
        taps = delays.astype(int)[..., None] + _SINC
        pulses = gains[..., None] * np.sinc(taps - delays[..., None]) * np.hanning(len(_SINC) + 2)[1:-1]
        early = np.array(
            [np.bincount(at.ravel(), pulse.ravel(), n_taps) for at, pulse in zip(taps, pulses, strict=True)]
        )

        seconds = np.arange(STFT.n_frames(n_taps)) * STFT.hop / SAMPLE_RATE
        envelope = 10 ** (-3 * seconds / self.decay[:, None]) * (seconds / rng.uniform(0.015, 0.06)).clip(0.1, 1)
        late = self.diffuse((envelope * (1 + HERTZ[:, None] / 2000) ** -rng.uniform(0, 0.5))[:, None], n_taps)
        late[:, : len(_SINC) + 40] = 0
        critical_distance2 = 0.057**2 * self.size.prod() / self.t60
        energy = facing**2 * self.reflection**3 / critical_distance2
        return early + late * np.sqrt(energy / (late**2).sum(-1).mean())
