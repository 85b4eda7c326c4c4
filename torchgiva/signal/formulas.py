"""The post-filter's arithmetic on each cell, written once. PyTorch runs it as it stands, and a back end as one kernel.

A formula takes and gives real values. It may use + − * /, with any plain number on the right, and the methods `clamp`,
`log`, `minimum`, `rsqrt`, `sigmoid` and `sqrt`.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Value = Any  # a tensor, or what stands for one in a kernel
Formula = Callable[..., list[Value]]

_ALONE = 0.05  # of a talker's power in a frame: with less beside them, the microphone's phase is the better one
_KEPT = 0.4  # of the post-filter's output, in a refit


def _usual(total: Value, count: Value) -> Value:
    return total / count + 1e-4


def cell_features(
    mic: Value,
    total: Value,
    count: Value,
    array: Value,
    beam: Value,
    rival: Value,
    diffuse: Value,
    own: Value,
    others: Value,
    rest: Value,
    own_others: Value,
    own_rest: Value,
    others_rest: Value,
) -> list[Value]:
    """The network's inputs per cell, at about unit size, and then two terms that `band_features` needs the sums of.

    The values are those of `parts.Sums`. `total` is the microphone's over the `count` frames, `rival` is the best other
    beam, and `diffuse` is the beam's share of diffuse noise.
    """
    usual = _usual(total, count)
    floor = usual * 1e-6 + mic * 1e-4
    mic, array, powers = mic + floor, array + floor, [power + floor for power in (own, others, rest)]
    sizes, passed, lead = [power.rsqrt() for power in powers], beam / array, (beam - rival) / array
    return [
        *((power / mic).log() * 0.3 for power in powers),
        (mic / usual).log() * 0.3,
        (array / mic).log(),
        own_others * sizes[0] * sizes[1],
        own_rest * sizes[0] * sizes[2],
        others_rest * sizes[1] * sizes[2],
        ((own + own_others + own_rest) / mic).clamp(-1, 2),
        (passed - diffuse) * 3,
        lead * 3,
        passed * mic,
        lead * mic,
    ]


def band_features(
    total: Value,
    mean_total: Value,
    count: Value,
    own: Value,
    others: Value,
    rest: Value,
    mean_own: Value,
    passed: Value,
    lead: Value,
    diffuse: Value,
    is_steered: Value,
    two_per_mic: Value,
    is_crowded: Value,
) -> list[Value]:
    """The network's inputs per band, from sums over the frames, and from the means of two of them over the bands."""
    whole, mean_whole = (_usual(own, count) * count for own in (total, mean_total))
    return [
        *((power / whole + 1e-4).log() * 0.4 for power in (own, others, rest)),
        (whole / mean_whole).log() * 0.25,
        (mean_own / mean_whole + 1e-4).log() * 0.4,
        (passed / whole - diffuse) * 3,
        lead / whole * 3,
        diffuse * 2,
        is_steered,
        two_per_mic,
        is_crowded,
    ]


def three_gains(audible: Value, whole: Value, own: Value, others: Value, rest: Value) -> list[Value]:
    """From a network's outputs, the gains on own, others and rest. Zeros nearly pass the linear stage.

    One gate mutes and one passes the microphone, since both have to be exact where a talker is silent or alone.
    """
    audible, whole = (audible + 2).sigmoid(), (whole - 2).sigmoid()
    passed, filtered = audible * whole, audible - audible * whole
    return [passed + filtered * part.clamp(-2, 3) for part in (own + 1, others, rest)]


def refit_doubt(power: Value, rest: Value) -> list[Value]:
    """Large where the talker and the rest are both loud. With the refit's share of its mean, it is at least 1e-9."""
    return [power * rest / (power + rest + 1e-9) + 7.7e-10]


def refit_gains(power: Value, refitted: Value, in_frame: Value, beside: Value) -> list[Value]:
    """What a refit adds of its own output, and of the post-filter's.

    From their powers in the cell, and from the talker's and the rest's in the frame.
    """
    ratio, need = ((power + 1e-12) / (refitted + 1e-9)).sqrt(), beside / (beside + in_frame * _ALONE + 1e-9)
    gain = (ratio * 0.45 + 0.15).minimum(ratio * 1.2).clamp(0, 0.75)  # it falls to nothing where the talker does
    return [gain * need, need * (_KEPT - 1)]


FORMULAS: tuple[Formula, ...] = (cell_features, band_features, three_gains, refit_gains, refit_doubt)


def evaluate(formula: Formula, *inputs: Tensor) -> Tensor:
    """Its results along a new first axis, for inputs of four axes that broadcast."""
    return torch.stack(torch.broadcast_tensors(*formula(*inputs), *inputs)[: -len(inputs)])
