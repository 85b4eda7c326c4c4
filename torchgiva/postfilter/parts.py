"""For each talker, the reference microphone in three parts: their own linear output, the other outputs, and the rest.

Both post-filters measure the parts per band, and give each a gain.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchgiva.matrices import lanes
from torchgiva.postfilter.bands import Bands


class Sums(NamedTuple):
    """Per band, as (batch, 1 or beams or talkers, ..., frames, bands)."""

    mic: Tensor  # the reference microphone's power
    array: Tensor  # the mean power of all microphones
    beams: Tensor  # the power that each beam passes
    products: Tensor  # six per talker: the powers of the parts, then own · others, own · rest and others · rest


def planes(spectra: Tensor) -> Tensor:
    """Complex (...) -> real (2, ...)."""
    return torch.view_as_real(spectra).movedim(-1, 0).contiguous()


def best_other(values: Tensor, count: int) -> Tensor:
    """For the first `count` talkers of non-negative (batch, talkers, ...), the largest of the others' values."""
    if values.shape[1] == 2:
        return values.flip(1)[:, :count]
    others = ~torch.eye(count, values.shape[1], dtype=torch.bool, device=values.device)
    return (values[:, None] * others.view(*others.shape, *[1] * (values.ndim - 2))).amax(2)


def delay_and_sum(steering: Tensor, coherence: Tensor, bands: Bands) -> tuple[Tensor, Tensor]:
    """Beams toward (batch, talkers, mics, measured bins), and their share of diffuse noise, (..., 1, bands)."""
    beams = steering.conj() / steering.shape[2]
    products = torch.view_as_real(beams) * torch.view_as_real(lanes.matvec(coherence, beams))
    return beams, bands.sum(products.sum((-3, -1)).unsqueeze(-2)) / bands.widths


class Parts:
    """Spectra are (batch, channels, frames, bins), and the first rows are the talkers.

    `reference` (batch, frames) is the microphone that the rows imitate.
    """

    def __init__(self, mics: Tensor, rows: Tensor, reference: Tensor, n_talkers: int, bands: Bands) -> None:
        self.mics, self.rows, self.reference, self.n_talkers, self.bands = mics, rows, reference, n_talkers, bands

    @cached_property
    def pieces(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The `planes` of the talkers' rows, the sum of all rows, the rest, and the reference microphone."""
        index = self.reference[:, None, :, None, None].expand(-1, -1, -1, self.mics.shape[-1], 2)
        whole = torch.view_as_real(self.mics).gather(1, index).movedim(-1, 0).contiguous()  # Apple's gather only reals
        rows = planes(self.rows)
        outputs = rows.sum(2, keepdim=True)
        return rows[:, :, : self.n_talkers], outputs, whole - outputs, whole

    def inner(self, first: Tensor, second: Tensor) -> Tensor:
        """Re Σ first · second* per band, of `planes`."""
        (a, b), (c, d) = (part[..., : self.bands.layout.n_bins] for part in (first, second))
        return self.bands.sum((a * c).addcmul_(b, d))

    def measure(self, beams: Tensor | None) -> Sums:
        (own, outputs, rest, whole), mics = self.pieces, self.mics[..., : self.bands.layout.n_bins]
        own_own, own_all, own_rest = (self.inner(own, part) for part in (own, outputs, rest))
        every, every_rest = (self.inner(outputs, part) for part in (outputs, rest))
        others = torch.add(every + own_own, own_all, alpha=-2).clamp_min(0)
        products = own_own, others, self.inner(rest, rest), own_all - own_own, own_rest, every_rest - own_rest
        powers = [lanes.abs2(mics).mean(1, keepdim=True)]
        if beams is not None:
            powers.append(lanes.abs2(lanes.matmul(beams, mics)))
        array, passed = self.bands.sum(torch.cat(powers, 1)).tensor_split([1], 1)
        return Sums(self.inner(whole, whole), array, passed, torch.stack(torch.broadcast_tensors(*products), 2))

    def combine(self, gains: Tensor) -> Tensor:
        """The talkers' spectra, from gains (3, batch, talkers, frames, bands) on the three parts."""
        own, outputs, rest, _ = self.pieces
        on_own, on_outputs, on_rest = (self.bands.spread(gain) for gain in (gains[0] - gains[1], gains[1], gains[2]))
        return torch.complex(*(own * on_own).addcmul_(outputs, on_outputs).addcmul_(rest, on_rest))


class BeamParts:
    """`Parts` in which each talker's own beam stands for the reference microphone.

    `talkers` holds every talker as an item of its own, and `array` measures the microphones.
    """

    def __init__(self, talkers: Parts, array: Parts, n_talkers: int) -> None:
        self.talkers, self.array, self.n_talkers = talkers, array, n_talkers
        self.mics, self.bands = array.mics, array.bands

    def measure(self, beams: Tensor | None) -> Sums:
        own, (_, array, passed, _) = self.talkers.measure(None), self.array.measure(beams)
        whole, products = (part[:, 0].unflatten(0, (-1, self.n_talkers)) for part in (own.mic, own.products))
        return Sums(whole, array, passed, products)

    def combine(self, gains: Tensor) -> Tensor:
        return self.talkers.combine(gains.flatten(1, 2).unsqueeze(2))[:, 0].unflatten(0, (-1, self.n_talkers))
