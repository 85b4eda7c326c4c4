"""What the post-filter sees. All of it is ratios, so one network serves any level, array and number of talkers."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.backends import choose_stft
from torchgiva.inputs.observation import Observation
from torchgiva.linear.demixing import Linear
from torchgiva.linear.guidance import Guide
from torchgiva.postfilter.bands import Layout, bands_of
from torchgiva.postfilter.features import band_features, cell_features
from torchgiva.postfilter.parts import BeamParts, Parts, best_other, delay_and_sum
from torchgiva.signal.stft import Stft, fft_size
from torchgiva.spatial.direct import gap_coherence
from torchgiva.tensors.constants import constant, counting, number
from torchgiva.tensors.memory import is_in_main_memory, joined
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

    def trimmed(self) -> "Evidence":
        """Without the padding that all talkers have, unless a GPU would have to wait for that."""
        if self.valid is None or not is_in_main_memory(self.valid):
            return self
        kept = slice(max(FRAME_GROUP, int(self.valid.sum(1).max())))
        valid = None if self.valid[:, kept].all() else self.valid[:, kept]
        return Evidence(self.cells[:, kept], self.bands, self.frames[:, kept], valid)


class Clip:
    """One batch in the post-filter's STFT."""

    def __init__(
        self,
        observed: Observation,
        linear: Linear,
        reference: int | Tensor,
        kind: type[Parts] = Parts,
        backend: str = "torch",
    ) -> None:
        n_fft, waveform = fft_size(_WINDOW_SECONDS, observed.sample_rate), observed.waveform
        self.observed = observed
        self.stft = choose_stft(backend, Stft(n_fft, n_fft // 2, "sine"), waveform)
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
            whole, *both = (signal.flatten(0, 1)[:, None] for signal in (linear.whole, linear.talkers, linear.others))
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
    observed, mics, n_bins = clip.observed, clip.parts.mics, min(LAYOUT.n_bins, clip.stft.n_bins)
    vectors = steering[..., _nearest_bins(mics, n_bins, clip.stft.n_fft, observed.stft.n_fft)].to(mics.dtype)
    hertz = counting(mics, 0, n_bins, 1, observed.sample_rate / clip.stft.n_fft)
    gaps = clip.beams.gaps if clip.beams else observed.array.gaps if guide.gaps is None else guide.gaps
    return delay_and_sum(vectors, gap_coherence(gaps, hertz), clip.parts.bands)


def _activity(clip: Clip, activity: Tensor | None, like: Tensor) -> Tensor:
    """Whether each talker speaks and whether another does, ±1 or 0 if unknown: (batch, talkers, frames, 1, 2)."""
    n_items, n_talkers, n_frames = like.shape[:3]
    if activity is None:
        return number(like, 0).expand(n_items, n_talkers, 1, 1, 2)
    observed, activity = clip.observed, (activity.amax(2) if activity.ndim == 4 else activity).clamp(0, 1)
    nearest = (torch.arange(n_frames, device=like.device) * clip.stft.hop + observed.stft.hop // 2) // observed.stft.hop
    last = activity.shape[-1] - 1 if observed.frames is None else observed.frames[:, None, None] - 1
    activity = activity.gather(-1, nearest.clamp_max(last).expand(n_items, activity.shape[1], -1))
    both = torch.stack([activity, best_other(activity, activity.shape[1])], -1) * 2 - 1
    return pad(both, (0, 0, 0, 0, 0, n_talkers - both.shape[1])).unsqueeze(3)


def _directional(powers: Tensor, diffuse: Tensor | None, n_talkers: int) -> list[Tensor]:
    """The power of each talker's beam and of the best other, its share of diffuse noise, and whether they are known."""
    if diffuse is None:
        return [_number(powers, 0)] * 4
    count = min(n_talkers, powers.shape[1])
    known = [
        powers[:, :count],
        best_other(powers, count),
        diffuse[:, :count],
        _number(powers, 1).expand(1, count, 1, 1),
    ]
    return known if count == n_talkers else [pad(value, (0, 0, 0, 0, 0, n_talkers - count)) for value in known]


def _number(like: Tensor, value: float) -> Tensor:
    return number(like, value).expand(1, 1, 1, 1)


def gather_evidence(clip: Clip, guide: Guide) -> Evidence:
    observed, n_talkers, n_mics = clip.observed, clip.parts.n_talkers, clip.observed.waveform.shape[1]
    beams, diffuse = _beams(clip, guide)
    mic, array, beam_powers, products = clip.parts.measure(beams)
    beam, rival, diffuse, is_steered = (
        value if guide.is_placed is None else value * guide.is_placed.view(-1, 1, 1, 1)
        for value in _directional(beam_powers, diffuse, n_talkers)
    )
    if observed.lengths is None:
        count = _number(mic, clip.stft.n_frames(observed.waveform.shape[-1]))
    else:
        count = clip.stft.n_frames(observed.lengths).view(-1, 1, 1, 1).to(mic)
    total, sums = mic.sum(2, keepdim=True), products[:, :, :3].sum(3, keepdim=True).unbind(2)  # padding holds zeros
    cells = cell_features(mic, total, count, array, beam, rival, diffuse, *products.unbind(2))
    (cells, terms), (own, others, rest) = cells.tensor_split([-2]), sums
    passed, lead = terms.sum(3, keepdim=True)
    facts = diffuse, is_steered, _number(mic, 2 / n_mics), _number(mic, guide.n_rows > n_mics)
    bands = band_features(total, total.mean(3, True), count, own, others, rest, own.mean(3, True), passed, lead, *facts)
    valid = None
    if observed.lengths is not None:
        groups = (clip.stft.n_frames(observed.lengths) + FRAME_GROUP - 1) // FRAME_GROUP
        valid = prefix_mask(groups * FRAME_GROUP, clip.n_frames).to(mic)[:, None, :, None, None]
        valid = valid.expand(-1, n_talkers, -1, -1, -1).flatten(0, 1)
    per_cell, per_band = (features.flatten(1, 2).movedim(0, -1) for features in (cells, bands))
    return Evidence(per_cell, per_band, _activity(clip, guide.activity, products[:, :, 0]).flatten(0, 1), valid)
