"""Giving found speakers the names of the people whose voices are known."""

from dataclasses import replace

import torch
from torch import Tensor

from torchgiva.diarization.enrolled import KEPT_SECONDS, RATE, Voices, speech_of
from torchgiva.diarization.voiceprints import voiceprint
from torchgiva.errors import warn
from torchgiva.io.turns import NUMBERED
from torchgiva.meeting.tracks import MeetingTracks
from torchgiva.meeting.turns import FoundTurns


def spoken_by_each(result: MeetingTracks) -> list[Tensor]:
    """For each speaker, the first of their turns, end to end. That is enough to know their voice by."""
    most, parts = 2 * KEPT_SECONDS * result.channels.sample_rate, [list[Tensor]() for _ in result.turns.speakers]
    for first, tracks in result.pieces():
        for speaker, start, stop in result.turns.spans.values():
            if speaker in tracks and stop > first and sum(map(len, parts[speaker])) < most:
                own = tracks[speaker][max(0, start - first) : stop - first]
                parts[speaker] += [own.clone()] if len(own) else []
    return [torch.cat(own) if own else torch.zeros(0) for own in parts]


def voiceprints(result: MeetingTracks) -> dict[str, list[float]]:
    """Of the speakers who are only numbered. That of somebody who says too little is empty."""
    prints = {}
    for speaker, sound in zip(result.turns.speakers, spoken_by_each(result), strict=True):
        if NUMBERED.fullmatch(str(speaker)):
            speech = speech_of(sound, result.channels.sample_rate)
            prints[speaker] = (
                voiceprint(speech, RATE).double().round(decimals=4).tolist() if len(speech) >= 2 * RATE else []
            )
    return prints


def named(result: MeetingTracks, voices: Voices) -> MeetingTracks:
    names = {}
    for speaker, match in zip(
        result.turns.speakers, voices.match(spoken_by_each(result), result.channels.sample_rate), strict=True
    ):
        names[speaker] = match.name or speaker
        if match.nearest:
            warn(
                "voice", f"{speaker} may be {match.nearest!r}, and is left unnamed: enroll more of that person's speech"
            )
    listed = FoundTurns([(names[speaker], start, end) for speaker, start, end in result.listed], result.listed.span)
    return replace(result, listed=listed, turns=result.turns._replace(speakers=list(names.values())))
