"""Far-field propagation from a direction to the microphones."""

import math
from typing import Any

import torch
from torch import Tensor

from torchgiva.spatial.array import MicArray, as_real_tensor

SPEED_OF_SOUND = 343.0  # m/s


def path_leads(positions: Tensor, azimuth: Tensor, elevation: Tensor) -> Tensor:
    """How many metres nearer to the talker each microphone is than microphone 0: (..., mics), for angles in degrees."""
    azimuth, elevation = torch.broadcast_tensors(azimuth.deg2rad(), elevation.deg2rad())
    toward = torch.stack([azimuth.cos() * elevation.cos(), azimuth.sin() * elevation.cos(), elevation.sin()], -1)
    return (toward[..., None, : positions.shape[-1]] * (positions - positions[0]).to(toward)).sum(-1)


def steering_vectors(
    mics: MicArray | Tensor,
    doa: Any,
    frequencies: Tensor,
    *,
    elevation: Any = 0.0,
    speed_of_sound: float = SPEED_OF_SOUND,
) -> Tensor:
    """Transfer functions relative to microphone 0: complex (..., talkers, mics, freq).

    `doa` and `elevation` are (..., talkers) in degrees. `frequencies` is (freq,) in Hz, and sets the type and device.
    """
    positions = mics.positions if isinstance(mics, MicArray) else mics
    angles = as_real_tensor(doa, "doa").to(frequencies), as_real_tensor(elevation, "elevation").to(frequencies)
    phase = path_leads(positions, *angles).unsqueeze(-1) * (frequencies * (2 * math.pi / speed_of_sound))
    return torch.complex(phase.cos(), phase.sin())


def angle_between(first: Tensor, second: Tensor) -> Tensor:
    """first − second in degrees, from −180 to 180."""
    return (first - second + 180) % 360 - 180
