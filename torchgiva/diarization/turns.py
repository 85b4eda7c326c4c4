"""Who spoke when in a whole recording: block by block, with each speaker known again by their place."""

from typing import Any

import torch
from torch import Tensor

from torchgiva.diarization.block import speakers_in
from torchgiva.diarization.places import Speaker, joined
from torchgiva.errors import SAMPLE_RATES, InputError, require_number, warn
from torchgiva.recorders.grouping import InStep
from torchgiva.settings import MOST_SPEAKERS
from torchgiva.signal.channels import list_faults, measure_faults
from torchgiva.signal.level import normalize_level
from torchgiva.spatial.array import MicArray, as_array
from torchgiva.spatial.steering import SPEED_OF_SOUND
from torchgiva.stages.blocks import block_spans
from torchgiva.stages.inputs import as_recording
from torchgiva.tensors.precision import without_autocast
from torchgiva.tensors.shapes import on_own_device

_BLOCK_SECONDS = 64.0
_MOST_MICS = 6  # the time grows with their square, and more find no more
_LONGEST_PAUSE, _SHORTEST_TURN, _MARGIN = 1.4, 0.4, 0.1  # seconds
_SAMPLED_PIECES, _PIECE_SECONDS = 12, 5

Found = tuple[str, float, float]


def _usable_channels(recording: InStep, n_samples: int) -> list[int]:
    """Up to a few that are neither dead nor copies, judged on pieces from all over. Silence has none."""
    size = min(n_samples, _PIECE_SECONDS * recording.sample_rate)
    starts = range(0, n_samples - size + 1, max(size, n_samples // _SAMPLED_PIECES))
    sample = torch.cat([recording.read(start, start + size) for start in starts], 1)
    faults = list_faults(measure_faults(normalize_level(sample[None], None)[0], None)[0])
    faulty = {fault.channel for fault in faults if fault.kind != "clipped"}
    sound = [channel for channel in range(recording.n_channels) if channel not in faulty]
    if len(sound) == 1:
        raise InputError(
            "all channels are copies of one or dead, so nothing tells where a voice comes from: "
            "record with two or more microphones, or pass the turns"
        )
    used = [channel for channel in sound if channel not in recording.unusable]
    used = used if len(used) > 1 else sound or list(range(recording.n_channels))
    count = min(len(used), _MOST_MICS)
    return [used[round(index * len(used) / count)] for index in range(count)]


def _whole_turns(stretches: list[tuple[float, float]], seconds: float) -> list[tuple[float, float]]:
    turns: list[list[float]] = []
    for start, end in sorted(stretches):
        if turns and start - turns[-1][1] < _LONGEST_PAUSE:
            turns[-1][1] = max(turns[-1][1], end)
        else:
            turns.append([start, end])
    return [
        (round(max(0, start - _MARGIN), 3), min(seconds, round(end + _MARGIN, 3)))
        for start, end in turns
        if end - start >= _SHORTEST_TURN and start < seconds
    ]


def _at_most(speakers: list[Speaker], count: int) -> list[Speaker]:
    """Whoever spoke least goes to the one whose place is most like theirs."""
    speakers = sorted(speakers, key=lambda speaker: -speaker.seconds)
    while len(speakers) > count:
        least = speakers.pop()
        max(speakers, key=least.closeness).absorb(least)
    return speakers


@torch.no_grad()
def diarize(recording: InStep, n_samples: int, mics: MicArray | None, n_speakers: int | None) -> list[Found]:
    """As `find_turns`, in memory that does not grow with the recording."""
    rate, channels, speakers = recording.sample_rate, _usable_channels(recording, n_samples), list[Speaker]()
    spans = block_spans(n_samples, rate, _BLOCK_SECONDS)
    at_least = (n_speakers or 0) * (len(spans) == 1)
    for start, stop in spans:
        block, gaps = recording.read(start, stop)[channels], None
        if mics is not None and not recording.is_moved:
            positions = mics.positions.detach()[channels]
            gaps = (torch.cdist(positions, positions) / SPEED_OF_SOUND).float().to(block.device)
        with without_autocast(block.device):
            found = speakers_in(block, rate, gaps, at_least)
        for speaker in found:
            speaker.turns = [(start / rate + first, start / rate + last) for first, last in speaker.turns]
        speakers = _at_most(joined(speakers, found, at_least), MOST_SPEAKERS)
    turns = [_whole_turns(own.turns, n_samples / rate) for own in _at_most(speakers, n_speakers or MOST_SPEAKERS)]
    named = [(f"speaker{k}", *turn) for k, own in enumerate(sorted(filter(None, turns))) for turn in own]
    if n_speakers and (count := len({name for name, _, _ in named})) < n_speakers:
        warn(f"only {count} of the {n_speakers} speakers were found: the others are too brief, or share a place")
    return sorted(named, key=lambda turn: turn[1])


@on_own_device
def find_turns(
    waveform: Any, sample_rate: int, mics: MicArray | None = None, n_speakers: int | None = None
) -> list[Found]:
    """Say who spoke when, overlap included, from where the sound comes from. A speaker is a place.

    Args:
        waveform: (mics, samples).
        sample_rate: In Hz.
        mics: The array, if it is known.
        n_speakers: How many speak, if that is known.

    Returns:
        (speaker, start, end) in seconds, by rising start, as `separate_turns` takes them. The names are "speaker0"
        and so on, in the order of their first words.

    Raises:
        InputError: If the recording is mono, or its channels are copies of one.

    Examples:
        >>> tg.find_turns(torch.randn(4, 48000), 16000)  # noise is no speaker
        []
    """
    array, rate = (
        None if mics is None else as_array(mics),
        require_number("sample_rate", sample_rate, *SAMPLE_RATES, whole=True),
    )
    signal: Tensor = as_recording(waveform, None if array is None else len(array))
    count = None if n_speakers is None else require_number("n_speakers", n_speakers, 1, MOST_SPEAKERS, whole=True)
    recording = InStep.of(signal, rate)
    return diarize(recording, signal.shape[1], array, count)
