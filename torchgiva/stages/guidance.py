"""From what the caller knows about the talkers to what the iterations are told."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.settings import Settings
from torchgiva.spatial.dominance import dominance
from torchgiva.spatial.locate import find_others
from torchgiva.spatial.refine import refine_directions
from torchgiva.spatial.steering import path_leads, spherical_vectors, steering_vectors
from torchgiva.spatial.votes import direction_votes
from torchgiva.stages.cues import Cues
from torchgiva.stages.heard import Heard
from torchgiva.tensors.constants import number

_DEFAULT_REACH = 15.0  # degrees
_LONGEST_REACH = 45.0
_MOST_OTHERS = 3
_NEAREST, _DISTANCES = 0.7, 8  # in apertures, and how many are tried between there and infinity


@dataclass(frozen=True)
class Guide:
    n_rows: int  # modelled sources
    n_outputs: int  # the first rows, which are returned
    steering: Tensor | None = None  # (batch, the first rows, mics, bins)
    std: Tensor | None = None  # (batch, the first rows), degrees
    dominance: Tensor | None = None  # (batch, the rows that are steered), from 0 to 1
    present: Tensor | None = None  # (batch, rows): False for a row that models background
    activity: Tensor | None = None
    start: Tensor | None = None
    delays: Tensor | None = None  # (batch, the first rows, mics): of the direct sound in seconds, from the geometry


def count_rows(settings: Settings, cues: Cues, n_outputs: int, n_mics: int) -> int:
    """How many sources are modelled, which can be more than are returned."""
    if not settings.background or settings.update == "gradient":
        return max(n_mics, n_outputs)
    if n_outputs > 1:
        return n_outputs
    # One talker cannot be extracted well unless the others are modelled too.
    return min(n_mics, 1 + _MOST_OTHERS) if settings.find_others and cues.azimuth is not None else 2


def refined(cues: Cues, heard: Heard, settings: Settings) -> Cues:
    """Move each azimuth by an offset that the backward pass treats as a constant. A wide array finds distances too."""
    if cues.azimuth is None or cues.elevation is None or not settings.refine:
        return cues
    array, nearness = heard.array, None
    reach = number(cues.azimuth, _DEFAULT_REACH) if cues.std is None else (3 * cues.std).clamp(0, _LONGEST_REACH)
    if settings.method.finds_distances and array.shape.wideness and len(array.positions) > 2:
        nearest = _NEAREST * array.shape.aperture
        nearness = torch.linspace(0, 1 / nearest, _DISTANCES, dtype=reach.dtype, device=reach.device)
    offsets, nearness = refine_directions(
        heard.probe, array.positions, cues.azimuth, cues.elevation, reach, array.speed_of_sound, nearness
    )
    return replace(cues, azimuth=cues.azimuth + offsets, nearness=nearness, unrefined=cues.azimuth)


def _steering(cues: Cues, heard: Heard) -> Tensor | None:
    if cues.azimuth is None or cues.elevation is None:
        return cues.steering
    positions, speed = heard.array.positions, heard.array.speed_of_sound
    if cues.nearness is not None:
        return spherical_vectors(positions, cues.azimuth, cues.elevation, cues.nearness, heard.frequencies, speed)
    return steering_vectors(positions, cues.azimuth, heard.frequencies, elevation=cues.elevation, speed_of_sound=speed)


def _with_others(steering: Tensor, azimuth: Tensor, heard: Heard, n_others: int) -> tuple[Tensor, Tensor]:
    """Add the vectors of `n_others` talkers, away from `azimuth`. Also returns which rows are talkers."""
    positions, speed = heard.array.positions, heard.array.speed_of_sound
    votes = direction_votes(heard.waveform, heard.array.shape, heard.sample_rate, speed)
    others, found = find_others(votes, positions.detach(), azimuth.detach(), n_others)
    vectors = steering_vectors(positions, others, heard.frequencies, speed_of_sound=speed) * found[:, :, None, None]
    # The first other row is a talker even without a direction: it may be one that the search cannot resolve.
    return torch.cat([steering, vectors], 1), pad(found[:, 1:], (2, 0), value=True)


def guide_for(cues: Cues, heard: Heard, settings: Settings) -> Guide:
    array, n_mics = heard.array, len(heard.array.positions)
    n_outputs = settings.n_sources or cues.n_guided or (n_mics if cues.activity is None else cues.activity.shape[1])
    n_rows = count_rows(settings, cues, n_outputs, n_mics)
    steering, present, share = _steering(cues, heard), None, None
    if steering is not None and cues.azimuth is not None and settings.find_others and n_outputs == 1:
        taken = cues.azimuth
        if cues.unrefined is not None and settings.method.keeps_given_direction:
            taken = torch.cat([taken, cues.unrefined], 1)  # or a talker whom refinement left becomes their own rival
        steering, present = _with_others(steering, taken, heard, n_rows - 1)
    if steering is not None and settings.method.corrects_steering:
        steering = steering.to(heard.spec.dtype)
        share = dominance(heard.probe, steering, array.positions, array.speed_of_sound)
    delays = None
    if (settings.beam or array.shape.wideness) and cues.azimuth is not None and cues.elevation is not None:
        delays = path_leads(array.positions, cues.azimuth, cues.elevation) / -array.speed_of_sound
    return Guide(n_rows, n_outputs, steering, cues.std, share, present, cues.activity, cues.start, delays)
