"""Whitening of each bin, and the noise floors that keep every later matrix positive definite."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgiva.tensors import lanes


@dataclass(frozen=True)
class Floors:
    """Noise that the model assumes in every frame. Both are relative to the data; None is the least the type allows.

    sensor: white noise at each microphone, as a share of the bin's power. It tames dead and duplicated channels.
    diffuse: noise with the recording's own covariance, as a share of it. It bounds the weight of a silent frame.
    """

    sensor: float | None = None
    diffuse: float | None = None


@dataclass(frozen=True)
class Whitening:
    """z = L⁻¹ x has unit covariance, sensor noise included. Matrices are (batch, M, M, bins)."""

    factor: Tensor  # L, in double precision
    inverse: Tensor  # L⁻¹, in double precision
    level: Tensor  # mean power per microphone, (batch, 1, 1, bins), in double precision
    white: Tensor  # level · L⁻¹ L⁻ᴴ: white noise of the bin's power, after whitening
    noise: Tensor  # covariance of both floors, after whitening
    diffuse: float


def whiten(covariance: Tensor, floors: Floors, dtype: torch.dtype) -> Whitening:
    """Factor a double-precision covariance (batch, M, M, bins), for iterations that run in the complex `dtype`."""
    single = dtype == torch.complex64
    least_sensor = 1e-5 if covariance.dtype == torch.complex64 else 1e-8 if single else 1e-13
    sensor = max(floors.sensor or 0, least_sensor)
    diffuse = max(floors.diffuse or 0, 1e-6 if single else 1e-13)

    power = lanes.mean_diagonal(covariance)
    overall = power.mean(-1, keepdim=True)
    # Empty bins hold only the rounding error of the full ones, which must not be amplified.
    level = power + torch.where(overall > 0, overall * least_sensor, 1)
    identity = lanes.eye(covariance.shape[-2], covariance)
    sensor_power = sensor * power + (level - power) * torch.where(overall > 0, 1e-3, 1)
    factor, inverse = lanes.cholesky_with_inverse(covariance + sensor_power * identity)
    scaled = (inverse * level.sqrt()).to(dtype)
    white = lanes.matmul(scaled, lanes.adjoint(scaled))
    noise = white * (sensor_power / level).to(dtype) + diffuse * identity.to(dtype)
    return Whitening(factor, inverse, level, white, noise.contiguous(), diffuse)
