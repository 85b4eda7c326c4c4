"""The talkers' delays, measured from the sound. Given directions only say which of them is which."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.inputs.observation import Array, Observation
from torchgiva.spatial.delays import Phases, fit_chosen, leads, measure_talkers, most_explaining
from torchgiva.tensors.constants import counting, identity
from torchgiva.tensors.precision import no_grad
from torchgiva.tensors.shapes import pick

_PROPOSALS = 48
# `scripts/evaluate.py geometry` and `field --group absent --group uneven` show both sides of the next three.
_SIZES, _LINE_SIZES = (0.5, 2.0), (0.8, 1.25)  # of the stated array. A line cannot tell its size from the angles.
_SLACK = 0.015  # metres by which a path may be off besides
_LEAST_GAIN = 0.02  # of the strongest talker's: less is an echo, or nobody
_RIVAL_GAIN = 0.1  # of the stronger one's, from which a second source near a direction is no echo of it
_CLEAR = 0.2  # the mean score of a talker's frames, from which their delays are more than chance


class Measured(NamedTuple):
    delays: Tensor  # (batch, talkers, mics) in seconds: first the given talkers, then any others
    is_heard: Tensor  # (batch, talkers). A given talker who is not keeps the geometry's delays.
    is_clear: Tensor


def _spread(delays: Tensor) -> Tensor:
    return delays.amax(-1) - delays.amin(-1)


def _judged(phases: Phases, delays: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
    """Which of the measured talkers fit well where they lead, and which of those often lead."""
    scores = phases.scores(delays) * (gains > 0)[..., None]
    frames = leads(scores).square()
    led = frames.sum(-1)
    fits = (frames * scores).sum(-1) > _CLEAR * led
    return fits, fits & (led > 10 * _LEAST_GAIN * led.amax(1, keepdim=True))


def _as_stated(delays: Tensor, stated: Tensor, reach: Tensor, array: Array) -> Tensor:
    """Which of `delays` (batch, sets, mics) may be which of the `stated` talkers: boolean (batch, talkers, sets)."""
    delays, stated = (values - values.mean(-1, keepdim=True) for values in (delays[:, None], stated[:, :, None]))
    sizes = (delays * stated).sum(-1, keepdim=True) / (stated.square().sum(-1, keepdim=True) + 1e-20)
    misses = _spread(delays - stated * sizes.clamp(*(_LINE_SIZES if array.shape.is_line else _SIZES)))
    slack = (reach.deg2rad().sin().unsqueeze(-1) * array.shape.aperture + _SLACK) / array.speed_of_sound
    # The size must not decide between two talkers, so whose it is goes by the plain distance too.
    nearest = (misses + 0.2 * _spread(delays - stated)).argmin(1, keepdim=True)
    return (misses < slack) & (nearest == counting(misses, 0, misses.shape[1])[:, None])


@no_grad()
def measure_blindly(waveform: Tensor, sample_rate: int, count: int) -> Measured:
    """The `count` talkers of (batch, mics, samples) who explain most, the strongest first."""
    phases = Phases.of(waveform, sample_rate)
    delays, gains = measure_talkers(phases, phases.proposals(_PROPOSALS), count)
    return Measured(delays, gains > _LEAST_GAIN, _judged(phases, delays, gains)[1])


@no_grad()
def measure_given(observed: Observation, stated: Tensor, refined: Tensor, reach: Tensor, n_others: int) -> Measured:
    """The talkers at the `stated` delays (batch, talkers, mics), and the `n_others` who explain most of the rest.

    A direction may be off by `reach` degrees. Its `refined` delays serve if the sound proposes no better ones.
    """
    phases, array, count = (
        Phases.of(observed.waveform, observed.sample_rate, is_quick=True),
        observed.array,
        stated.shape[1],
    )
    stated, refined, reach = (values.detach().to(phases.weights) for values in (stated, refined, reach))
    proposals = phases.proposals(_PROPOSALS)
    is_stated = _as_stated(proposals, stated, reach, array)
    allowed = torch.cat([identity(stated, count).expand(len(stated), -1, -1), is_stated.to(stated)], 2)
    is_other = pad(~is_stated.any(1, keepdim=True), (count, 0)).to(stated).expand(-1, n_others, -1)
    offers = torch.cat([refined, proposals], 1)
    # A fan or a stranger may be within a direction's reach too. So each gets two sources, and takes the nearer.
    scores = phases.scores(offers)
    rows, gains = most_explaining(scores, 2 * count + n_others, allowed=torch.cat([allowed, allowed, is_other], 1))
    first, second = (_spread(pick(offers, chosen) - stated) for chosen in rows[:, : 2 * count].chunk(2, 1))
    takes_second = (second < first) & (gains[:, count : 2 * count] > _RIVAL_GAIN * gains[:, :count])
    kept = pad(~takes_second, (0, n_others))
    rows, gains = (values[:, : count + n_others].where(kept, values[:, count:]) for values in (rows, gains))
    delays, gains = fit_chosen(phases, pick(offers, rows), pick(scores, rows), gains)
    fits, is_clear = _judged(phases, delays, gains)
    # Babble always proposes somebody, so a talker whom nobody named has to fit well too.
    is_heard = (gains > _LEAST_GAIN) & pad(fits[:, count:], (count, 0), value=True)
    given = torch.where(is_heard[:, :count, None], delays[:, :count], refined)
    return Measured(torch.cat([given, delays[:, count:]], 1), is_heard, is_heard & is_clear)
