"""Whitening of each bin, and the noise floors that keep every later matrix positive definite."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgiva.matrices import lanes
from torchgiva.matrices.algebra import Algebra
from torchgiva.tensors.constants import number

ROUNDING_FLOOR = 1e-5  # the sensor floor that covers the rounding of a covariance in single precision


@dataclass(frozen=True)
class Floors:
    """Noise that the model assumes in every frame. Both are relative to the data; None is the least the type allows.

    sensor: white noise at each microphone, as a share of the bin's power. It tames dead and duplicated channels.
    diffuse: noise with the recording's own covariance, as a share of it. It bounds the weight of a silent frame.
    short_clip: more white noise for a clip of T frames and M channels, short_clip · (M / T)². Without it, the filters
        fit the noise of the few frames that there are.
    steady_leaks: whether a talker's variance outside their activity is such noise too, instead of following the output.
    """

    sensor: float | None = None
    diffuse: float | None = None
    short_clip: float = 0.0
    steady_leaks: bool = False


@dataclass(frozen=True)
class Whitening:
    """z = L⁻¹ x has unit covariance, sensor noise included.

    Matrices are (batch, M, M, bins). All but `noise` have the covariance's precision, which on a CPU is double.
    """

    covariance: Tensor  # without the floors
    factor: Tensor  # L
    inverse: Tensor  # L⁻¹
    level: Tensor  # mean power per microphone, (batch, 1, 1, bins)
    noise: Tensor  # covariance of both floors, after whitening
    diffuse: float


def whiten(
    covariance: Tensor, n_frames: Tensor | int, floors: Floors, dtype: torch.dtype, algebra: Algebra
) -> Whitening:
    """Factor a covariance (batch, M, M, bins) of `n_frames` (batch, 1, 1, 1).

    The iterations will run in the complex `dtype`.
    """
    single = dtype == torch.complex64
    least_sensor = 1e-8 if single else 1e-13
    sensor: float | Tensor = max(
        floors.sensor or 0, ROUNDING_FLOOR if covariance.dtype == torch.complex64 else least_sensor
    )
    if floors.short_clip:
        sensor = sensor + floors.short_clip * covariance.shape[-2] ** 2 / n_frames**2
    sensor = sensor if isinstance(sensor, Tensor) else number(covariance, sensor)
    diffuse = max(floors.diffuse or 0, 1e-6 if single else 1e-13)

    power = lanes.mean_diagonal(covariance)
    overall = power.mean(-1, keepdim=True)
    # Empty bins hold only the rounding error of the full ones, which must not be amplified.
    is_silent = overall == 0
    level = torch.add(power + is_silent, overall, alpha=least_sensor)
    sensor_power = torch.add(is_silent, overall, alpha=least_sensor * 1e-3).addcmul(sensor, power)
    factor, inverse = algebra.factor(covariance, sensor_power)
    scaled = (inverse * sensor_power.sqrt()).to(dtype)
    noise = algebra.matmul(scaled, lanes.adjoint(scaled)).add(lanes.eye(covariance.shape[-2], scaled), alpha=diffuse)
    return Whitening(covariance, factor, inverse, level, noise.contiguous(), diffuse)
