"""Who speaks when in one block of a recording."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgiva.diarization.judges import shipped_judges
from torchgiva.diarization.places import frame_groups, places_of
from torchgiva.diarization.speakers import SURE, Source, Speaker, joined, same_person
from torchgiva.diarization.tracks import Tracks
from torchgiva.signal.channels import list_faults, measure_faults
from torchgiva.signal.level import normalize_level
from torchgiva.signal.loudness import hiss_channels, loudness
from torchgiva.signal.runs import runs
from torchgiva.spatial.delays import frame_hop
from torchgiva.spatial.polarity import polarity
from torchgiva.tensors.precision import without_autocast

_STEP_SECONDS = 0.1
_STOPPED_SECONDS = 3.0  # of digital silence at a block's end: less may be a gate. Within it, five times as much.
_SHORTEST_SECONDS = 1.0
_STEADY_DB = 2.0  # speech changes by 4 dB or more. A motor's hum that starts can pass for a voice with the judge.
# So can dense clatter, which has about 0.4 of `Tracks.knocking`. A voice seldom has over 0.25, and more costs logits.
_KNOCKING, _KNOCKING_COST = 0.25, 35.0
_SIDE_FRAMES = 60  # of speech, or 2 s. One person's track often has a few frames that are unlike the rest.
_SPEAKING = 0.4  # a chance. It is under a half, since the judge doubts speech that several tracks share.
_LEADING = 0.2  # of `Tracks.clear_frames`


class Piece(NamedTuple):
    """A stretch of a block in which the same channels run."""

    start: int  # in the recording's samples
    audio: Tensor  # (its live channels, samples), at the reference level
    is_live: np.ndarray  # (all channels,)


def pieces_of(block: Tensor, start: int, sample_rate: int) -> list[Piece]:
    """Of (mics, samples) on the host. Dead, copied and hissing channels are left out, and inverted ones turned."""
    size = round(_STEP_SECONDS * sample_rate)
    if block.shape[1] < _SHORTEST_SECONDS * sample_rate:
        return []
    steps, cuts = block.unfold(1, size, size), set()
    is_silent = (steps.amax(-1) == steps.amin(-1)).numpy()
    for first, last in (span for marks in is_silent for span in runs(marks)):
        is_at_edge = first == 0 or last == is_silent.shape[1]
        if (last - first) * _STEP_SECONDS > _STOPPED_SECONDS * (1 if is_at_edge else 5):
            cuts |= {first * size, last * size}
    edges, least = [0], _SHORTEST_SECONDS * sample_rate
    for cut in sorted(cuts):
        edges += [cut] if min(cut - edges[-1], block.shape[1] - cut) >= least else []
    pieces = []
    for first, last in pairwise([*edges, block.shape[1]]):
        audio = normalize_level(block[None, :, first:last], None)[0].float()
        faulty = [fault.channel for fault in list_faults(measure_faults(audio, None)[0]) if fault.kind != "clipped"]
        is_live = ~np.isin(range(len(block)), faulty) & ~is_silent[:, first // size + 1 : last // size - 1].all(1)
        is_live[is_live] = ~hiss_channels(loudness(audio[0], sample_rate)[torch.from_numpy(is_live)]).numpy()
        if is_live.any():
            live = audio[:, torch.from_numpy(is_live)]
            pieces.append(Piece(start + first, live.mul_(polarity(live, sample_rate))[0], is_live))
    return pieces


class _Judged(NamedTuple):
    """A track, on the host."""

    whole: Source
    sides: list[Source]  # the two of a pair's track, or none
    is_leading: np.ndarray  # (frames,)

    def sources(self) -> list[Source]:
        """Its sides, if those are two people."""
        are_heard = bool(self.sides) and all((side.speaks > 0.5).sum() > _SIDE_FRAMES for side in self.sides)
        if are_heard and same_person([(self.sides[0], self.sides[1])]) < -SURE / 2:
            return self.sides
        return [self.whole] if self.whole.is_heard else []


def _judged(piece: Piece, sample_rate: int, device: torch.device, at_least: int) -> list[_Judged]:
    tracks, judges = Tracks.of(piece.audio.to(device), sample_rate, at_least), shipped_judges(device)
    (speaks, is_person), groups = judges.turns(tracks.features()), frame_groups(tracks)
    speaks = speaks.sigmoid()
    is_person = is_person - _KNOCKING_COST * (tracks.knocking(speaks) - _KNOCKING).relu()
    is_person = is_person.where(tracks.liveliness(speaks) > _STEADY_DB, -2 * SURE)
    facts = tracks.clear_frames > _LEADING, is_person[:, None], tracks.gains[:, None], *(speaks * groups)
    is_leading, logits, gains, *chances = torch.stack([values.expand_as(speaks) for values in facts]).cpu().numpy()
    places, judged = places_of(tracks, groups, piece.is_live, judges.voices), []
    for track in range(len(speaks)):
        whole, *sides = (
            Source(place[track], chance[track], float(logits[track, 0]), piece.start, track, float(gains[track, 0]))
            for place, chance in zip(places, chances, strict=True)
        )
        judged.append(_Judged(whole, sides, is_leading[track] > 0))
    return judged


def speakers_in(piece: Piece, sample_rate: int, device: torch.device, at_least: int = 0) -> list[Speaker]:
    """Whatever may be a person, with its stretches in the recording's seconds."""
    with without_autocast(device):
        judged = _judged(piece, sample_rate, device, at_least)
    leading = {source: track.is_leading & (source.speaks > 0.5) for track in judged for source in track.sources()}
    speakers = joined([], [Speaker([source], source.is_person) for source in leading], 0, at_least)[0]
    frame_seconds = frame_hop(sample_rate) / sample_rate
    first, last = piece.start / sample_rate, (piece.start + piece.audio.shape[1]) / sample_rate

    def stretches(marks: np.ndarray) -> list[tuple[float, float]]:
        edges = (first + (np.array(runs(marks)).reshape(-1, 2) - 0.5) * frame_seconds).clip(first, last)
        return [(start, end) for start, end in edges.tolist() if end > start]

    for speaker in speakers:
        speaker.speaks = stretches(sum(source.speaks for source in speaker.sources) > np.array(_SPEAKING))
        speaker.leads = stretches(np.any([leading[source] for source in speaker.sources], 0))
    return [speaker for speaker in speakers if speaker.speaks]
