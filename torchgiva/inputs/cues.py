"""What a caller knows about the talkers, checked and laid out per item."""

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torchgiva.errors import InputError, require_number
from torchgiva.inputs.waveform import Batch, as_angles, require_finite, warn_about_directions
from torchgiva.matrices import lanes
from torchgiva.signal.stft import Stft
from torchgiva.spatial.shape import Shape
from torchgiva.tensors.constants import number
from torchgiva.tensors.precision import geometry_dtype, widen
from torchgiva.tensors.shapes import flatten_batch, has_data, prefix_mask


@dataclass(frozen=True)
class Cues:
    """What the caller knows, with one batch axis first."""

    azimuth: Tensor | None = None  # (batch, talkers), degrees
    elevation: Tensor | None = None
    std: Tensor | None = None
    nearness: Tensor | None = None  # 1 / distance in metres, once refinement has found it
    steering: Tensor | None = None  # (batch, talkers, mics, bins)
    activity: Tensor | None = None  # (batch, talkers, frames) or (batch, talkers, bins, frames)
    start: Tensor | None = None  # (batch, bins, sources, mics)
    unrefined: Tensor | None = None  # the azimuths as they were given, once refinement has moved them
    ref_mics: Tensor | None = None  # (batch, outputs)

    @property
    def n_guided(self) -> int:
        return next((cue.shape[1] for cue in (self.azimuth, self.steering) if cue is not None), 0)

    @property
    def is_guided(self) -> bool:
        return self.n_guided > 0 or self.activity is not None

    def select(self, items: slice) -> "Cues":
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        return Cues(**{name: None if cue is None else cue[items] for name, cue in given.items()})


def direction_cues(batch: Batch, shape: Shape | None, doa: Any, elevation: Any, std: Any, check_values: bool) -> Cues:
    if doa is None:
        if elevation is not None or std is not None:
            raise InputError("elevation and doa_std describe the directions in doa: pass doa too")
        return Cues()
    if shape is None:
        raise InputError(
            "directions need the array's geometry, and this separator has none: "
            "build it with a MicArray, or guide it by activity or steering"
        )
    azimuth = as_angles(doa, "doa", batch, check_values)
    count = azimuth.shape[1]
    height = (
        number(azimuth, 0).expand_as(azimuth)
        if elevation is None
        else as_angles(elevation, "elevation", batch, check_values, count)
    )
    spread = None if std is None else as_angles(std, "doa_std", batch, check_values, count)
    if check_values:
        warn_about_directions(shape, azimuth, height)
        if spread is not None and has_data(spread) and (spread < 0).any():
            raise InputError("doa_std is negative: give a standard deviation in degrees, or 0 for an exact direction")
    place = batch.waveform.device, geometry_dtype(batch.waveform)
    return Cues(*(None if cue is None else cue.to(*place) for cue in (azimuth, height, spread)))


def steering_cue(batch: Batch, steering: Any, stft: Stft, check_values: bool) -> Tensor:
    """A caller's vectors, at the length of free-field ones, so that the prior's strength means the same."""
    vectors, n_mics = torch.as_tensor(steering), batch.waveform.shape[1]
    if vectors.ndim < 3 or vectors.shape[-2:] != (n_mics, stft.n_bins) or not vectors.shape[-3]:
        raise InputError(
            f"steering has shape {tuple(vectors.shape)}: give (..., talkers, mics, freq), "
            f"with {n_mics} microphones and {stft.n_bins} bins"
        )
    vectors = widen(flatten_batch(vectors, batch.shape, 3, "steering").to(batch.waveform.device)) + 0j
    if check_values:
        require_finite(vectors, batch.shape, "steering")
    return lanes.normalize(vectors) * n_mics**0.5


def activity_cue(batch: Batch, activity: Any, stft: Stft, check_values: bool) -> Tensor:
    """Activity on the STFT's frames. Any other number of steps is taken to span the (padded) waveform evenly."""
    values = torch.as_tensor(activity).to(batch.waveform)
    item_dims = 3 if values.ndim == len(batch.shape) + 3 else 2
    values = flatten_batch(values, batch.shape, item_dims, "activity")
    n_samples, n_steps = batch.waveform.shape[-1], values.shape[-1]
    n_frames = stft.n_frames(n_samples)
    frame = torch.arange(n_frames, device=values.device).expand(len(values), -1)
    lengths = torch.full_like(frame[:, 0], n_samples) if batch.lengths is None else batch.lengths
    if n_samples // stft.hop < n_steps <= n_frames:
        index = frame.clamp_max(n_steps - 1)
    else:
        index = (frame * stft.hop).minimum((lengths[:, None] - 1).clamp_min(0)) * n_steps // n_samples
    shape = (len(values), *[1] * (item_dims - 1), n_frames)
    values = values.gather(-1, index.view(shape).expand(*values.shape[:-1], -1))
    values = torch.where(prefix_mask(stft.n_frames(lengths), n_frames).view(shape), values, 1)
    if check_values:
        require_finite(values, batch.shape, "activity")
    return values


def collect_cues(batch: Batch, shape: Shape | None, stft: Stft, check_values: bool, given: dict[str, Any]) -> Cues:
    """From the keywords of `GuidedIVA.separate`."""
    cues = direction_cues(batch, shape, given["doa"], given["elevation"], given["doa_std"], check_values)
    if given["steering"] is not None:
        if cues.azimuth is not None:
            raise InputError("both doa and steering are given: pass only one")
        cues = replace(cues, steering=steering_cue(batch, given["steering"], stft, check_values))
    if given["activity"] is not None:
        cues = replace(cues, activity=activity_cue(batch, given["activity"], stft, check_values))
    if given["start"] is not None:
        start = flatten_batch(given["start"].to(batch.waveform.device), batch.shape, 3, "start")
        if check_values:
            require_finite(start, batch.shape, "start")
        cues = replace(cues, start=start)
    if given["ref_mics"] is not None:
        last = batch.waveform.shape[1] - 1
        mics = [require_number("each of ref_mics", mic, 0, last, whole=True) for mic in given["ref_mics"]]
        cues = replace(
            cues, ref_mics=torch.tensor([mics], device=batch.waveform.device).expand(len(batch.waveform), -1)
        )
    return cues


def require_separable(cues: Cues, n_mics: int, n_sources: int | None, has_postfilter: bool) -> None:
    count = cues.n_guided
    if (n_sources or count) < count:
        raise InputError(f"{count} directions but n_sources={n_sources}: raise n_sources")
    if count > n_mics and not has_postfilter:
        raise InputError(
            f"more directions ({count}) than microphones ({n_mics}): give at most {n_mics}, or turn the post-filter on"
        )
    if count > n_mics and cues.activity is not None and cues.activity.shape[1] != count:
        raise InputError(f"activity has {cues.activity.shape[1]} talkers: give it all {count} of the directions")
