"""One block, separated into a track for everything that may be a talker, and what each track sounds like."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchgiva.backends import choose_stft
from torchgiva.diarization.cells import BAND, SpatialCells, smoothed
from torchgiva.diarization.mixture_model import share_cells
from torchgiva.diarization.speechiness import track_logits
from torchgiva.diarization.voices import N_BANDS
from torchgiva.postfilter.parts import best_other
from torchgiva.signal.level import normalize_level
from torchgiva.signal.stft import Stft
from torchgiva.spatial.delays import Phases, frame_hop, leads, most_explaining
from torchgiva.spatial.direct import delayed
from torchgiva.tensors.constants import counting, identity
from torchgiva.tensors.precision import exact_matmul

_PROPOSALS = 300
_MOST_SOURCES, _LEAST_GAIN = 12, 1e-3  # of the first one's gain. Too many do no harm, since each is judged.
_BANDS = 12
PITCHES = (70.0, 450.0)  # Hz
_VOICED_TOP = 1200.0  # Hz
N_FEATURES = 3 * _BANDS + 16


def band_means(hertz: Tensor, count: int) -> Tensor:
    """(count, bins): what averages the bins over bands that widen with frequency, as hearing's do."""
    place = ((hertz + 500) / (BAND[0] + 500)).log() / math.log((BAND[1] + 500) / (BAND[0] + 500))
    members = ((place * count).clamp(0, count - 1).floor() == torch.arange(count, device=hertz.device)[:, None]).float()
    return members / members.sum(1, keepdim=True).clamp_min(1)


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(-1) / (weights.sum(-1) + 1e-9)


def _distinct(rows: Tensor) -> Tensor:
    """In their order. People who sit still make the same few proposals over and over."""
    return rows.new_tensor(list(dict.fromkeys(map(tuple, rows.tolist()))))


