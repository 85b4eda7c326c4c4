"""In which place each speaker is, and at which of its microphones they are heard."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, adaptive_max_pool1d, max_pool1d

from torchgiva.inputs.channels import Channels
from torchgiva.meeting.plan import STEP_SECONDS, Block
from torchgiva.signal.channels import live_channels
from torchgiva.signal.loudness import levels, loud_frames, percentile

# By how many dB the first microphone must be less clear than a speaker's best: far from it, and close to it.
# `scripts/evaluate.py own-microphones` shows both sides.
_OWN_DB = (4.0, 12.0)
_ENOUGH_FRAMES = 4  # in which a speaker is alone, to tell that
_HOME_ADVANTAGE = 0.25  # of the first place, where turns fit several about equally
_LEVEL_RANGE_DB = 30.0
_CHANCE_OVERLAP, _LEAST_OVERLAP = 0.75, 12.0  # of the speech in the quieter of two places, and in seconds
_BREATH_FRAMES = 9  # of loudness, or about half a second


def _marks(block: Block, channels: Channels) -> tuple[Tensor, Tensor]:
    """When each speaker speaks, and how much each frame says about them, both (speakers, frames)."""
    frames, rate = channels.frames(block.start, block.stop), channels.sample_rate
    marks = torch.cat([block.activity(rate), block.alone(rate)]).double()
    speaks, alone = adaptive_avg_pool1d(marks, frames.stop - frames.start).chunk(2)
    return speaks, alone + 0.01 * speaks + 1e-9


def speakers_by_place(channels: Channels, blocks: Sequence[Block], n_speakers: int) -> list[list[int]]:
    """Each is in the place whose loudness follows their turns best."""
    if len(channels.places) == 1:
        return [list(range(n_speakers))]
    each = levels(channels.power)
    level = torch.stack([(each - each.mean(1, keepdim=True))[place].amax(0) for place in channels.places])
    loud = percentile(level, 0.98)
    floor = percentile(level, 0.05).maximum(loud - _LEVEL_RANGE_DB)
    sound, fits = ((level - floor) / (loud - floor).clamp_min(10)).clamp(0, 1), level.new_zeros(n_speakers, len(level))
    for block in (block for block in blocks if block.turns):
        (speaks, alone), heard = _marks(block, channels), sound[:, channels.frames(block.start, block.stop)]
        fits[block.speakers] += (speaks - speaks.mean(1, keepdim=True) + 0.5 * alone) @ heard.T
    fits[:, 0] += _HOME_ADVANTAGE * fits[:, 0].abs()
    return [(fits.argmax(1) == index).nonzero()[:, 0].tolist() for index in range(len(level))]


def talk_over_each_other(channels: Channels, block: Block, *places: list[int]) -> bool:
    """People in two places who hear each other take turns. Who is in which place is unsure if they do not."""
    n_speaking = block.activity(channels.sample_rate, 0).sum(0)
    is_loud = torch.stack([loud_frames(channels.power[place]).any(0) for place in places])
    sounds = adaptive_max_pool1d(max_pool1d(is_loud.float(), _BREATH_FRAMES, 1, _BREATH_FRAMES // 2), len(n_speaking))
    at_once, quieter = (sounds.prod(0) * (n_speaking > 1)).sum(), (sounds * (n_speaking > 0)).sum(1).min()
    return float(at_once) > max(_CHANCE_OVERLAP * float(quieter), _LEAST_OVERLAP / STEP_SECONDS)


def _clarity(channels: Channels, place: list[int], block: Block) -> tuple[list[int], Tensor, Tensor]:
    """How far each speaker stands out at each microphone that runs, (speakers, mics), in dB that no gain changes.

    Also returns those microphones, and the frames that it rests on, (speakers, 1).
    """
    speaks, alone = _marks(block, channels)
    steps = channels.is_off(place, block.start, block.stop, block.alone(channels.sample_rate))
    is_off = adaptive_max_pool1d(torch.from_numpy(steps).float(), speaks.shape[1]) > 0
    runs = is_off.float().mean(1) <= is_off.float().mean(1).min() + 0.6
    counts = ~is_off[runs].any(0) if (~is_off[runs].any(0)).any() else torch.ones_like(is_off[0])
    running = np.array(place)[runs.numpy()].tolist()
    power, speaks, alone = (x[:, counts] for x in (channels.power[running, channels.frames(*block[:2])], speaks, alone))
    # A mean of decibels, so that a few frames in which a microphone's owner speaks after all count little.
    noise = percentile(power, 0.05)
    own, quiet = alone @ levels((power - 2 * noise).maximum(0.1 * power)).T / alone.sum(1, keepdim=True), 1 - speaks
    other = quiet @ power.T / (quiet.sum(1, keepdim=True) + _ENOUGH_FRAMES)
    unwanted = 0.1 * other + noise.T + 1e-6 * power.mean(1) + 1e-300
    return running, own - 10 * unwanted.log10(), alone.sum(1, keepdim=True)


@dataclass(frozen=True)
class Seating:
    """One place, and for each of its speakers the microphones in the order in which they are to be heard at them."""

    place: list[int]
    preferences: dict[int, list[int]] = field(default_factory=dict)
    is_apart: bool = False  # whether the speakers have microphones of their own

    def microphone(self, speaker: int, running: Sequence[int]) -> int:
        return next(mic for mic in self.preferences[speaker] if mic in running)

    def with_own(self, speaker: int, mic: int) -> "Seating":
        order = [mic, *(other for other in self.preferences[speaker] if other != mic)]
        return replace(self, preferences=self.preferences | {speaker: order}, is_apart=True)


def seating_of(
    channels: Channels, place: list[int], blocks: Sequence[Block], fixed: int | None, takes_best: bool, is_compact: bool
) -> Seating:
    """`blocks` hold the place's own turns. Speakers are heard at the `fixed` microphone, their best, or the first."""
    speakers = sorted({speaker for block in blocks for speaker in block.speakers})
    sums, frames = torch.zeros(2, 1 + max(speakers, default=0), len(channels.power), dtype=torch.float64)
    for block in (block for block in blocks if block.turns):
        running, clarity, counts = _clarity(channels, place, block)
        rows = torch.tensor(block.speakers)[:, None]
        sums[rows, running] += (clarity.amax(1, keepdim=True) - clarity) * counts
        frames[rows, running] += counts
    shortfalls = torch.where(frames > 0, sums / frames, torch.inf)[:, place]
    shortfalls = (shortfalls - shortfalls.amin(1, keepdim=True)).nan_to_num(0, torch.inf)
    is_faint = (~live_channels(channels.power[place].mean(1)[None])[0]).tolist()
    usual = sorted(place, key=lambda mic: (mic != fixed, is_faint[place.index(mic)]))
    losses = shortfalls[frames.amax(1) >= _ENOUGH_FRAMES].nan_to_num(posinf=0)[:, place.index(usual[0])]
    enough = float(np.interp(channels.closeness(place), (0, 1), _OWN_DB))
    is_apart = fixed not in place and not is_compact and bool((losses > enough).any())
    best = {speaker: [place[index] for index in shortfalls[speaker].argsort(stable=True)] for speaker in speakers}
    return Seating(place, best if is_apart or takes_best else dict.fromkeys(speakers, usual), is_apart)
