"""Turning a caller's waveform and directions into one checked, flat batch."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgiva.errors import InputError, warn
from torchgiva.signal.level import clear_padding
from torchgiva.spatial.array import as_real_tensor
from torchgiva.spatial.steering import path_leads
from torchgiva.tensors.precision import wide_dtype
from torchgiva.tensors.shapes import flatten_batch, has_data

_INDISTINCT_PATHS = 0.01  # of the array's size


@dataclass(frozen=True)
class Batch:
    waveform: Tensor  # (batch, mics, samples), float32 or float64, zero on padding
    lengths: Tensor | None  # (batch,)
    shape: torch.Size  # the caller's leading axes


def _as_float(waveform: Any) -> Tensor:
    if isinstance(waveform, np.ndarray):
        waveform = torch.from_numpy(np.array(waveform, order="C"))
    if not isinstance(waveform, Tensor) or waveform.is_complex() or waveform.dtype == torch.bool:
        raise InputError("the waveform must be a real tensor (..., mics, samples); spectrograms go to `functional.iva`")
    if waveform.is_floating_point():
        return waveform if waveform.dtype == torch.float64 else waveform.float()
    half_range = 2.0 ** (torch.iinfo(waveform.dtype).bits - 1)
    return waveform.float() / half_range - (0 if waveform.dtype.is_signed else 1)


def _check_layout(shape: torch.Size, n_mics: int) -> None:
    if len(shape) >= 2 and shape[-2] == n_mics:
        if not shape.numel():
            raise InputError(f"the waveform of shape {tuple(shape)} is empty: pass at least one sample of one item")
    elif len(shape) >= 2 and shape[-1] == n_mics:
        raise InputError(
            f"the waveform {tuple(shape)} looks like (samples, channels): transpose it to (channels, samples)"
        )
    elif len(shape) < 2 or 1 in shape[-2:]:
        raise InputError(f"the waveform {tuple(shape)} is mono: pass one channel for each of the {n_mics} microphones")
    else:
        raise InputError(
            f"the waveform has {shape[-2]} channels but the array has {n_mics} microphones: "
            "pick the microphones' channels, or correct the array"
        )


def require_finite(values: Tensor, batch_shape: torch.Size, name: str) -> None:
    """Refuse NaN and infinity in (batch, ...), naming the first item that has any."""
    if not has_data(values) or not values.numel():
        return
    flat = (torch.view_as_real(values.resolve_conj()) if values.is_complex() else values).detach().flatten(1)
    bad = ~(flat.amax(1).isfinite() & flat.amin(1).isfinite())
    if bad.any():
        index = [int(i) for i in np.unravel_index(int(bad.nonzero()[0]), tuple(batch_shape) or (1,))]
        item = f" in item {index[0] if len(index) == 1 else tuple(index)}" if batch_shape else ""
        raise InputError(f"{name} holds NaN or infinity{item}: repair or drop it")


def as_batch(waveform: Any, lengths: Any, n_mics: int, check_values: bool = True) -> Batch:
    signal = _as_float(waveform)
    _check_layout(signal.shape, n_mics)
    shape, n_samples = signal.shape[:-2], signal.shape[-1]
    if lengths is not None:
        lengths = torch.as_tensor(lengths)
        lengths = flatten_batch(lengths if shape else lengths.squeeze(), shape, 0, "lengths")
        if check_values and has_data(lengths) and ((lengths < 0) | (lengths > n_samples) | (lengths % 1 != 0)).any():
            raise InputError(f"lengths must be whole numbers of samples from 0 to {n_samples}, the waveform's length")
        lengths = lengths.to(signal.device, torch.int64)
    signal = clear_padding(signal.reshape(-1, n_mics, n_samples), lengths)
    if check_values:
        require_finite(signal, shape, "the waveform")
    return Batch(signal, lengths, shape)


def as_angles(values: Any, name: str, batch: Batch, check_values: bool, count: int | None = None) -> Tensor:
    """Degrees as (batch, talkers) on the waveform's device. With `count`, a single value serves every talker."""
    angles = torch.atleast_1d(as_real_tensor(values, name))
    if not angles.shape[-1] or (count is not None and angles.shape[-1] not in (1, count)):
        raise InputError(f"{name} has {angles.shape[-1]} values: give one for each talker in doa")
    device = batch.waveform.device
    angles = flatten_batch(angles, batch.shape, 1, name).to(device, wide_dtype(device))
    if check_values:
        require_finite(angles, batch.shape, name)
    return angles.expand(-1, count or -1)


@torch.no_grad()
def warn_about_directions(positions: Tensor, azimuth: Tensor, elevation: Tensor) -> None:
    """Only warnings: a randomly drawn scene must not end a training run."""
    if not has_data(azimuth) or not has_data(positions):
        return
    steps = azimuth * (10 if azimuth.shape[1] == 1 else 1)  # one talker at 2.5° is ordinary, two within 6° are not
    if (azimuth.abs() <= 2 * math.pi).all() and ((steps - steps.round()).abs() > 1e-4).any():
        warn("every direction is within ±2π, which looks like radians: give degrees")
    leads = path_leads(positions, azimuth, elevation)
    gaps = (leads.unsqueeze(1) - leads.unsqueeze(2)).abs().amax(-1)
    size = (positions - positions[0]).norm(dim=-1).max().to(gaps)
    same = (gaps < _INDISTINCT_PATHS * size).triu(1).nonzero()
    if len(same):
        _, first, second = same[0].tolist()
        warn(
            f"the array cannot tell directions {first} and {second} apart (a line hears θ and −θ alike), "
            "so the order of those outputs is arbitrary"
        )