@dataclass(frozen=True)
class Tracks:
    """A track is the block's spectrogram times a source's `shares`."""

    cells: SpatialCells
    shares: Tensor  # (bins, sources, frames)
    power: Tensor  # the same: of each track
    seeds: Tensor  # (sources, frames): how well each source's delays, or its own microphone, explain each frame
    gains: Tensor  # (sources,): how much each explained that those before it had not, up to 1
    phases: Phases | None  # with one microphone there are none
    proposals: Tensor  # (proposals, mics): sets of delays in seconds
    scores: Tensor  # (proposals, frames)
    frame_seconds: float
    speech: Tensor  # (sources + 1, frames): Silero's logits for each track, and for the whole sound

    @classmethod
    def of(cls, block: Tensor, sample_rate: int, at_least: int = 0, backend: str = "auto") -> "Tracks":
        """From (mics, samples), in which no channel is dead."""
        level, n_mics = normalize_level(block[None], None)[0].float(), len(block)
        hop, fused = frame_hop(sample_rate), partial(choose_stft, backend, like=level)
        cells = SpatialCells.of(level[0], sample_rate, fused(Stft(2 * hop, hop)))
        phases, proposals, scores = None, level.new_zeros(1, n_mics), torch.zeros_like(cells.power[:1])
        if n_mics > 1:
            phases = Phases.of(level, sample_rate, fused=fused)
            proposals = _distinct(phases.proposals(_PROPOSALS)[0])
            scores = phases.scores(proposals[None])[0]
            scores = pad(scores, (0, cells.power.shape[1] - scores.shape[1]))
        # Someone with a microphone of their own is told by that: their delays change whenever they move their head.
        offers = torch.cat([scores, cells.nearness])
        rows, gains = (found[0] for found in most_explaining(offers[None], max(_MOST_SOURCES, at_least)))
        gains = gains / (gains[0] + 1e-12)
        rows = rows[: max(1, at_least, int((gains > _LEAST_GAIN).sum()))]
        alone = identity(level, n_mics)[..., None].expand(-1, -1, len(cells.hertz))
        is_near, delays = rows >= len(scores), proposals[rows.clamp_max(len(scores) - 1)]
        vectors = delayed(delays, cells.hertz) / n_mics**0.5
        vectors = vectors.where(~is_near[:, None, None], alone[(rows - len(scores)).clamp_min(0)])
        ahead = leads(offers[rows][None])[0]
        shares = share_cells(cells, vectors, ahead / (ahead + 0.05))
        power = shares * cells.power[:, None]
        speech = track_logits(level[0], cells, shares, power, sample_rate)
        return cls(
            cells, shares, power, offers[rows], gains[: len(rows)], phases, proposals, scores, hop / sample_rate, speech
        )

    @cached_property
    def clear_frames(self) -> Tensor:
        """Weights (sources, frames), which are large where a source has much of the sound, and others have little."""
        owned = smoothed(self.shares.mean(0), 2)
        return (owned / (owned.sum(0) + 0.03)) ** 3

    @cached_property
    def harmonics(self) -> Tensor:
        """The fine ripple of each track's low bins, at length one: (sources, frames, bins)."""
        n_low = round(_VOICED_TOP * 2 * self.frame_seconds - BAND[0] * 2 * self.frame_seconds)
        usual = self.cells.power[:n_low].mean(1)[:, None, None] + 1e-12  # a room's colour and a hum never change
        size = (self.power[:n_low] / usual).rsqrt_().rsqrt_().permute(1, 2, 0).contiguous()
        places = torch.arange(size.shape[-1], device=size.device)
        near = ((places[:, None] - places).abs() <= 10).float()
        return normalize(size - exact_matmul(size, near / near.sum(0)), dim=-1)

    @cached_property
    def voicing(self) -> tuple[Tensor, Tensor]:
        """How well each track's frames fit a comb of harmonics, up to 1, and its pitch, from 0 to 1 in `PITCHES`."""
        places = counting(self.shares, 0, 128, 1, 1 / 127)
        pitches = PITCHES[0] * (PITCHES[1] / PITCHES[0]) ** places
        combs = torch.cos(2 * torch.pi * self.cells.hertz[: self.harmonics.shape[-1], None] / pitches)
        fit, best = exact_matmul(self.harmonics, normalize(combs, dim=0)).max(-1)
        return fit, places[best]

    def _in_bands(self, values: Tensor) -> Tensor:
        """(bins, sources, frames) or (bins, frames) -> (sources or 1, bands, frames)."""
        bands = exact_matmul(band_means(self.cells.hertz, _BANDS), values.flatten(1))
        return bands.unflatten(1, (-1, values.shape[-1])).transpose(0, 1)

    @cached_property
    def _band_power(self) -> Tensor:
        return self._in_bands(self.power)

    def in_voice_bands(self) -> Tensor:
        """The power as `VoiceEncoder` takes it, (sources, frames, bands)."""
        bands = exact_matmul(self.power.flatten(1).T, band_means(self.cells.hertz, N_BANDS).T)
        return bands.unflatten(0, self.power.shape[1:])

    def _changes(self) -> tuple[Tensor, Tensor, Tensor]:
        """How each track's level changes, each (sources, frames): within a syllable, in all bands at once, and in any.

        A motor hardly changes. A knock rises in all bands at once, and a voice seldom does.
        """
        levels = (self._band_power + 0.3 * self._in_bands(self.cells.floor) + 1e-12).log10()
        whole = (self.power.sum(0) + 0.3 * self.cells.floor.sum() + 1e-12).log10()
        rises = (levels - levels.roll(1, -1)).clamp(-2, 2)
        syllabic = (whole - whole.roll(4, -1)).abs().clamp_max(2)
        return syllabic, 2 * rises.mean(1).relu(), 2 * rises.relu().square().mean(1).sqrt()

    def delays_in(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """The delays (rows, mics) that best fit the weights `frames` (rows, frames), and their score in each frame."""
        best = exact_matmul(frames, self.scores.T).argmax(1)
        if self.phases is None:
            return self.proposals[best], self.scores[best]
        heard = frames[None, :, : self.phases.pairs.shape[1]]
        return self.phases.polished(self.proposals[best][None], heard)[0], self.scores[best]

    def features(self) -> Tensor:
        """What the classifier of turns sees, (sources, `N_FEATURES`, frames), whatever the level of the block."""
        cells, in_bands = self.cells, self._in_bands
        whole = in_bands(cells.power)
        level = (self._band_power / (whole.mean(-1, keepdim=True) + 1e-12) + 1e-4).log10() / 2 + 1
        clearance = (whole / (in_bands(cells.floor) + 1e-12) + 0.1).log10() / 2
        fit, pitch = self.voicing
        # Music holds its notes, a voice glides, and noise has none.
        held = [self.harmonics.roll(lag, 1).mul_(self.harmonics).sum(-1) for lag in (2, 5)]
        direct = self.scores[exact_matmul(self.clear_frames, self.scores.T).argmax(1)]
        others = best_other(self.seeds.clamp_min(0)[None], len(self.seeds))[0]
        facts = (self.gains[:, None] + 1e-4).log10() / 2 + 1, fit.new_full((1, 1), 2 / cells.n_mics)
        places = 3 * direct, 3 * self.seeds, 3 * others, self.clear_frames, cells.nearness.amax(0)
        speech = (logits / 6 + 0.7 for logits in (self.speech[:-1], self.speech[-1:]))
        per_frame = 2 * fit, pitch * fit * 2, *held, *self._changes(), *places, *speech, *facts
        per_band = level, 2 * in_bands(self.shares), clearance.expand_as(level)
        return torch.cat([*per_band, torch.stack(torch.broadcast_tensors(*per_frame), 1)], 1)
