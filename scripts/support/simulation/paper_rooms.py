"""Simulated stand-ins for the paper's measured rooms."""

from typing import NamedTuple

import numpy as np
from scipy.signal import butter, sosfilt

from support.simulation.rooms import SAMPLE_RATE, Room, simulate

_SHAPE = np.array([1.0, 0.85, 0.65])
_SIDES = (2.4, 14.0)  # metres: the smallest room that holds sources at 1 m, and a hall
_DIRECT_SECONDS = 0.0025  # on each side of the peak


class Shoebox(NamedTuple):
    side: float
    absorption: float
    t60: float  # as measured from the responses
    drr_db: float

    def room(self, mics: np.ndarray, doa: list[float], distance: float) -> Room:
        order = min(60, int(np.ceil(-7 / np.log10(1 - self.absorption))))  # down to −70 dB
        return simulate((self.side * _SHAPE).tolist(), self.absorption, order, mics, doa, distance)


def measure(room: Room) -> tuple[float, float]:
    """T60 from the decay between −5 and −25 dB, and the direct-to-reverberant ratio in dB, both above 100 Hz."""
    energies = sosfilt(butter(2, 100, "highpass", fs=SAMPLE_RATE, output="sos"), np.concatenate(room.responses)) ** 2
    t60s, ratios = [], []
    for energy in energies:
        end = energy.argmax() + round(_DIRECT_SECONDS * SAMPLE_RATE)
        ratios.append(10 * np.log10(energy[:end].sum() / energy[end:].sum()))
        decay = 10 * np.log10(np.cumsum(energy[end:][::-1])[::-1] / energy[end:].sum() + 1e-30)
        t60s.append(3 * (np.argmax(decay < -25) - np.argmax(decay < -5)) / SAMPLE_RATE)
    return float(np.mean(t60s)), float(np.mean(ratios))


def fit_room(t60: float, drr_db: float, mics: np.ndarray, doa: list[float], distance: float, rounds: int) -> Shoebox:
    """Start from Eyring's formula, then correct the absorption and the size from what is measured. T60 comes first."""
    side, nominal_t60, tried = 5.0, t60, []
    for _ in range(rounds):
        length, width, height = side * _SHAPE
        surface = 2 * (length * width + length * height + width * height)
        box = Shoebox(side, 1 - np.exp(-0.161 * length * width * height / (surface * nominal_t60)), 0, 0)
        tried.append(Shoebox(side, box.absorption, *measure(box.room(mics, doa, distance))))
        nominal_t60 *= (t60 / tried[-1].t60) ** 0.7
        side = float(np.clip(side * 10 ** ((drr_db - tried[-1].drr_db) / 50), *_SIDES))
    return min(tried, key=lambda box: 30 * abs(np.log(box.t60 / t60)) + abs(box.drr_db - drr_db))
