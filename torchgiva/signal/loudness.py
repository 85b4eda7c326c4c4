"""What the channels' loudness over time says about the microphones."""

import torch
from torch import Tensor

_FRAME_SECONDS = 0.064
_FAR_CONTRAST = 0.25  # of the speech that the better microphones hear above their noise, in dB
_LEAST_CONTRAST = 8.0  # dB: with less, the better ones hear no speech either
_FAR_LIKENESS = 0.3  # correlation of a microphone's loudness with the better ones'
_APART = 10.0  # dB by which a microphone's share of the sound changes with who speaks


def frame_power(block: Tensor, size: int) -> Tensor:
    """(mics, frames of `size` samples), of the samples' differences, so that rumble and offsets do not count."""
    channels = block.split(1)  # a channel's temporaries stay in the cache
    return torch.cat([row.diff(prepend=row[:, :1]).unfold(-1, size, size).square().mean(-1) for row in channels])


def loudness(block: Tensor, sample_rate: int) -> Tensor:
    """The power of (mics, samples) in frames of 64 ms."""
    return frame_power(block, max(1, min(round(_FRAME_SECONDS * sample_rate), block.shape[-1] - 1)))


def _levels(power: Tensor) -> Tensor:
    return 10 * (power + 1e-6 * power.mean(1, keepdim=True) + 1e-30).log10()


def far_channels(power: Tensor) -> tuple[Tensor, Tensor]:
    """Which channels hear little of the speech above their own noise, and which hear something else than the rest."""
    level, nobody = _levels(power[:, (power > 0).any(0)]), torch.zeros_like(power[:, 0], dtype=torch.bool)
    if len(power) < 3 or not level.numel():
        return nobody, nobody
    low, high = level.quantile(level.new_tensor([0.1, 0.9]), 1)
    contrast, is_better = high - low, high - low >= (high - low).quantile(0.5)
    if (usual := contrast[is_better].median()) < _LEAST_CONTRAST:
        return nobody, nobody
    centred = level - level.mean(1, keepdim=True)
    likeness = torch.cosine_similarity(centred, centred.median(0).values[None])
    return contrast < _FAR_CONTRAST * usual, likeness < _FAR_LIKENESS


def hiss_channels(power: Tensor) -> Tensor:
    """The channels that hear little of the speech, and never anything of their own either."""
    level = _levels(power)
    return far_channels(power)[0] & (level.amax(1) - level.median(1).values < _APART)


def stand_apart(power: Tensor) -> bool:
    """Whether several microphones are at times far louder than usual against the rest, as people's own are."""
    level = _levels(power)
    shares = level - level.median(0).values
    return int((shares.quantile(0.98, 1) - shares.median(1).values > _APART).sum()) > 1
