"""From what the caller knows about the talkers to what the iterations are told."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.inputs.cues import Cues
from torchgiva.inputs.measuring import Measured, measure_blindly, measure_given
from torchgiva.inputs.observation import Array, Observation
from torchgiva.settings import Settings
from torchgiva.spatial.direct import delayed, direct_delays, implied_gaps
from torchgiva.spatial.dominance import dominance
from torchgiva.spatial.locate import find_others
from torchgiva.spatial.polarity import polarity
from torchgiva.spatial.refine import refine_directions
from torchgiva.spatial.steering import path_leads, spherical_paths
from torchgiva.spatial.votes import direction_votes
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
    delays: Tensor | None = (
        None  # (batch, the first rows, mics): of the direct sound in seconds, where directions are given
    )
    measured: Measured | None = None
    gaps: Tensor | None = None  # (batch, mics, mics) in seconds, where there is `steering` and no geometry
    is_placed: Tensor | None = None  # (batch,): False where `steering` does not tell all the talkers apart


def count_rows(settings: Settings, cues: Cues, n_outputs: int, n_mics: int) -> int:
    """How many sources are modelled, which can be more than are returned."""
    if not settings.background or settings.update == "gradient":
        return max(n_mics, n_outputs)
    if n_outputs > 1:
        return n_outputs
    # One talker cannot be extracted well unless the others are modelled too.
    return min(n_mics, 1 + _MOST_OTHERS) if settings.find_others and cues.azimuth is not None else 2


def _reach(azimuth: Tensor, std: Tensor | None) -> Tensor:
    """The degrees by which each direction may be off."""
    return number(azimuth, _DEFAULT_REACH) if std is None else (3 * std).clamp(0, _LONGEST_REACH)


def refined(cues: Cues, observed: Observation, settings: Settings) -> Cues:
    """Move each azimuth by an offset that the backward pass treats as a constant. A wide array finds distances too."""
    if cues.azimuth is None or cues.elevation is None or not settings.refine:
        return cues
    array, nearness = observed.array, None
    reach = _reach(cues.azimuth, cues.std)
    if settings.method.finds_distances and array.shape.wideness and len(array.positions) > 2:
        nearest = _NEAREST * array.shape.aperture
        nearness = torch.linspace(0, 1 / nearest, _DISTANCES, dtype=reach.dtype, device=reach.device)
    offsets, nearness = refine_directions(
        observed.probe, array.positions, cues.azimuth, cues.elevation, reach, array.speed_of_sound, nearness
    )
    return replace(cues, azimuth=cues.azimuth + offsets, nearness=nearness, unrefined=cues.azimuth)


def _expected(cues: Cues, array: Array) -> tuple[Tensor, Tensor | None]:
    """By the geometry: the delays (batch, talkers, mics) in seconds, and the amplitudes where they differ."""
    assert cues.azimuth is not None and cues.elevation is not None
    if cues.nearness is not None:
        leads, amplitudes = spherical_paths(array.positions, cues.azimuth, cues.elevation, cues.nearness)
        return leads / -array.speed_of_sound, amplitudes.unsqueeze(-1)
    return path_leads(array.positions, cues.azimuth, cues.elevation) / -array.speed_of_sound, None


def _from_directions(guide: Guide, cues: Cues, observed: Observation, settings: Settings) -> Guide:
    """A measured delay is the geometry's plus a constant, so the gradient still reaches directions and positions."""
    assert cues.azimuth is not None and cues.elevation is not None
    (delays, amplitudes), method, count = _expected(cues, observed.array), settings.method, cues.n_guided
    n_others = guide.n_rows - 1 if settings.find_others and guide.n_outputs == 1 else 0
    others = found = measured = None
    if method.measures_delays and (settings.refine or n_others):
        stated = _expected(replace(cues, azimuth=cues.unrefined), observed.array)[0] if settings.refine else delays
        measured = measure_given(observed, stated, delays, _reach(cues.azimuth, cues.std), n_others)
        if settings.refine:
            delays, amplitudes = delays + (measured.delays[:, :count] - delays.detach()), None
        others, found = measured.delays[:, count:], measured.is_heard[:, count:]
    elif n_others:
        others, found = _others_by_votes(cues, observed, n_others, method.keeps_given_direction)
    steering, present = delayed(delays, observed.frequencies) * (1 if amplitudes is None else amplitudes), None
    if n_others and others is not None and found is not None:
        steering = torch.cat([steering, delayed(others, observed.frequencies) * found[:, :, None, None]], 1)
        # The first other row is a talker even without a place: it may be one that the search cannot resolve.
        present = pad(found[:, 1:], (2, 0), value=True)
    if not method.measures_delays:
        delays = path_leads(observed.array.positions, cues.azimuth, cues.elevation) / -observed.array.speed_of_sound
    return replace(guide, steering=steering, present=present, delays=delays, measured=measured)


