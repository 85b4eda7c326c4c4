"""A transcript as plain text, as SegLST, and as subtitles that can be read."""

import json
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from torchgiva.errors import printable
from torchgiva.io.atomic import write_lines
from torchgiva.io.labels import CUE_LINES, CUE_SECONDS, CUE_WIDTH, Cue, clock, cue_lines, srt_lines, vtt_lines
from torchgiva.transcript.segments import Segment

SUFFIXES = (".txt", ".seglst.json", ".srt", ".vtt")
_PIECE = 12  # characters, into which text without spaces is cut
_LONGEST_NAME = CUE_WIDTH - 2


def cues_of(segment: Segment) -> Iterator[Cue]:
    """A word's time is estimated from its place in the text, and from the pauses in the sound."""
    speaker, words = segment.speaker and printable(segment.speaker)[:_LONGEST_NAME], printable(segment.words).split()
    pieces = [p for word in words for p in _cut(f"{word} ")]
    shares = np.cumsum([0, *map(len, pieces)]) / max(1, sum(map(len, pieces)))
    times = np.interp(shares, segment.progress, np.linspace(segment.start, segment.end, len(segment.progress))).round(3)
    edges = [0]
    for index in range(1, len(pieces)):
        text, first = "".join(pieces[edges[-1] : index + 1]), edges[-1]
        is_sentence = pieces[index - 1].rstrip()[-1:] in ".?!。" and times[index] - times[first] > CUE_SECONDS / 3
        if is_sentence or len(cue_lines(speaker, text)) > CUE_LINES or times[index + 1] - times[first] > CUE_SECONDS:
            edges.append(index)
    for first, last in pairwise([*edges, len(pieces)]) if pieces else ():
        start, end = float(times[first]), float(min(times[last], times[first] + CUE_SECONDS))
        yield Cue(speaker, start, max(end, start + 0.001), "".join(pieces[first:last]).strip())


def _cut(word: str) -> list[str]:
    return [word] if len(word) <= CUE_WIDTH else [word[at : at + _PIECE] for at in range(0, len(word), _PIECE)]


def text_lines(segments: Sequence[Segment]) -> list[str]:
    return [
        printable(f"[{clock(own.start)[:-4]}] {'' if own.speaker is None else f'{own.speaker}: '}{own.words}")
        for own in segments
    ]


def write_transcript(segments: Sequence[Segment], folder: Path, name: str) -> None:
    rows = [
        {
            "session_id": name,
            "speaker": own.speaker or "",
            "start_time": round(own.start, 3),
            "end_time": round(own.end, 3),
            "words": own.words,
        }
        for own in segments
    ]
    cues = sorted((cue for segment in segments for cue in cues_of(segment)), key=lambda cue: cue.start)
    contents = text_lines(segments), [json.dumps(rows, indent=1)], srt_lines(cues), vtt_lines(cues)
    for suffix, lines in zip(SUFFIXES, contents, strict=True):
        write_lines(folder / f"{name}{suffix}", lines)
