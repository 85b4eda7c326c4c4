"""Propagation from a direction to the microphones."""

import math
from typing import Any

import torch
from torch import Tensor

from torchgiva.matrices import lanes
from torchgiva.spatial.array import MicArray, as_real_tensor

SPEED_OF_SOUND = 343.0  # m/s


def path_leads(positions: Tensor, azimuth: Tensor, elevation: Tensor) -> Tensor:
    """How many metres nearer to the talker each microphone is than microphone 0: (..., mics), for angles in degrees."""
    around, up = torch.broadcast_tensors(azimuth.deg2rad(), elevation.deg2rad())
    toward = torch.stack([around.cos() * up.cos(), around.sin() * up.cos(), up.sin()], -1)
    return (toward[..., None, : positions.shape[-1]] * (positions - positions[0]).to(toward)).sum(-1)


def plane_waves(leads: Tensor, frequencies: Tensor, speed_of_sound: float) -> Tensor:
    """Complex (..., mics, freq), from `path_leads`."""
    return lanes.phasors((leads * (2 * math.pi / speed_of_sound)).to(frequencies).unsqueeze(-1) * frequencies)


def steering_vectors(
    mics: MicArray | Tensor,
    doa: Any,
    frequencies: Tensor,
    *,
    elevation: Any = 0.0,
    speed_of_sound: float = SPEED_OF_SOUND,
) -> Tensor:
    """Far-field transfer functions, relative to microphone 0.

    Args:
        mics: The array, or its positions in metres, (mics, 3).
        doa: Azimuths in degrees, (..., talkers).
        frequencies: (freq,) in Hz. It sets the type and the device.
        elevation: Degrees above the x-y plane, for all talkers or each.
        speed_of_sound: In m/s.

    Returns:
        Complex (..., talkers, mics, freq).

    Examples:
        >>> steering = tg.functional.steering_vectors(tg.MicArray.linear(2, 0.2), [45, 135], torch.arange(65) * 125.0)
        >>> steering.shape
        torch.Size([2, 2, 65])
    """
    positions = mics.positions if isinstance(mics, MicArray) else mics
    azimuth = as_real_tensor(doa, "doa").to(frequencies)
    is_level = isinstance(elevation, float) and not elevation  # then nothing is copied from the host
    height = azimuth.new_zeros(()) if is_level else as_real_tensor(elevation, "elevation").to(frequencies)
    return plane_waves(path_leads(positions, azimuth, height), frequencies, speed_of_sound)


def spherical_paths(positions: Tensor, azimuth: Tensor, elevation: Tensor, nearness: Tensor) -> tuple[Tensor, Tensor]:
    """`path_leads` for talkers 1 / `nearness` metres from the array's centre, and amplitudes whose mean power is 1."""
    ahead = path_leads(positions, azimuth, elevation)
    ahead, near = ahead - ahead.mean(-1, keepdim=True), nearness.unsqueeze(-1)
    radius2 = (positions - positions.mean(0)).square().sum(-1).to(ahead)
    distance = (1 - 2 * near * ahead + near.square() * radius2).clamp_min(0.01).sqrt()  # relative to the centre's
    leads = (2 * ahead - near * radius2) / (1 + distance)
    return leads - leads[..., :1], distance.reciprocal() * distance.pow(-2).mean(-1, keepdim=True).rsqrt()


def spherical_vectors(
    positions: Tensor, azimuth: Tensor, elevation: Tensor, nearness: Tensor, frequencies: Tensor, speed_of_sound: float
) -> Tensor:
    """The `steering_vectors` of `spherical_paths`."""
    leads, amplitudes = spherical_paths(positions, azimuth, elevation, nearness)
    return plane_waves(leads, frequencies, speed_of_sound) * amplitudes.to(frequencies).unsqueeze(-1)


def diffuse_coherence(positions: Tensor, frequencies: Tensor, speed_of_sound: float) -> Tensor:
    """Of sound that comes from everywhere: real (mics, mics, freq)."""
    delays = torch.linalg.vector_norm(positions[:, None] - positions, dim=-1, keepdim=True) * (2 / speed_of_sound)
    return torch.sinc(delays.to(frequencies) * frequencies)


def angle_between(first: Any, second: Any) -> Any:
    """first − second in degrees, from −180 to 180."""
    return (first - second + 180) % 360 - 180
