"""Turning a caller's waveform and directions into one checked, flat batch."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgiva.errors import Doubt, InputError, warn
from torchgiva.signal.level import clear_padding
from torchgiva.spatial.array import MAX_MICS, as_real_tensor
from torchgiva.spatial.shape import Shape
from torchgiva.spatial.steering import path_leads
from torchgiva.tensors.precision import no_grad
from torchgiva.tensors.shapes import flatten_batch, has_data

_INDISTINCT_PATHS = 0.01  # of the array's size
_LEAST_FILLED = 0.02
_MOST_AZIMUTH = 400.0  # degrees: a little over a turn is a direction plus an error
_LOUDEST_LIVE = 1e12  # a stream cannot be scaled beforehand, and its powers must fit single precision


@dataclass(frozen=True)
class Batch:
    waveform: Tensor  # (batch, mics, samples), float32 or float64, zero on padding
    lengths: Tensor | None  # (batch,)
    shape: torch.Size  # the caller's leading axes
    host_lengths: list[int] | None = None  # the same lengths, where they can be known without waiting for a GPU

    def select(self, items: slice) -> "Batch":
        lengths, on_host = (None if values is None else values[items] for values in (self.lengths, self.host_lengths))
        return Batch(self.waveform[items], lengths, self.shape, on_host)  # type: ignore[arg-type]


def as_float(waveform: Any) -> Tensor:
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


def _check_lengths(lengths: Tensor, n_samples: int) -> None:
    counts = lengths.cpu()
    if n_samples > 1 and counts.is_floating_point() and 0 < counts.max() <= 1:
        raise InputError(
            "lengths look relative, as SpeechBrain's are: give whole numbers of samples, (lengths * samples).round()"
        )
    if ((counts < 0) | (counts > n_samples) | (counts % 1 != 0)).any():
        raise InputError(f"lengths must be whole numbers of samples from 0 to {n_samples}, the waveform's length")
    if 0 < counts.max() < n_samples * _LEAST_FILLED:
        warn("lengths", f"the longest item fills {counts.max():g} of {n_samples} samples: give lengths in samples")


def _own_channels(shape: torch.Size) -> int:
    """For a separator without a geometry."""
    if len(shape) < 2 or shape[-2] == 1:
        raise InputError(f"the waveform {tuple(shape)} is mono: pass one channel for each microphone")
    if shape[-2] > MAX_MICS:
        remedy = "transpose it to (channels, samples)" if shape[-1] <= MAX_MICS else "pick some of them"
        raise InputError(f"the waveform {tuple(shape)} has more channels than the limit of {MAX_MICS}: {remedy}")
    return shape[-2]


def as_batch(waveform: Any, lengths: Any, n_mics: int | None, check_values: bool = True) -> Batch:
    """An `n_mics` of None accepts any array."""
    signal, host_lengths = as_float(waveform), None
    n_mics = n_mics or _own_channels(signal.shape)
    _check_layout(signal.shape, n_mics)
    shape, n_samples = signal.shape[:-2], signal.shape[-1]
    if lengths is not None:
        lengths = torch.as_tensor(lengths)
        lengths = flatten_batch(lengths if shape else lengths.squeeze(), shape, 0, "lengths")
        if check_values and has_data(lengths):
            _check_lengths(lengths, n_samples)
        host_lengths = lengths.long().tolist() if lengths.is_cpu and has_data(lengths) else None
        lengths = lengths.to(signal.device, torch.int64)
    signal = clear_padding(signal.reshape(-1, n_mics, n_samples), lengths)
    if check_values:
        require_finite(signal, shape, "the waveform")
    return Batch(signal, lengths, shape, host_lengths)


def as_recording(waveform: Any, n_mics: int | None) -> Tensor:
    """One recording, (mics, samples). None accepts any array."""
    signal = as_float(waveform).detach()
    if signal.ndim > 2 or (signal.ndim == 2 and len(signal) > signal.shape[1]):
        raise InputError(f"the waveform has shape {tuple(signal.shape)}: pass one recording, (mics, samples)")
    if n_mics is None and (signal.ndim < 2 or len(signal) == 1):
        raise InputError(f"the waveform {tuple(signal.shape)} is mono: pass one channel for each microphone")
    return as_batch(signal, None, n_mics or len(signal)).waveform[0]


def as_chunk(chunk: Any, n_mics: int) -> Batch:
    """A piece of a stream, which may be empty."""
    signal = as_float(chunk).detach()
    if signal.ndim < 2 or signal.shape[-2] != n_mics or not signal.shape[:-2].numel():
        _check_layout(signal.shape, n_mics)
    shape = signal.shape[:-2]
    signal = signal.reshape(shape.numel(), n_mics, signal.shape[-1])
    if signal.numel() and has_data(signal) and not torch.linalg.vector_norm(signal, math.inf).item() < _LOUDEST_LIVE:
        require_finite(signal, shape, "the chunk")
        raise InputError(f"the chunk holds a sample beyond {_LOUDEST_LIVE:g}: repair it, or pass zeros in its place")
    return Batch(signal, None, shape)


def as_angles(values: Any, name: str, batch: Batch, check_values: bool, count: int | None = None) -> Tensor:
    """Degrees as (batch, talkers), left on their device, so that checking a list makes no GPU wait.

    With `count`, a single value serves every talker.
    """
    angles = torch.atleast_1d(as_real_tensor(values, name))
    if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor) and angles.ndim == 2:
        _check_not_collated(angles.shape, batch.shape, name)
    if not angles.shape[-1] or (count is not None and angles.shape[-1] not in (1, count)):
        raise InputError(f"{name} has {angles.shape[-1]} values: give one for each talker in doa")
    angles = flatten_batch(angles, batch.shape, 1, name).to(torch.float64 if angles.is_cpu else batch.waveform.dtype)
    if check_values:
        require_finite(angles, batch.shape, name)
    return angles.expand(-1, count or -1)


def _check_not_collated(shape: torch.Size, batch_shape: torch.Size, name: str) -> None:
    """A DataLoader turns each item's list into one tensor per talker."""
    if batch_shape[-1:] != shape[1:] or shape == (1, 1):
        return
    remedy = f"have the dataset return torch.tensor({name}), or pass torch.stack({name}, 1)"
    if shape[0] != shape[1]:
        raise InputError(f"{name} is a list of one tensor per talker, as a DataLoader collates lists: {remedy}")
    warn(
        "collated",
        f"{name} is a list of tensors, read as one per item. A DataLoader makes one per talker: if it did, {remedy}",
    )