def _others_by_votes(cues: Cues, observed: Observation, count: int, keeps_given: bool) -> tuple[Tensor, Tensor]:
    """As revisions before 4 find the other talkers: their delays, and which of them exist."""
    assert cues.azimuth is not None
    positions, speed, taken = observed.array.positions, observed.array.speed_of_sound, cues.azimuth
    if cues.unrefined is not None and keeps_given:
        taken = torch.cat([taken, cues.unrefined], 1)  # or a talker whom refinement left becomes their own rival
    votes = direction_votes(observed.waveform, observed.array.shape, observed.sample_rate, speed)
    azimuth, found = find_others(votes, positions.detach(), taken.detach(), count)
    return path_leads(positions, azimuth, torch.zeros_like(azimuth)) / -speed, found


def finds_talkers(cues: Cues, settings: Settings) -> bool:
    """Whether a call that is told nothing measures the talkers, and lets them guide it."""
    return settings.method.measures_delays and settings.refine and not cues.is_guided


def with_gaps(guide: Guide, observed: Observation) -> Guide:
    """Without a geometry, the vectors say how large the array is, and so how much diffuse sound a beam passes."""
    if guide.steering is None or observed.geometry is not None:
        return guide
    vectors = guide.steering.detach()
    delays = direct_delays(vectors, observed.sample_rate / observed.stft.n_fft, 0)
    return replace(guide, gaps=implied_gaps(delays, (vectors[..., 1] != 0).any(-1)))


def guide_for(cues: Cues, observed: Observation, settings: Settings) -> Guide:
    n_mics, method = observed.waveform.shape[1], settings.method
    n_outputs = settings.n_sources or cues.n_guided or (n_mics if cues.activity is None else cues.activity.shape[1])
    n_rows = count_rows(settings, cues, n_outputs, n_mics)
    activity = cues.activity
    if method.quiet_background and activity is not None and n_outputs == activity.shape[1] == 1 and not cues.n_guided:
        activity = torch.cat([activity, torch.zeros_like(activity)], 1)
    guide = Guide(n_rows, n_outputs, cues.steering, cues.std, activity=activity, start=cues.start)
    if cues.azimuth is not None:
        guide = _from_directions(guide, cues, observed, settings)
    elif finds_talkers(cues, settings) and cues.start is None:
        signs = polarity(observed.waveform, observed.sample_rate)
        delays, is_heard, _ = measure_blindly(observed.waveform * signs, observed.sample_rate, n_outputs)
        steering = delayed(delays, observed.frequencies) * signs[:, None]
        guide = replace(guide, steering=steering * is_heard[:, :, None, None])
        if method.doubts_delays and settings.n_sources:
            guide = replace(guide, is_placed=is_heard.all(1))
    if guide.steering is None or not method.corrects_steering:
        return with_gaps(guide, observed)
    guide = with_gaps(replace(guide, steering=(steering := guide.steering.to(observed.spec.dtype))), observed)
    gaps = observed.array.gaps if guide.gaps is None else guide.gaps
    return replace(guide, dominance=dominance(observed.probe, steering, gaps))
