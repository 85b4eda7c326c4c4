"""What the post-filter sees. All of it is ratios, so one network serves any level, array and number of talkers.

For each talker, the reference microphone is split in three parts: their own linear output, the sum of the other
outputs, and the rest. The network gives each part a gain.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.signal.stft import Stft, fft_size
from torchgiva.spatial.steering import diffuse_coherence
from torchgiva.stages.guidance import Guide
from torchgiva.stages.heard import Heard
from torchgiva.stages.linear import Linear
from torchgiva.stages.postfilter.bands import Bands, Layout, bands_of
from torchgiva.tensors import lanes
from torchgiva.tensors.constants import constant, counting
from torchgiva.tensors.shapes import pick, prefix_mask

FRAME_GROUP = 4  # the network's coarsest step
LAYOUT = Layout(n_bins=513, n_single=40, n_bands=80)
_WINDOW_SECONDS = 0.064


class Evidence(NamedTuple):
    """For each talker of each item, as (batch · talkers, frames or 1, bands or 1, features)."""

    cells: Tensor
    bands: Tensor
    frames: Tensor
    valid: Tensor | None  # 0 on padding, with one feature

    def select(self, talkers: slice) -> "Evidence":
        valid = None if self.valid is None else self.valid[talkers]
        return Evidence(self.cells[talkers], self.bands[talkers], self.frames[talkers], valid)


def planes(spec: Tensor) -> Tensor:
    """Complex (batch, channels, bins, frames) -> real (2, batch, channels, frames, bins)."""
    return torch.view_as_real(spec.mT).movedim(-1, 0).contiguous()


def best_other(values: Tensor, count: int) -> Tensor:
    """For the first `count` talkers of non-negative (batch, talkers, ...), the largest of the others' values."""
    if values.shape[1] == 2:
        return values.flip(1)[:, :count]
    others = ~torch.eye(count, values.shape[1], dtype=torch.bool, device=values.device)
    return (values[:, None] * others.view(*others.shape, *[1] * (values.ndim - 2))).amax(2)


def beam_filters(steering: Tensor) -> Tensor:
    """Delay-and-sum toward (batch, talkers, mics, bins), with an axis for the frames before the last."""
    return (steering.conj() / steering.shape[2]).unsqueeze(3)


def diffuse_share(steering: Tensor, coherence: Tensor, bands: Bands) -> Tensor:
    """How much of diffuse noise those beams pass: (batch, talkers, 1, bands)."""
    passed = lanes.dot(steering.conj(), lanes.matvec(coherence, steering)).real
    return bands.sum(passed) / (bands.widths * steering.shape[2] ** 2)