@no_grad()
def warn_about_directions(shape: Shape, azimuth: Tensor, elevation: Tensor) -> None:
    """Only warnings: a randomly drawn scene must not end a training run."""
    if not has_data(azimuth) or not has_data(elevation):
        return
    azimuth, elevation = azimuth.cpu().double(), elevation.cpu().double()
    steps = azimuth * (10 if azimuth.shape[1] == 1 else 1)  # one talker at 2.5° is ordinary, two within 6° are not
    is_small = (azimuth.abs() <= 2 * math.pi).all(1)
    doubts = {
        Doubt.of("radians", "every direction is within ±2π, which looks like radians: give degrees"): (
            is_small & ((steps - steps.round()).abs() > 1e-4).any(1) & (is_small.all() or azimuth.shape[1] > 1)
        ),
        Doubt.of("azimuth", "an azimuth is beyond ±360°: give degrees, counter-clockwise from +x"): (
            azimuth.abs() > _MOST_AZIMUTH
        ).any(1),
        Doubt.of("elevation", "an elevation is beyond ±90°: give degrees up from the x-y plane, not down from +z"): (
            elevation.abs() > 90
        ).any(1),
    }
    leads = path_leads(torch.tensor(shape.points, device="cpu"), azimuth, elevation)
    gaps = (leads.unsqueeze(1) - leads.unsqueeze(2)).abs().amax(-1)
    same = (gaps < _INDISTINCT_PATHS * shape.aperture).triu(1)
    for first, second in same.any(0).nonzero().tolist():
        cause = f"the array cannot tell directions {first} and {second} apart (a line hears θ and −θ alike)"
        doubts[Doubt.of("indistinct", f"{cause}, so the order of those outputs is arbitrary")] = same[:, first, second]
    for doubt, items in doubts.items():
        for item in [None] if items.all() else items.nonzero()[:, 0].tolist():
            doubt.warn(item, len(items))
