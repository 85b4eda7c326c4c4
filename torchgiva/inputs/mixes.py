"""Channels that hold a mix of others, as a desk's or a screen recorder's first track does."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgiva.signal.loudness import loud_frames

_LEAST_PART = 0.01  # of the mix's power, for a channel that is in it
_NOTHING = 2e-3  # of its power: all that may be left of a mix of the others alone
_LEAST_SHARE = 0.15  # of the frames in which a part is loud


class Mix(NamedTuple):
    channel: int
    gains: Tensor  # (channels,), of the others in it
    left: float  # the share of its power that they do not explain

    @property
    def has_nothing_else(self) -> bool:
        return self.left < _NOTHING


def fitted_mix(products: Tensor, channel: int, others: list[int]) -> Mix:
    """By least squares with positive gains, from the channels' sums of `products`."""
    gains, sizes = products.new_zeros(len(products)), products.diagonal().sqrt()
    while others:
        alike = products[others][:, others] / sizes[others] / sizes[others, None]
        shared = products[others, channel] / sizes[others] / sizes[channel]
        parts = torch.linalg.solve(alike + 1e-9 * torch.eye(len(others)), shared)
        if parts.min() > _LEAST_PART**0.5:
            gains[others] = parts * sizes[channel] / sizes[others]
            return Mix(channel, gains, 1 - float(parts @ shared))
        others = [other for other, part in zip(others, parts, strict=True) if part > parts.min()]
    return Mix(channel, gains, 1.0)


def is_mix(whole: Tensor, known: Tensor, left: Tensor) -> bool:
    """From the loudness (frames,) of a channel, of the others' part in it, and of the rest.

    A mix is at times nothing but the others, and at times has nothing of them. Two microphones in a room do neither.
    """
    has_known, has_left = loud_frames(torch.stack([known, left]), whole.quantile(0.98))
    alone = (has_known & (left < 0.03 * whole)).sum(), (has_left & (known < 0.01 * whole)).sum()
    return bool(alone[0] > _LEAST_SHARE * has_known.sum() and alone[1] > _LEAST_SHARE * has_left.sum())
