"""Who speaks when in one block of one place."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgiva.diarization.classifiers import shipped_classifiers
from torchgiva.diarization.places import frame_groups, places_of
from torchgiva.diarization.speakers import SURE, Source, Speaker, Stretch, joined, same_person
from torchgiva.diarization.tracks import Tracks
from torchgiva.signal.runs import runs
from torchgiva.spatial.drift import drift, own_drifts
from torchgiva.tensors.precision import without_autocast

_SIDE_FRAMES = 60  # of speech, or 2 s. One person's track often has a few frames that are unlike the rest.
_SPEAKING_FRAMES = 5  # over which the chance of speech is averaged, so that a blip bridges no pause
_LEADING = 0.2  # of `Tracks.clear_frames`


class Piece(NamedTuple):
    """A stretch of a block in which the same channels of one place run."""

    start: int  # in the recording's samples
    audio: Tensor  # (its live channels, samples)
    is_live: np.ndarray  # (all channels that are listened to,)


class Heard(NamedTuple):
    """A piece's sources, on the host. Times are the recording's, in seconds."""

    sources: dict[Source, np.ndarray]  # each with its `Tracks.clear_frames`
    is_live: np.ndarray
    start: float
    end: float
    frame_seconds: float
    drifts: np.ndarray  # (spans,), from `drift`. One microphone has none.

    def stretches(self, marks: np.ndarray) -> list[Stretch]:
        edges = self.start + (np.array(runs(marks)).reshape(-1, 2) - 0.5) * self.frame_seconds
        return [(start, end) for start, end in edges.clip(self.start, self.end).tolist() if end > start]

    def marks(self, stretches: list[Stretch]) -> np.ndarray:
        """The reverse."""
        marks = np.zeros(len(next(iter(self.sources.values()))), bool)
        for stretch in stretches:
            marks[slice(*(max(0, round((at - self.start) / self.frame_seconds + 0.5)) for at in stretch))] = True
        return marks

    def speakers(self, at_least: int) -> list[Speaker]:
        """Whatever may be a person."""
        candidates = [Speaker([source], source.is_person) for source in self.sources if source.is_heard]
        speakers = joined([], candidates, 0, at_least)[0]
        for speaker in speakers:
            chances = np.sum([source.speaks for source in speaker.sources], 0)
            speaker.speaks = self.stretches(
                np.convolve(chances, np.ones(_SPEAKING_FRAMES), "same") > _SPEAKING_FRAMES / 2
            )
        speakers = [speaker for speaker in speakers if speaker.speaks]
        for speaker in speakers:
            others = [own for other in speakers if other is not speaker and other.is_person > 0 for own in other.speaks]
            speaker.drifts = own_drifts(self.drifts, self.marks(speaker.speaks), self.marks(others))
        return speakers

    def claims(self, missed: list[Stretch], channel: int) -> list[Speaker]:
        """Each of these stretches of speech at a channel goes to the source that has most of its sound."""
        claimed: dict[Source, np.ndarray] = {}
        for marks in filter(np.any, (self.marks([stretch]) for stretch in missed)):
            shares = {s: clear[marks].sum() * 10 ** (s.place.levels[channel] / 10) for s, clear in self.sources.items()}
            owner = max(shares, key=shares.__getitem__)
            claimed[owner] = marks | claimed.get(owner, False)
        return [
            Speaker([replace(source, speaks=np.maximum(source.speaks, marks))], source.is_person, self.stretches(marks))
            for source, marks in claimed.items()
        ]

    def dominant_frames(self, turns: list[list[Stretch]]) -> list[list[Stretch]]:
        """For each speaker with these turns, the moments in which they are the clearest sound."""
        sources = [source for source in self.sources if source.is_heard]
        spoken = np.array([self.marks(own) for own in turns], np.float32)
        chances = np.array([source.speaks for source in sources]).reshape(len(sources), spoken.shape[1])
        shared = spoken @ chances.T
        fits, dominant = (
            shared / (spoken.sum(1)[:, None] + chances.sum(1) - shared + 1),
            [list[Stretch]() for _ in turns],
        )
        while fits.size and fits.max() > 0:
            speaker, index = map(int, np.unravel_index(fits.argmax(), fits.shape))
            is_leading = (self.sources[sources[index]] > _LEADING) & (chances[index] > 0.5) & (spoken[speaker] > 0)
            dominant[speaker], fits[speaker], fits[:, index] = self.stretches(is_leading), 0, 0
        return dominant


def _whole_or_sides(whole: Source, sides: list[Source]) -> list[Source]:
    """A pair's track may hold two people, at mirrored places."""
    are_heard = bool(sides) and all((side.speaks > 0.5).sum() > _SIDE_FRAMES for side in sides)
    return sides if are_heard and same_person([(sides[0], sides[1])]) < -SURE / 2 else [whole]


def listen(piece: Piece, sample_rate: int, device: torch.device, at_least: int = 0, backend: str = "auto") -> Heard:
    with without_autocast(device):
        tracks = Tracks.of(piece.audio.to(device), sample_rate, at_least, backend)
        classifiers = shipped_classifiers(device)
        (speaks, is_person), groups = classifiers.turns(tracks.features()), frame_groups(tracks)
        places = places_of(tracks, groups, piece.is_live, classifiers.voices)
        drifts = speaks[0, :0] if tracks.phases is None else drift(tracks.phases)
    facts = is_person[:, None], tracks.gains[:, None], *(speaks.sigmoid() * groups), *(tracks.clear_frames * groups)
    logits, gains, *per_frame = torch.stack([values.expand_as(speaks) for values in facts]).cpu().numpy()
    sources: dict[Source, np.ndarray] = {}
    start, end = piece.start / sample_rate, (piece.start + piece.audio.shape[1]) / sample_rate
    for track in range(len(speaks)):
        about = float(logits[track, 0]), (start, end), track, float(gains[track, 0])
        own = {
            Source(place[track], chances[track].copy(), *about): clear[track]
            for place, chances, clear in zip(places, per_frame, per_frame[len(places) :], strict=False)
        }
        whole, *sides = own
        sources |= {source: own[source] for source in _whole_or_sides(whole, sides)}
    return Heard(sources, piece.is_live, start, end, tracks.frame_seconds, drifts.cpu().numpy())
