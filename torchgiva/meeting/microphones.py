"""Which microphones of a meeting to leave out, and which hears each speaker best."""

import math

import torch
from torch import Tensor
from torch.nn.functional import adaptive_max_pool1d

from torchgiva.signal.channels import Fault, list_faults, measure_faults
from torchgiva.signal.loudness import far_channels, loudness

# 15 dB of clarity, which two speakers of a compact array never lose by swapping microphones.
_APART = 1.5 * math.log(10)
_ENOUGH_FRAMES = 8  # in which a speaker is alone, to tell that


def unusable_channels(block: Tensor, sample_rate: int) -> list[Fault]:
    """Of (mics, samples) at the reference level. Clipped channels stay in if too few others are left."""
    faults, power = list_faults(measure_faults(block[None], None)[0]), loudness(block, sample_rate)
    rest = [channel for channel in range(len(block)) if channel not in {fault.channel for fault in faults}]
    if len(rest) < 2 or 2 * sum(fault.kind == "clipped" for fault in faults) > len(block):
        return [fault for fault in faults if fault.kind != "clipped"]
    is_faint, is_elsewhere = far_channels(power[rest])
    far = [Fault("far", channel) for channel, is_far in zip(rest, is_faint | is_elsewhere, strict=True) if is_far]
    return faults + far if len(rest) - len(far) >= 2 else faults


def clarity(
    block: Tensor, activity: Tensor, alone: Tensor | None, sample_rate: int, running: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """How far each speaker stands out at each microphone, (speakers, mics), as a log ratio that no gain changes.

    Also returns the frames that it rests on, (speakers, 1). Those count most in which a speaker is `alone`, by
    default the only one with `activity`, and only samples count that are marked as `running`.
    """
    power = loudness(block, sample_rate)
    speaks = adaptive_max_pool1d(activity.to(power), power.shape[1])
    is_alone = speaks.sum(0) == 1 if alone is None else adaptive_max_pool1d(alone, power.shape[1]) > 0
    alone = speaks * torch.where(is_alone, 1, 0.01) + 1e-9
    if running is not None and (is_running := adaptive_max_pool1d(-running[None], power.shape[1])[0] < -0.5).any():
        power, speaks, alone = power[:, is_running], speaks[:, is_running], alone[:, is_running]
    power = power + 1e-6 * power.mean(1, keepdim=True) + 1e-30
    own, other = ((share[:, None] * power).sum(-1) / share.sum(1, keepdim=True) for share in (alone, 1.001 - speaks))
    return (own / (0.1 * other + power.quantile(0.1, 1))).log(), alone.sum(1, keepdim=True)


class References:
    """The microphone at which each speaker is heard: the one that is `fixed`, their best, or else the first."""

    def __init__(self, n_speakers: int, n_mics: int, fixed: int | None, takes_best: bool, is_compact: bool) -> None:
        self.fixed, self.takes_best, self.is_compact = fixed, takes_best, is_compact
        self._shortfall, self._frames = torch.zeros(2, n_speakers, n_mics, dtype=torch.float64, device="cpu")

    def add(self, speakers: list[int], channels: tuple[int, ...], clarity: Tensor, frames: Tensor) -> None:
        """One block's `clarity` of these speakers and channels."""
        for speaker, row, count in zip(speakers, clarity, frames, strict=True):
            self._shortfall[speaker, list(channels)] += (row.max() - row) * count
            self._frames[speaker, list(channels)] += count

    def _shortfalls(self) -> Tensor:
        """By how much each microphone is less clear than the speaker's best, (speakers, mics)."""
        return torch.where(self._frames > 0, self._shortfall / self._frames, torch.inf)

    def owned(self, speakers: list[int]) -> set[int]:
        """These speakers' best microphones, if the microphones plainly differ. Otherwise none."""
        shortfalls, is_known = self._shortfalls(), self._frames.amax(1) >= _ENOUGH_FRAMES
        if self.fixed is not None or self.is_compact or not is_known.any():
            return set()
        best, first = shortfalls.argmin(1), int(self._frames.any(0).int().argmax())
        # A speaker who is the only one so far swaps with the first microphone, as if its speaker lost as much.
        swapped = shortfalls[is_known][:, best[is_known] if is_known.sum() > 1 else [first]].nan_to_num(posinf=0)
        return set(best[speakers].tolist()) if (swapped + swapped.T > _APART).any() else set()

    def choose(self, speakers: list[int], used: tuple[int, ...], is_apart: bool) -> dict[int, int]:
        if not (is_apart or self.takes_best):
            return dict.fromkeys(speakers, self.fixed if self.fixed is not None and self.fixed in used else used[0])
        best = self._shortfalls()[:, list(used)].argmin(1).tolist()
        return {speaker: used[best[speaker]] for speaker in speakers}
