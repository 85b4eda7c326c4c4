"""Which microphones of a meeting to leave out, and which hears each speaker best."""

import torch
from torch import Tensor
from torch.nn.functional import adaptive_max_pool1d

from torchgiva.signal.channels import Fault, list_faults, measure_faults

_FRAME_SECONDS = 0.064
_FAR_CONTRAST = 0.25  # of the speech that the better microphones hear above their noise, in dB
_LEAST_CONTRAST = 8.0  # dB: with less, the better ones hear no speech either
_FAR_LIKENESS = 0.3  # correlation of a microphone's loudness with the better ones'


def frame_power(block: Tensor, size: int) -> Tensor:
    """(mics, frames of `size` samples), of the samples' differences, so that rumble and offsets do not count."""
    parts = block.split(1) if block.is_cpu else [block]  # a channel's temporaries stay in the cache
    return torch.cat([own.diff(prepend=own[:, :1]).unfold(-1, size, size).square().mean(-1) for own in parts])


def _loudness(block: Tensor, sample_rate: int) -> Tensor:
    return frame_power(block, max(1, min(round(_FRAME_SECONDS * sample_rate), block.shape[-1] - 1)))


def _far_channels(power: Tensor) -> list[int]:
    """Those that hear little of the speech above their own noise, or hear something else."""
    level = 10 * (power + 1e-6 * power.mean(1, keepdim=True) + 1e-30).log10()
    low, high = level.quantile(level.new_tensor([0.1, 0.9]), 1)
    contrast, is_better = high - low, high - low >= (high - low).quantile(0.5)
    usual = contrast[is_better].median()
    if usual < _LEAST_CONTRAST or len(power) < 3:
        return []
    centred = level - level.mean(1, keepdim=True)
    likeness = torch.cosine_similarity(centred, centred.median(0).values[None])
    return ((contrast < _FAR_CONTRAST * usual) | (likeness < _FAR_LIKENESS)).nonzero()[:, 0].tolist()


def unusable_channels(block: Tensor, sample_rate: int) -> list[Fault]:
    """Of (mics, samples) at the reference level. Clipped channels stay in if too few others are left."""
    faults, power = list_faults(measure_faults(block[None], None)[0]), _loudness(block, sample_rate)
    rest = [channel for channel in range(len(block)) if channel not in {fault.channel for fault in faults}]
    if len(rest) < 2 or 2 * sum(fault.kind == "clipped" for fault in faults) > len(block):
        return [fault for fault in faults if fault.kind != "clipped"]
    far = [Fault("far", rest[index]) for index in _far_channels(power[rest][:, (power[rest] > 0).any(0)])]
    return faults + far if len(rest) - len(far) >= 2 else faults


def clarity(block: Tensor, activity: Tensor, sample_rate: int) -> Tensor:
    """How far each speaker stands out at each microphone, (speakers, mics), as a log ratio times their frames."""
    power = _loudness(block, sample_rate)
    power = power + 1e-6 * power.mean(1, keepdim=True) + 1e-30
    speaks = adaptive_max_pool1d(activity.to(power), power.shape[1])
    alone = speaks * torch.where(speaks.sum(0) == 1, 1, 0.01)
    own, other = ((share[:, None] * power).sum(-1) / share.sum(1, keepdim=True) for share in (alone, 1.001 - speaks))
    return (own / (0.1 * other + power.quantile(0.1, 1))).log() * alone.sum(1, keepdim=True)
