"""Dereverberation by weighted prediction error (Nakatani et al. 2010), in plain PyTorch.

Neighbouring microphones hear nearly the same, so the past is whitened first. Single precision is then enough.
A long filter's statistics are most of the work. With enough frames, each iteration therefore weighs only every second
or third stretch of them anew, and keeps what the earlier ones found on the rest.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.matrices import lanes
from torchgiva.tensors.precision import exact_matmul, no_grad, recomputed, widen
from torchgiva.tensors.shapes import prefix_mask

WHITENING_FLOOR = 1e-4  # of a bin's power
ROUNDING_LOAD = 16  # units of rounding that are added to the diagonal
STRETCH_FRAMES = 230
_LONG_FILTER, _FRAMES_PER_WEIGHT = 32, 5  # the first fit rests on one part, and fewer frames make it too rough
_MOST_PARTS = 3
_CPU_BLOCK_ELEMENTS = 1 << 20  # of the stacked past


@dataclass(frozen=True)
class Prediction:
    taps: int = 10
    delay: int = 3
    n_iter: int = 3
    power_floor: float = 1e-4
    loading: float = 1e-7
    incremental: bool = False

    def parts(self, n_mics: int) -> tuple[int, int]:
        """The fewest frames that a part may have, and the most parts, which the iterations take in turn."""
        size = n_mics * self.taps
        most = min(self.n_iter, _MOST_PARTS) if self.incremental and size >= _LONG_FILTER else 1
        return max(_FRAMES_PER_WEIGHT * size, STRETCH_FRAMES), most


def refreshed_frames(valid: Tensor, how: Prediction, n_mics: int) -> list[Tensor]:
    """Which of the `valid` frames (batch, ..., frames) each iteration weighs anew."""
    least, most = how.parts(n_mics)
    if most <= 1:
        return [valid] * how.n_iter
    stretch = torch.arange(valid.shape[-1], device=valid.device) // STRETCH_FRAMES
    n_parts = (valid.sum(-1, True) // least).clamp(1, most)
    return [valid & ((stretch - iteration) % n_parts == 0) for iteration in range(how.n_iter)]


@no_grad()
def _whitener(observed: Tensor, counts: Tensor, mean_power: Tensor) -> Tensor:
    """The result does not depend on it, so it needs no gradient."""
    identity = torch.eye(observed.shape[2], dtype=observed.dtype, device=observed.device)
    covariance = exact_matmul(observed, observed.mH) / counts + WHITENING_FLOOR * mean_power * identity
    return lanes.cholesky_with_inverse(covariance.movedim(1, -1))[1].movedim(-1, 1).contiguous()


def _dereverberate_bins(
    observed: Tensor, whitener: Tensor, mean_power: Tensor, valid: Tensor, how: Prediction
) -> Tensor:
    """On (batch, bins, channels, frames)."""
    (n_mics, n_frames), lead = observed.shape[2:], (how.delay + how.taps - 1, 0)
    white, power = pad(exact_matmul(whitener, observed), lead), lanes.abs2(observed).mean(2, keepdim=True)
    stacked = torch.cat([*(white[..., tap : tap + n_frames] for tap in range(how.taps)), observed], 2)
    past = stacked[:, :, :-n_mics]
    past_power = pad(power, lead).unfold(-1, how.taps, 1)[..., :n_frames, :].mean(-1)
    taps = torch.eye(how.taps, dtype=white.dtype, device=white.device)
    ridge = (taps[:, None, :, None] * exact_matmul(whitener, whitener.mH)[:, :, None, :, None]).flatten(4).flatten(2, 3)
    identity, eps = torch.eye(past.shape[2], dtype=power.dtype, device=power.device), torch.finfo(power.dtype).eps
    estimate, weights = observed, power.new_zeros(())
    for is_fresh in refreshed_frames(valid, how, n_mics):
        variance = lanes.abs2(estimate).mean(2, keepdim=True) + how.power_floor * mean_power
        weights = torch.where(is_fresh, variance.where(is_fresh, 1).reciprocal(), weights)
        covariance, correlation = exact_matmul(past * weights, stacked.mH).split([past.shape[2], n_mics], -1)
        load = how.loading * ((weights * past_power).sum(-1, keepdim=True) + 1)
        loaded = widen(covariance) * (1 + ROUNDING_LOAD * eps * identity) + load * ridge
        estimate = observed - exact_matmul(lanes.solve_batched(loaded, widen(correlation)).to(past.dtype).mH, past)
    return estimate * valid


def plain_wpe(spec: Tensor, counts: Tensor, how: Prediction) -> Tensor:
    """On (batch, channels, bins, frames), of which the first `counts` (batch,) frames are read."""
    valid, counts = prefix_mask(counts, spec.shape[-1])[:, None, None], counts[:, None, None, None]
    observed = torch.where(valid, spec.transpose(1, 2), 0).contiguous()
    peak = torch.view_as_real(observed.detach()).abs().amax((2, 3, 4))[..., None, None]
    peak = torch.where(peak > torch.finfo(peak.dtype).tiny ** 0.75, peak, 1)
    observed = observed * peak.reciprocal()  # its squares can neither overflow nor vanish
    mean_power = lanes.abs2(observed).mean(2, keepdim=True).sum(3, keepdim=True) / counts
    mean_power = torch.where(mean_power > 1e-20, mean_power, 1)
    # Off the CPU, a block's stacked past is about twice the spectrogram, which keeps within a batch's planned memory.
    budget = _CPU_BLOCK_ELEMENTS if spec.device.type == "cpu" else 2 * spec.numel()
    size = max(1, budget // ((how.taps + 1) * observed[:, 0].numel()))
    blocks = zip(
        *(part.split(size, 1) for part in (observed, _whitener(observed, counts, mean_power), mean_power)), strict=True
    )
    run = partial(_dereverberate_bins, how=how)
    return torch.cat([recomputed(run, *block, valid) for block in blocks], 1).mul(peak).transpose(1, 2)
