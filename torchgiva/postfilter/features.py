"""The inputs of the post-filter for whole recordings. All are ratios, of about unit size."""

import torch
from torch import Tensor

_LOG_SCALE = 0.3


def _stacked(*values: Tensor) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*values))


def _usual(total: Tensor, count: Tensor) -> Tensor:
    return total / count + 1e-4


def cell_features(
    mic: Tensor,
    total: Tensor,
    count: Tensor,
    array: Tensor,
    beam: Tensor,
    rival: Tensor,
    diffuse: Tensor,
    own: Tensor,
    others: Tensor,
    rest: Tensor,
    own_others: Tensor,
    own_rest: Tensor,
    others_rest: Tensor,
) -> Tensor:
    """The network's inputs per cell, at about unit size, and then two terms that `band_features` needs the sums of.

    The values are those of `parts.Sums`. `total` is the microphone's over the `count` frames, `rival` is the best other
    beam, and `diffuse` is the beam's share of diffuse noise.
    """
    usual = _usual(total, count)
    floor = usual * 1e-6 + mic * 1e-4
    mic, array, powers = mic + floor, array + floor, [power + floor for power in (own, others, rest)]
    sizes, passed, lead = [power.rsqrt() for power in powers], beam / array, (beam - rival) / array
    return _stacked(
        *((power / mic).log() * _LOG_SCALE for power in powers),
        (mic / usual).log() * _LOG_SCALE,
        (array / mic).log(),
        own_others * sizes[0] * sizes[1],
        own_rest * sizes[0] * sizes[2],
        others_rest * sizes[1] * sizes[2],
        ((own + own_others + own_rest) / mic).clamp(-1, 2),
        (passed - diffuse) * 3,
        lead * 3,
        passed * mic,
        lead * mic,
    )


def own_share(cells: Tensor) -> Tensor:
    """From `cell_features` as (..., bands, features): how far a talker's linear output holds the sound, from 0 to 1."""
    own, others, rest, level = (cells[..., :4].movedim(-1, 0) / _LOG_SCALE).exp_()
    return ((own / (own + others + rest)).square_() * level / (level + 0.1)).mean(-1)


def band_features(
    total: Tensor,
    mean_total: Tensor,
    count: Tensor,
    own: Tensor,
    others: Tensor,
    rest: Tensor,
    mean_own: Tensor,
    passed: Tensor,
    lead: Tensor,
    diffuse: Tensor,
    is_steered: Tensor,
    two_per_mic: Tensor,
    is_crowded: Tensor,
) -> Tensor:
    """The network's inputs per band, from sums over the frames, and from the means of two of them over the bands."""
    whole, mean_whole = (_usual(power, count) * count for power in (total, mean_total))
    return _stacked(
        *((power / whole + 1e-4).log() * 0.4 for power in (own, others, rest)),
        (whole / mean_whole).log() * 0.25,
        (mean_own / mean_whole + 1e-4).log() * 0.4,
        (passed / whole - diffuse) * 3,
        lead / whole * 3,
        diffuse * 2,
        is_steered,
        two_per_mic,
        is_crowded,
    )
