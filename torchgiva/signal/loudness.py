"""What the channels' loudness over time says about the microphones."""

import torch
from torch import Tensor

STEPS_PER_FRAME = 8
_STEP_SECONDS = 0.008
_STEADY_DB, _LIVELY_DB = 3.0, 10.0  # by which a channel's loudest moments stand out: of hiss, and of speech
_STEADY_FRAMES = 16
_ABOVE_QUIET, _BELOW_LOUD = 4.0, 0.01  # of power, for a frame that holds more than the background


def loudness_frame(sample_rate: int) -> int:
    """The samples in a frame of about 64 ms."""
    return STEPS_PER_FRAME * round(_STEP_SECONDS * sample_rate)


def frame_power(block: Tensor, size: int) -> Tensor:
    """(mics, frames of `size` samples), of the samples' differences, so that rumble and offsets do not count."""
    size, channels = min(size, block.shape[-1]), block.split(1)  # a channel's temporaries stay in the cache
    return torch.cat([row.diff(prepend=row[:, :1]).unfold(-1, size, size).square().mean(-1) for row in channels])


def loudness(block: Tensor, sample_rate: int) -> Tensor:
    """The power of (mics, samples) in each whole `loudness_frame`."""
    return frame_power(block, loudness_frame(sample_rate))


def percentile(values: Tensor, share: float) -> Tensor:
    """Of each row, (rows, 1)."""
    return values.kthvalue(1 + round(share * (values.shape[1] - 1)), keepdim=True).values


def levels(power: Tensor) -> Tensor:
    """(mics, frames) in dB. Digital silence is 60 dB below a channel's mean."""
    return 10 * (power + 1e-6 * power.mean(1, keepdim=True) + torch.finfo(power.dtype).tiny).log10()


def loud_frames(power: Tensor, loudest: Tensor | None = None) -> Tensor:
    """Those that stand out from each channel's background, and are not far below its loud ones, or below `loudest`."""
    loudest = percentile(power, 0.98) if loudest is None else loudest
    return (power > _ABOVE_QUIET * percentile(power, 0.1)) & (power > _BELOW_LOUD * loudest)


def liveliness(power: Tensor) -> Tensor:
    """Of each frame. It is highest where the most channels hold the most sound, whatever their gains."""
    return (power / (power.mean(1, keepdim=True) + 1e-300)).pow(0.25).sum(0)


def prominence(power: Tensor) -> Tensor:
    """By how many dB each microphone is louder against the rest at some times than at others, as somebody's own is."""
    shares = (level := levels(power)) - level.median(0).values
    return (percentile(shares, 0.98) - percentile(shares, 0.1))[:, 0]


def gap_range(level: Tensor) -> float:
    """The most dB by which the gap between the first of the `levels` and another changes over time."""
    gaps = level[1:] - level[0]
    return float((percentile(gaps, 0.95) - percentile(gaps, 0.05)).max()) if gaps.numel() else 0


def _contrasts(power: Tensor) -> list[float]:
    """By how many dB each channel's loudest moments stand out, where it is not digitally silent."""
    sounding = [levels(row[None, row > 0])[0] for row in power]
    return [float(row.max() - row.median()) if len(row) else 0 for row in sounding]


def is_steady(power: Tensor) -> bool:
    """Whether nothing in any channel rises above the background, as even faint speech would."""
    return max(_contrasts(power)) < _STEADY_DB / 2


def idle_channels(power: Tensor) -> list[int]:
    """Those that hold nothing, or only a steady hiss while another holds more."""
    contrasts, counts = _contrasts(power), (power > 0).sum(1).tolist()
    is_hiss = [contrast < _STEADY_DB and max(contrasts) > _LIVELY_DB for contrast in contrasts]
    return [n for n, count in enumerate(counts) if not count or (is_hiss[n] and count > _STEADY_FRAMES)]
