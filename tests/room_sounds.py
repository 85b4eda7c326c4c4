"""Talkers and noise as microphones in a room hear them."""

import numpy as np
import torch
from helpers import RATE
from support.simulation.quick_rooms import QuickRoom, convolve


def in_room(dry, mics, distance=1.0, seed=0):
    """(talkers, mics, samples), for talkers at 0°, 120° and 240°."""
    room = QuickRoom(np.random.default_rng(seed), np.array(mics, float), 0.3)
    images = np.array([convolve(voice.numpy(), room.response(120 * k, distance)) for k, voice in enumerate(dry)])
    return torch.from_numpy(images * float(dry.sum(0).std()) / images.sum(0).std()).float()


def hiss(*shape):
    return 2e-4 * torch.randn(*shape)


def late(sound, seconds):
    return torch.nn.functional.pad(sound, (round(seconds * RATE), -round(seconds * RATE)))