class Parts:
    """One batch in the post-filter's STFT. `own`, `outputs` and `rest` are as `planes` gives them."""

    def __init__(self, heard: Heard, linear: Linear, reference: int | Tensor) -> None:
        n_fft = fft_size(_WINDOW_SECONDS, heard.sample_rate)
        self.heard, self.stft = heard, Stft(n_fft, n_fft // 2, "sine")
        self.n_frames = -(-self.stft.n_frames(heard.waveform.shape[-1]) // FRAME_GROUP) * FRAME_GROUP
        self.bands = bands_of(heard.waveform, LAYOUT, self.stft.n_bins)
        self.mics = self.stft.analyze(heard.waveform, self.n_frames)
        self.own = self.analyze(linear.talkers)
        self.outputs = self.own.sum(2, keepdim=True)
        if linear.others is not None:
            self.outputs = self.outputs + self.analyze(linear.others)
        self.rest = planes(pick(self.mics, reference)) - self.outputs

    def analyze(self, waveform: Tensor) -> Tensor:
        return planes(self.stft.analyze(waveform, self.n_frames))

    def inner(self, first: Tensor, second: Tensor) -> Tensor:
        """Re Σ first · second* per band: (batch, channels, frames, bands)."""
        (a, b), (c, d) = first[..., : LAYOUT.n_bins], second[..., : LAYOUT.n_bins]
        return self.bands.sum((a * c).addcmul_(b, d))

    def products(self) -> list[Tensor]:
        """The powers of own, others and rest, then own · others, own · rest and others · rest."""
        own, own_all, own_rest = (self.inner(self.own, part) for part in (self.own, self.outputs, self.rest))
        every, every_rest = (self.inner(self.outputs, part) for part in (self.outputs, self.rest))
        others = torch.add(every + own, own_all, alpha=-2).clamp_min(0)
        return [own, others, self.inner(self.rest, self.rest), own_all - own, own_rest, every_rest - own_rest]

    def combine(self, gains: Tensor) -> Tensor:
        """Waveforms (batch, talkers, samples), from gains (3, batch, talkers, frames, bands) on the three parts."""
        own, others, rest = (self.bands.spread(gain) for gain in (gains[0] - gains[1], gains[1], gains[2]))
        real, imag = (self.own * own).addcmul_(self.outputs, others).addcmul_(self.rest, rest)
        return self.stft.synthesize(torch.complex(real, imag).mT, self.heard.waveform.shape[-1])


@constant
def _nearest_bins(like: Tensor, n_bins: int, n_fft: int, other_n_fft: int) -> Tensor:
    return ((torch.arange(n_bins, device=like.device) * other_n_fft + n_fft // 2) // n_fft).clamp_max(other_n_fft // 2)


def _beam_shares(parts: Parts, steering: Tensor, array_power: Tensor) -> tuple[Tensor, Tensor]:
    """What share of the recording, and of diffuse noise, a delay-and-sum beam toward each talker passes."""
    heard, mics = parts.heard, parts.mics.mT[..., : LAYOUT.n_bins]
    n_mics, n_bins = mics.shape[1], mics.shape[-1]
    vectors = steering[..., _nearest_bins(mics, n_bins, parts.stft.n_fft, heard.stft.n_fft)].to(mics.dtype)
    filters = beam_filters(vectors).unbind(2)
    beams = filters[0] * mics[:, :1]
    for mic in range(1, n_mics):
        beams = beams.addcmul_(filters[mic], mics[:, mic, None])
    hertz = counting(mics, 0, n_bins, 1, heard.sample_rate / parts.stft.n_fft)
    coherence = diffuse_coherence(heard.array.positions, hertz, heard.array.speed_of_sound)
    return parts.bands.sum(lanes.abs2(beams)) / array_power, diffuse_share(vectors, coherence, parts.bands)


def _activity(parts: Parts, activity: Tensor | None, like: Tensor) -> Tensor:
    """Whether each talker speaks and whether another does, ±1 or 0 if unknown: (batch, talkers, frames, 1, 2)."""
    n_items, n_talkers, n_frames = like.shape[:3]
    if activity is None:
        return like.new_zeros(n_items, n_talkers, 1, 1, 2)
    heard, activity = parts.heard, (activity.amax(2) if activity.ndim == 4 else activity).clamp(0, 1)
    nearest = (torch.arange(n_frames, device=like.device) * parts.stft.hop + heard.stft.hop // 2) // heard.stft.hop
    last = activity.shape[-1] - 1 if heard.frames is None else heard.frames[:, None, None] - 1
    activity = activity.gather(-1, nearest.clamp_max(last).expand(n_items, activity.shape[1], -1))
    both = torch.stack([activity, best_other(activity, activity.shape[1])], -1) * 2 - 1
    return pad(both, (0, 0, 0, 0, 0, n_talkers - both.shape[1])).unsqueeze(3)


def _directional(parts: Parts, guide: Guide, array_power: Tensor) -> list[Tensor]:
    """A beam's share beyond diffuse noise's and beyond the best other beam's, that noise's, and whether it is known."""
    n_talkers, shape = parts.own.shape[2], array_power.shape
    if guide.steering is None:
        return [array_power.new_zeros(size) for size in (shape, shape, (1, 1, 1, 1), (1, 1, 1, 1))]
    shares, diffuse = _beam_shares(parts, guide.steering, array_power)
    count = min(n_talkers, shares.shape[1])
    own, diffuse = shares[:, :count], diffuse[:, :count]
    known = [own - diffuse, own - best_other(shares, count), diffuse, torch.ones_like(diffuse)]
    return known if count == n_talkers else [pad(value, (0, 0, 0, 0, 0, n_talkers - count)) for value in known]


@constant
def _scales(like: Tensor) -> tuple[Tensor, Tensor]:
    """They bring the features of the cells, and those of the bands, to about unit size."""
    cells, bands = [0.3] * 4 + [1] * 5 + [3] * 2, [0.4] * 3 + [0.25, 0.4, 3, 3, 2, 1, 1, 1]
    return like.new_tensor(cells)[:, None, None], like.new_tensor(bands)[:, None, None]


def _stacked(values: list[Tensor]) -> Tensor:
    """(batch, talkers, features, frames or 1, bands)."""
    return torch.stack(torch.broadcast_tensors(*values), 2)


def gather_evidence(parts: Parts, guide: Guide) -> Evidence:
    heard, n_talkers, n_mics = parts.heard, parts.own.shape[2], parts.mics.shape[1]
    own, others, rest, own_others, own_rest, others_rest = parts.products()
    lengths: Any = heard.waveform.shape[-1] if heard.lengths is None else heard.lengths.view(-1, 1, 1, 1)
    counts = parts.stft.n_frames(lengths)

    whole = parts.outputs + parts.rest
    mic = parts.inner(whole, whole)
    usual = mic.sum(2, keepdim=True) / counts + 1e-4  # padding holds zeros
    floor = torch.add(1e-6 * usual, mic, alpha=1e-4)
    array_power = parts.bands.sum(lanes.abs2(parts.mics.mT[..., : LAYOUT.n_bins]).mean(1, keepdim=True)) + floor
    mic, powers = mic + floor, _stacked([own, others, rest])
    floored = powers + floor.unsqueeze(2)
    sizes = floored.rsqrt().unbind(2)
    beyond_diffuse, beyond_rival, diffuse, is_steered = _directional(parts, guide, array_power)
    cells = [
        *(floored / mic.unsqueeze(2)).log().unbind(2),
        (mic / usual).log(),
        (array_power / mic).log(),
        own_others * sizes[0] * sizes[1],
        own_rest * sizes[0] * sizes[2],
        others_rest * sizes[1] * sizes[2],
        ((own + own_others + own_rest) / mic).clamp(-1, 2),
        beyond_diffuse,
        beyond_rival,
    ]
    total = usual * counts
    sums, weight = powers.sum(3, keepdim=True), mic / total
    passed = (beyond_diffuse + diffuse) * weight
    bands = [
        *(sums / total.unsqueeze(2) + 1e-4).log().unbind(2),
        (usual / usual.mean(-1, keepdim=True)).log(),
        (sums[:, :, 0].sum(-1, keepdim=True) / total.sum(-1, keepdim=True) + 1e-4).log(),
        passed.sum(2, keepdim=True) - diffuse,
        (beyond_rival * weight).sum(2, keepdim=True),
        diffuse,
        is_steered,
        own.new_full((1,), 2 / n_mics),
        own.new_full((1,), float(guide.n_rows > n_mics)),
    ]
    valid = None
    if heard.lengths is not None:
        groups = (parts.stft.n_frames(heard.lengths) + FRAME_GROUP - 1) // FRAME_GROUP
        valid = prefix_mask(groups * FRAME_GROUP, parts.n_frames).to(own)[:, None, :, None, None]
        valid = valid.expand(-1, n_talkers, -1, -1, -1).flatten(0, 1)
    per_cell, per_band = (
        _stacked(group).mul_(scale).movedim(2, -1).flatten(0, 1)
        for group, scale in zip((cells, bands), _scales(own), strict=True)
    )
    return Evidence(per_cell, per_band, _activity(parts, guide.activity, own).flatten(0, 1), valid)
