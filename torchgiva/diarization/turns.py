"""Who spoke when in a whole recording: block by block, with each speaker known again by their place and voice."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgiva.blocks import block_spans, within_memory
from torchgiva.diarization.block import Piece, pieces_of, speakers_in
from torchgiva.diarization.moves import after_moves
from torchgiva.diarization.speakers import SURE, Speaker, Stretch, at_most, joined
from torchgiva.errors import SAMPLE_RATES, InputError, require_number, warn
from torchgiva.inputs.waveform import as_recording
from torchgiva.machine.workers import Crew
from torchgiva.recorders.grouping import InStep
from torchgiva.settings import MOST_SPEAKERS
from torchgiva.signal.channels import list_faults, measure_faults
from torchgiva.signal.level import normalize_level
from torchgiva.signal.loudness import loudness, stand_apart
from torchgiva.spatial.array import MicArray, as_array
from torchgiva.tensors.shapes import on_own_device

_BLOCK_SECONDS = 64.0
_MOST_MICS, _MOST_MICS_APART = 6, 16  # the time grows with their square, and more of one array find no more
_SAMPLED_PIECES, _PIECE_SECONDS = 12, 5
_BREATH, _LONGEST_PAUSE, _SHORTEST_TURN = 0.3, 0.5, 0.12  # seconds
_BRIEF = 1.0  # seconds in all. A knock can pass for one word, so such a speaker needs more proof.
_RARE, _STRAY = 0.07, -3.5  # of all the speech, and the logit from which such a speaker joins another
_DOUBT = SURE / 3
_SAME_SOUND = 0.95  # coherence, in phase, that two microphones in a room do not reach

Found = tuple[str, float, float]


class Diarization(NamedTuple):
    turns: list[Found]
    leads: list[Found]  # the moments in which a speaker is the clearest sound


def _chosen_channels(recording: InStep, n_samples: int) -> list[int]:
    """Those that are in step. Of a large array, a few sound ones, judged on pieces from all over."""
    channels = [channel for channel in range(recording.n_channels) if channel not in recording.unusable]
    channels = channels if len(channels) > 1 else list(range(recording.n_channels))
    if len(channels) <= _MOST_MICS:
        return channels
    size = min(n_samples, _PIECE_SECONDS * recording.sample_rate)
    starts = range(0, n_samples - size + 1, max(size, n_samples // _SAMPLED_PIECES))
    sample = normalize_level(torch.cat([recording.read(at, at + size)[channels] for at in starts], 1)[None], None)[0]
    faulty = {
        channels[fault.channel] for fault in list_faults(measure_faults(sample, None)[0]) if fault.kind != "clipped"
    }
    sound = [channel for channel in channels if channel not in faulty]
    if stand_apart(loudness(sample[0], recording.sample_rate)) or len(sound) < 2:
        return channels[:_MOST_MICS_APART]
    count = min(len(sound), _MOST_MICS)
    return [sound[round(index * len(sound) / count)] for index in range(count)]


def _united(stretches: list[Stretch], gap: float = 0) -> list[Stretch]:
    united: list[Stretch] = []
    for start, end in sorted(stretches):
        if united and start - united[-1][1] <= gap:
            start, end = united[-1][0], max(end, united.pop()[1])
        united.append((start, end))
    return united


def _turns_of(speaker: Speaker, speakers: list[Speaker]) -> list[Stretch]:
    """A short pause stays within a turn, unless somebody else takes over in it."""
    others = sorted(start for other in speakers if other is not speaker for start, _ in _united(other.speaks, _BREATH))
    turns: list[Stretch] = []
    for start, end in _united(speaker.speaks, _BREATH):
        paused = turns[-1][1] if turns else -math.inf
        if start - paused < _LONGEST_PAUSE and bisect_left(others, paused - _BREATH) == bisect_left(others, start):
            start = turns.pop()[0]
        turns.append((start, end))
    return [(round(start, 3), math.floor(1000 * end) / 1000) for start, end in turns if end - start >= _SHORTEST_TURN]


def _counted(speakers: list[Speaker], n_blocks: int, n_speakers: int | None) -> list[Speaker]:
    """The people among all that the blocks found. Each block may mislead, so more blocks need more proof."""
    least = math.log(n_blocks)
    speakers, closest = joined([], speakers, -least / 2, n_speakers or 1)
    # Whoever hardly speaks is more likely a stray part of somebody than one more person.
    rare = [speaker for speaker in speakers if speaker.seconds < _RARE * sum(other.seconds for other in speakers)]
    speakers, closest_stray = joined([s for s in speakers if s not in rare], rare, _STRAY, n_speakers or 1)
    proof = {speaker: speaker.is_person - least - SURE * (speaker.seconds < _BRIEF) for speaker in speakers}
    # Where nobody is certain, a doubtful track is of more use than none.
    enough = 0 if any(value > 0 for value in proof.values()) else -_DOUBT
    people = [speaker for speaker in speakers if proof[speaker] > enough]
    doubtful = sorted((s for s in speakers if s not in people and s.is_person > -SURE), key=lambda s: -s.is_person)
    people, may_have_moved = after_moves(people, n_speakers)
    if n_speakers:
        return at_most(people + doubtful[: max(0, n_speakers - len(people))], n_speakers)
    if may_have_moved or min([closest, closest_stray, *map(abs, proof.values())]) < _DOUBT:
        warn(f"the count of {len(people)} speakers is doubtful: if you know it, pass --sources N (n_speakers)")
    return people


def _hear_the_same(speakers: list[Speaker]) -> bool:
    """Whether the channels hold one sound, but for their gain and their noise."""
    places = [speaker.sources[0].place for speaker in speakers]
    return all(p.coherence.any() and np.median(abs(p.coherence.real[p.coherence != 0])) > _SAME_SOUND for p in places)


def diarize(recording: InStep, n_samples: int, n_speakers: int | None, crew: Crew) -> Diarization:
    """As `find_turns`, in memory that does not grow with the recording."""
    rate, channels, speakers = recording.sample_rate, _chosen_channels(recording, n_samples), list[Speaker]()
    spans, live_sets = block_spans(n_samples, rate, _BLOCK_SECONDS), set[tuple[bool, ...]]()
    at_least = (n_speakers or 0) * (len(spans) == 1)

    def prepare(span: tuple[int, int]) -> list[Piece]:
        return pieces_of(recording.read(*span)[channels], span[0], rate)

    def pieces() -> Iterator[Piece]:
        for piece in chain.from_iterable(crew.host.map(prepare, spans)):
            live_sets.add(tuple(piece.is_live))
            yield piece

    def listen(piece: Piece) -> list[Speaker]:
        def between(start: int, stop: int) -> list[Speaker]:
            part = Piece(piece.start + start, piece.audio[:, start:stop], piece.is_live)
            return speakers_in(part, rate, crew.device, at_least)

        return [speaker for _, found in within_memory(between, 0, piece.audio.shape[1], rate) for speaker in found]

    for found in crew.compute.map(listen, pieces()):
        known = [speaker for speaker in speakers if speaker.is_person > -SURE]
        speakers = at_most(joined(known, found, SURE, at_least)[0], MOST_SPEAKERS)
        for speaker in speakers:
            speaker.forget()
    if np.sum(np.any(list(live_sets), 0)) == 1:
        raise InputError(
            "all channels are copies of one or dead, so nothing tells where a voice comes from: "
            "record with two or more microphones, or pass the turns"
        )
    people = _counted(speakers, len(spans), n_speakers)
    if people and _hear_the_same(people):
        warn(
            "the channels hold the same sound, as of one microphone on two inputs or stereo that was folded to mono, "
            "so speakers cannot be told apart by their places: record with two or more microphones, or pass the turns"
        )
    turns = {speaker: spoken for speaker in people if (spoken := _turns_of(speaker, people))}
    names = {speaker: f"speaker{number}" for number, speaker in enumerate(sorted(turns, key=turns.__getitem__))}
    if n_speakers and len(names) < n_speakers:
        warn(f"only {len(names)} of the {n_speakers} speakers were found: the others are too brief, or share a place")
    named = [(name, *turn) for speaker, name in names.items() for turn in turns[speaker]]
    leads = [(name, *lead) for speaker, name in names.items() for lead in speaker.leads]
    return Diarization(sorted(named, key=lambda turn: turn[1]), leads)


def as_count(n_speakers: Any) -> int | None:
    return None if n_speakers is None else require_number("n_speakers", n_speakers, 1, MOST_SPEAKERS, whole=True)


@on_own_device
def find_turns(
    waveform: Any, sample_rate: int, mics: MicArray | None = None, n_speakers: int | None = None
) -> list[Found]:
    """Say who spoke when, overlap included, from where the sound comes from.

    Args:
        waveform: (mics, samples).
        sample_rate: In Hz.
        mics: The array. It is only checked against the channels, since the talkers are measured from the sound.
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
    rate = require_number("sample_rate", sample_rate, *SAMPLE_RATES, whole=True)
    signal: Tensor = as_recording(waveform, None if mics is None else len(as_array(mics)))
    with Crew(signal.device) as crew:
        return diarize(InStep.of(signal, rate, crew.host), signal.shape[1], as_count(n_speakers), crew).turns
