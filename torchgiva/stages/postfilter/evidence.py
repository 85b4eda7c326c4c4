"""What the post-filter sees. All of it is ratios, so one network serves any level, array and number of talkers."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.signal.bands import Layout, bands_of
from torchgiva.signal.parts import BeamParts, Parts, best_other, delay_and_sum
from torchgiva.signal.stft import Stft, fft_size
from torchgiva.spatial.steering import diffuse_coherence
from torchgiva.stages.guidance import Guide
from torchgiva.stages.heard import Heard
from torchgiva.stages.linear import Linear
from torchgiva.tensors.constants import constant, counting
from torchgiva.tensors.memory import joined
from torchgiva.tensors.shapes import prefix_mask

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


class Clip:
    """One batch in the post-filter's STFT."""

    def __init__(self, heard: Heard, linear: Linear, reference: int | Tensor, kind: type[Parts] = Parts) -> None:
        n_fft, waveform = fft_size(_WINDOW_SECONDS, heard.sample_rate), heard.waveform
        self.heard, self.stft = heard, Stft(n_fft, n_fft // 2, "sine")
        self.n_frames = -(-self.stft.n_frames(waveform.shape[-1]) // FRAME_GROUP) * FRAME_GROUP
        self.beams, n_talkers = linear.beams, linear.talkers.shape[1]
        mics, bands = self.analyze(waveform), bands_of(waveform, LAYOUT, self.stft.n_bins)

        def parts(mics: Tensor, rows: Tensor, reference: int | Tensor, count: int) -> Parts:
            if not isinstance(reference, Tensor):
                reference = torch.full((1,), reference, device=waveform.device)
            return kind(mics, rows, reference[:, None].expand(len(rows), self.n_frames), count, bands)

        self.parts: Parts | BeamParts
        if linear.whole is None or linear.others is None:
            rows = linear.talkers if linear.others is None else torch.cat([linear.talkers, linear.others], 1)
            self.parts = parts(mics, self.analyze(rows), reference, n_talkers)
        else:
            whole, *both = (own.flatten(0, 1)[:, None] for own in (linear.whole, linear.talkers, linear.others))
            on_beams = parts(self.analyze(whole), self.analyze(joined(both, 1)), 0, 1)
            self.parts = BeamParts(on_beams, parts(mics, mics[:, :1], 0, 1), n_talkers)

    def analyze(self, waveform: Tensor) -> Tensor:
        return self.stft.analyze(waveform, self.n_frames).mT


@constant
def _nearest_bins(like: Tensor, n_bins: int, n_fft: int, other_n_fft: int) -> Tensor:
    return ((torch.arange(n_bins, device=like.device) * other_n_fft + n_fft // 2) // n_fft).clamp_max(other_n_fft // 2)


def _beams(clip: Clip, guide: Guide) -> tuple[Tensor, Tensor] | tuple[None, None]:
    steering = guide.steering if clip.beams is None else clip.beams.steering
    if steering is None:
        return None, None
    heard, mics, n_bins = clip.heard, clip.parts.mics, min(LAYOUT.n_bins, clip.stft.n_bins)
    vectors = steering[..., _nearest_bins(mics, n_bins, clip.stft.n_fft, heard.stft.n_fft)].to(mics.dtype)
    hertz = counting(mics, 0, n_bins, 1, heard.sample_rate / clip.stft.n_fft)
    if clip.beams is None:
        coherence = diffuse_coherence(heard.array.positions, hertz, heard.array.speed_of_sound)
    else:
        coherence = torch.sinc(2 * clip.beams.gaps[:, None, :, :, None] * hertz)
    return delay_and_sum(vectors, coherence, clip.parts.bands)


def _activity(clip: Clip, activity: Tensor | None, like: Tensor) -> Tensor:
    """Whether each talker speaks and whether another does, ±1 or 0 if unknown: (batch, talkers, frames, 1, 2)."""
    n_items, n_talkers, n_frames = like.shape[:3]
    if activity is None:
        return like.new_zeros(n_items, n_talkers, 1, 1, 2)
    heard, activity = clip.heard, (activity.amax(2) if activity.ndim == 4 else activity).clamp(0, 1)
    nearest = (torch.arange(n_frames, device=like.device) * clip.stft.hop + heard.stft.hop // 2) // heard.stft.hop
    last = activity.shape[-1] - 1 if heard.frames is None else heard.frames[:, None, None] - 1
    activity = activity.gather(-1, nearest.clamp_max(last).expand(n_items, activity.shape[1], -1))
    both = torch.stack([activity, best_other(activity, activity.shape[1])], -1) * 2 - 1
    return pad(both, (0, 0, 0, 0, 0, n_talkers - both.shape[1])).unsqueeze(3)


def _directional(shares: Tensor, diffuse: Tensor | None, n_talkers: int) -> list[Tensor]:
    """A beam's share beyond diffuse noise's and beyond the best other beam's, that noise's, and whether it is known."""
    if diffuse is None:
        return [shares.new_zeros(1, 1, 1, 1)] * 4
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


def gather_evidence(clip: Clip, guide: Guide) -> Evidence:
    heard, n_talkers, n_mics = clip.heard, clip.parts.n_talkers, clip.heard.waveform.shape[1]
    beams, diffuse = _beams(clip, guide)
    mic, array_power, beam_powers, products = clip.parts.measure(beams)
    powers, (own, _, _, own_others, own_rest, others_rest) = products[:, :, :3], products.unbind(2)
    lengths: Any = heard.waveform.shape[-1] if heard.lengths is None else heard.lengths.view(-1, 1, 1, 1)
    counts = clip.stft.n_frames(lengths)

    usual = mic.sum(2, keepdim=True) / counts + 1e-4  # padding holds zeros
    floor = torch.add(1e-6 * usual, mic, alpha=1e-4)
    mic, array_power = mic + floor, array_power + floor
    floored = powers + floor.unsqueeze(2)
    sizes = floored.rsqrt().unbind(2)
    beyond_diffuse, beyond_rival, diffuse, is_steered = _directional(beam_powers / array_power, diffuse, n_talkers)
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
        groups = (clip.stft.n_frames(heard.lengths) + FRAME_GROUP - 1) // FRAME_GROUP
        valid = prefix_mask(groups * FRAME_GROUP, clip.n_frames).to(own)[:, None, :, None, None]
        valid = valid.expand(-1, n_talkers, -1, -1, -1).flatten(0, 1)
    per_cell, per_band = (
        _stacked(group).mul_(scale).movedim(2, -1).flatten(0, 1)
        for group, scale in zip((cells, bands), _scales(own), strict=True)
    )
    return Evidence(per_cell, per_band, _activity(clip, guide.activity, own).flatten(0, 1), valid)
