"""A talker is a set of delays, one for each microphone, and this measures them from the sound.

Every short frame proposes the delays that fit it best. Each proposal is scored on all frames, and the talkers are the
few that together explain the most. Nothing here needs the geometry, has a gradient, or waits for the host.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.matrices import lanes
from torchgiva.signal.level import noise_floor
from torchgiva.signal.stft import Stft, fft_size, inverse_fft
from torchgiva.spatial.direct import delayed
from torchgiva.spatial.probe import phase_only
from torchgiva.tensors.constants import constant, counting
from torchgiva.tensors.memory import in_pieces, joined
from torchgiva.tensors.precision import exact_matmul
from torchgiva.tensors.shapes import pick

_HOP_SECONDS = 0.032
_BAND = (200.0, 7000.0)  # Hz
_ABOVE_FLOOR = 4.0  # of power, at which a cell counts half
_ONSET_WEIGHT = 3.0  # an onset is heard before its reflections are
_FEW_CELLS = 0.15  # of a frame's: with fewer, a good fit may be chance
_STRETCH_FRAMES = 3  # which make one proposal, so that whoever speaks most does not make them all
_ROUNDS, _STEPS_EACH_WAY = 3, 24
_CACHED_ROWS = 128  # of correlations
_NO_GAIN = 1e-5  # of the best talker's: rounding
_REACH = 1e-4  # seconds by which one frame's delays may be off


def frame_hop(sample_rate: int) -> int:
    """The samples from one frame to the next."""
    return fft_size(_HOP_SECONDS, sample_rate)


def _pairs(n_mics: int) -> list[tuple[int, int]]:
    """All pairs of up to five microphones. With more, each has three or four partners, which bounds the cost."""
    shifts = {n_mics // 2, max(1, n_mics // 2 - 1)}
    return sorted({(min(m, (m + s) % n_mics), max(m, (m + s) % n_mics)) for m in range(n_mics) for s in shifts})


@constant
def _incidence(like: Tensor, n_mics: int) -> Tensor:
    """(mics, pairs): what turns the microphones' delays into those of each pair's second against its first."""
    rows = [[(mic == second) - (mic == first) for first, second in _pairs(n_mics)] for mic in range(n_mics)]
    return torch.tensor(rows, dtype=like.dtype, device=like.device)


@dataclass(frozen=True)
class Phases:
    """The phases of short frames. Delays are in seconds, as (batch, sets of delays, mics)."""

    cells: Tensor  # (batch, mics, frames, bins): of size one, or zero in silence
    weights: Tensor  # (batch, 1, frames, bins): they add up to less than 1 in each frame
    pairs: Tensor  # (batch, frames, pairs, bins): the weighted differences of phase
    bins: range
    bin_width: float

    @classmethod
    def of(
        cls, waveform: Tensor, sample_rate: int, is_quick: bool = False, fused: Callable[[Stft], Stft] | None = None
    ) -> "Phases":
        """From (batch, mics, samples) at the reference level.

        A pair has less evidence in a cell, so its frames are twice as long. `is_quick` takes every other short one.
        `fused` swaps a transform for a back end's.
        """
        hop = frame_hop(sample_rate)
        stft = Stft(hop * (2 if waveform.shape[1] == 2 and not is_quick else 1), hop * (1 + is_quick), "sine")
        bin_width = sample_rate / stft.n_fft
        bins = range(round(_BAND[0] / bin_width), min(round(_BAND[1] / bin_width), stft.n_bins - 1))
        spec = (fused(stft) if fused else stft).analyze(waveform.detach(), n_bins=bins.stop).mT[..., bins.start :]
        powers = lanes.abs2(spec)
        power = powers.mean(1, keepdim=True)
        clearance = (power / (_ABOVE_FLOOR * noise_floor(power.mT).mT + 1e-12)).square()
        rise = power / (power + 2 * pad(power, (0, 0, 1, -1)) + 1e-12)
        weights = clearance / (1 + clearance) * (1 + (_ONSET_WEIGHT - 1) * rise.square())
        weights = weights / (weights.sum(-1, keepdim=True) + _FEW_CELLS * len(bins))
        cells, pairs = phase_only(spec, powers), _pairs(int(waveform.shape[1]))
        each = (weights[:, 0] / len(pairs)).to(cells)
        firsts = {a: cells[:, a].conj_physical().mul_(each) for a in dict(pairs)}
        products = torch.stack([cells[:, b] for _, b in pairs], 2)
        for product, (a, _) in zip(products.unbind(2), pairs, strict=True):
            product.mul_(firsts[a])
        return cls(cells, weights, products, bins, bin_width)

    @property
    def hertz(self) -> Tensor:
        return counting(self.weights, self.bins.start, self.bins.stop, 1, self.bin_width)

    def _of_pairs(self, delays: Tensor) -> Tensor:
        """The differences of phase that `delays` cause, (batch, sets, pairs, bins)."""
        incidence = _incidence(self.weights, int(delays.shape[-1]))
        return delayed((delays.to(incidence).unsqueeze(-1) * incidence).sum(-2), self.hertz)

    def scores(self, delays: Tensor) -> Tensor:
        """How well each set of delays explains each frame, (batch, sets, frames): the steered response, up to 1."""
        expected, heard = (torch.view_as_real(phases).flatten(2) for phases in (self._of_pairs(delays), self.pairs))
        return exact_matmul(expected, heard.mT)

    def proposals(self, most: int) -> Tensor:
        """The peaks of GCC-PHAT in up to `most` of the clearest frames, against the microphone that is most alive."""
        reference = (self.cells[..., 0] != 0).sum(-1).argmax(1)
        own, size = pick(self.cells, reference).conj() * self.weights, 4 << self.bins.stop.bit_length()
        others = torch.arange(self.cells.shape[1] - 1, device=own.device)
        cross = pick(self.cells, others + (others >= reference[:, None])).mul_(own)
        pieces = in_pieces(cross, max(1, _CACHED_ROWS // (cross.shape[0] * cross.shape[1])), 2)

        def correlations(spectra: Tensor) -> Tensor:
            return inverse_fft(pad(spectra, (self.bins.start, 0)), size)

        heights = joined([correlations(piece).amax(-1) for piece in pieces], 2)  # a peak's place costs ten times more
        clarity = heights.sum(1)
        stretches = pad(clarity, (0, -clarity.shape[1] % _STRETCH_FRAMES)).unflatten(1, (-1, _STRETCH_FRAMES))
        clarity, within = stretches.max(-1)
        clarity, chosen = clarity.sort(dim=1, descending=True, stable=True)
        # A silent stretch repeats the clearest, so that padding proposes nothing.
        chosen = torch.where(clarity > 0, chosen, chosen[:, :1])[:, :most]
        frames = chosen * _STRETCH_FRAMES + within.gather(1, chosen)
        cells, own = (pick(values.transpose(1, 2), frames) for values in (self.cells, own))
        places = correlations(cells * own).argmax(-1)
        return ((places + size // 2) % size - size // 2).to(heights) / (size * self.bin_width)

    def polished(self, delays: Tensor, frames: Tensor) -> Tensor:
        """The delays, each moved a little to fit their `frames`, weights (batch, sets, frames)."""
        n_mics, summed = int(delays.shape[-1]), exact_matmul(frames, torch.view_as_real(self.pairs).flatten(2))
        cross = torch.view_as_complex(summed.unflatten(-1, (*self.pairs.shape[2:], 2)))
        incidence, steps = _incidence(frames, n_mics), counting(frames, -_STEPS_EACH_WAY, _STEPS_EACH_WAY + 1)
        for narrowing in range(_ROUNDS):
            shifts = steps * (_REACH / _STEPS_EACH_WAY / 2**narrowing)
            left, tried = cross * self._of_pairs(delays).conj(), delayed(shifts, self.hertz)
            fits = exact_matmul(torch.view_as_real(left).flatten(-2), torch.view_as_real(tried).flatten(-2).T)
            # A microphone moves its pairs one way where it is the second, and the other way where it is the first.
            own = (incidence[..., None].relu() * fits.unsqueeze(2)).sum(3)
            own = own + (incidence[..., None].neg().relu() * fits.flip(-1).unsqueeze(2)).sum(3)
            best = (own - steps.abs() * (1e-4 * own.amax(-1, keepdim=True).abs() + 1e-12)).argmax(-1)  # ties stay put
            delays = delays + shifts[best] * min(0.75, 1 - 1 / n_mics)  # all move at once, so each goes part of the way
        return delays - delays[..., :1]


def most_explaining(
    scores: Tensor, count: int, activity: Tensor | None = None, allowed: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Take `count` rows of `scores` (batch, proposals, frames), each time the one that adds most to the frames' best.

    Choice k may be that of talker k: then only the frames of their `activity` (batch, count, frames) count, and only
    the rows that they are `allowed`, (batch, count, proposals). Returns the rows and their gains, (batch, count).
    """
    best = torch.zeros_like(scores[:, :1])
    rows, gains = scores.new_zeros(len(scores), count, dtype=torch.long), scores.new_zeros(len(scores), count)
    is_served, talkers = torch.zeros_like(rows, dtype=torch.bool), counting(scores, 0, count)
    for _ in range(count):
        added = (scores - best).clamp_min_(0).square_().mT
        # Alike choices must get the very same offers, or rounding would decide their order.
        offers = added.sum(1, keepdim=True).expand(-1, count, -1) if activity is None else exact_matmul(activity, added)
        offers, offered = (offers if allowed is None else offers * allowed).max(-1)
        is_next = offers.masked_fill(is_served, -1).argmax(1, keepdim=True) == talkers
        rows, gains, is_served = offered.where(is_next, rows), offers.where(is_next, gains), is_served | is_next
        best = best.maximum(pick(scores, (offered * is_next).sum(1)))
    return rows, gains


def leads(scores: Tensor) -> Tensor:
    """By how much each row of (batch, talkers, frames) is ahead of all the others, and 0 where it is not."""
    runner_up = pad(scores, (0, 0, 0, 2)).topk(2, dim=1).values[:, 1:]
    return (scores - runner_up).clamp_min(0)


def fit_chosen(phases: Phases, delays: Tensor, scores: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
    """The chosen `delays`, each polished where its `scores` lead, and their `gains` as shares of the largest.

    Once all is explained, the choices repeat a talker. Those get a gain of 0, and take no frames from them.
    """
    gains = gains / (gains.amax(1, keepdim=True) + 1e-12)
    is_new = gains > _NO_GAIN
    return phases.polished(delays, leads(scores * is_new[..., None]).square()), gains * is_new


def measure_talkers(
    phases: Phases, proposals: Tensor, count: int, activity: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The delays (batch, count, mics) of the `most_explaining` proposals, and their gains, as from `fit_chosen`."""
    scores = phases.scores(proposals)
    rows, gains = most_explaining(scores, count, activity)
    return fit_chosen(phases, pick(proposals, rows), pick(scores, rows) * (1 if activity is None else activity), gains)
