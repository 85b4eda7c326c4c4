"""Who speaks when in one block of a recording."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgiva.diarization.judges import shipped_judges
from torchgiva.diarization.places import mirror_sides, places_of
from torchgiva.diarization.speakers import SURE, Source, Speaker, joined, same_person
from torchgiva.diarization.tracks import Tracks
from torchgiva.signal.channels import list_faults, measure_faults
from torchgiva.signal.level import normalize_level
from torchgiva.signal.loudness import hiss_channels, loudness
from torchgiva.signal.runs import runs
from torchgiva.tensors.precision import without_autocast

_STEP_SECONDS = 0.1
_STOPPED_SECONDS = 3.0  # of digital silence at a block's end: less may be a gate. Within it, five times as much.
_SHORTEST_SECONDS = 1.0
_STEADY_DB = 2.0  # speech changes by 4 dB or more. A motor's hum that starts can pass for a voice with the judge.
_LEADING = 0.2  # of `Tracks.clear_frames`


class Piece(NamedTuple):
    """A stretch of a block in which the same channels run."""

    start: int  # in the recording's samples
    audio: Tensor  # (its live channels, samples), at the reference level
    is_live: np.ndarray  # (all channels,)


def pieces_of(block: Tensor, start: int, sample_rate: int) -> list[Piece]:
    """Of (mics, samples) on the host. Channels that are dead, copies, or hear only noise are left out."""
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
        pieces += [Piece(start + first, audio[0, torch.from_numpy(is_live)], is_live)] if is_live.any() else []
    return pieces


def _sources(tracks: Tracks, piece: Piece) -> list[tuple[Source, np.ndarray]]:
    """Each with the frames in which it leads."""
    speaks, is_person = shipped_judges(tracks.shares.device).turns(tracks.features())
    is_person = is_person.where(tracks.liveliness(speaks.sigmoid()) > _STEADY_DB, -2 * SURE)
    groups = [torch.ones_like(speaks, dtype=torch.bool)]
    groups += [sides := mirror_sides(tracks), ~sides] if len(piece.audio) == 2 else []
    per_frame = speaks.sigmoid(), tracks.clear_frames > _LEADING, is_person[:, None], tracks.gains[:, None], *groups
    on_host = torch.stack([values.float().expand_as(speaks) for values in per_frame]).cpu().numpy()
    chances, is_leading, logits, gains, *frames = on_host
    places = [places_of(tracks, tracks.clear_frames * group, piece.is_live) for group in groups]
    sources = []
    for track, chance in enumerate(chances):
        whole = Source(places[0][track], chance, float(logits[track, 0]), piece.start, track, float(gains[track, 0]))
        parts = [replace(whole, place=p[track], speaks=chance * f[track]) for p, f in zip(places, frames, strict=True)]
        are_two = (
            len(parts) > 1 and all(side.is_heard for side in parts) and same_person([(parts[1], parts[2])]) < -SURE / 2
        )
        sources += [(source, is_leading[track] * source.speaks > 0.5) for source in (parts[1:] if are_two else [whole])]
    return [(source, leading) for source, leading in sources if source.is_heard]


def speakers_in(piece: Piece, sample_rate: int, device: torch.device, at_least: int = 0) -> list[Speaker]:
    """Whatever may be a person, with its stretches in the recording's seconds."""
    with without_autocast(device):
        tracks = Tracks.of(piece.audio.to(device), sample_rate, at_least)
        leading = dict(_sources(tracks, piece))
    speakers = joined([], [Speaker([source], source.is_person) for source in leading], 0, at_least)[0]
    first, last = piece.start / sample_rate, (piece.start + piece.audio.shape[1]) / sample_rate

    def stretches(marks: np.ndarray) -> list[tuple[float, float]]:
        edges = (first + (np.array(runs(marks)).reshape(-1, 2) - 0.5) * tracks.frame_seconds).clip(first, last)
        return [(start, end) for start, end in edges.tolist() if end > start]

    for speaker in speakers:
        speaker.speaks = stretches(sum(source.speaks for source in speaker.sources) > np.array(0.5))
        speaker.leads = stretches(np.any([leading[source] for source in speaker.sources], 0))
    return [speaker for speaker in speakers if speaker.speaks]
