"""Who speaks when, as Audacity's labels and as subtitles whose cues name their speaker."""

import csv
import html
import re
import textwrap
from collections.abc import Container, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from torchgiva.errors import InputError, collected_warnings, printable
from torchgiva.io.text import numbered_lines
from torchgiva.io.turns import Line, Turn, at_line, checked_times, read_rttm, speaker_name

CUE_WIDTH, CUE_LINES, CUE_SECONDS = 42, 2, 7.0
_CLOCK = r"(?:(\d+):)?(\d\d?):(\d\d)[.,](\d{1,3})"
_TIMING = re.compile(rf"\s*{_CLOCK}\s*-->\s*{_CLOCK}")
_TIME = r'"?(-?[\d.,]+(?:[eE][-+]?\d+)?)"?'  # a spreadsheet may quote it, or write it with an exponent
_LABEL = re.compile(rf"\s*{_TIME}\t+{_TIME}(?:\t(.*))?$")
_LOOKED_AT = 12  # lines, to tell a file's kind
_JOINED_SECONDS = 0.002  # between two cues of one turn


class Cue(NamedTuple):
    speaker: str | None
    start: float
    end: float
    text: str


def _audacity_turn(line: str) -> Turn:
    if not (cells := _LABEL.match(line)):
        raise InputError("not a label: write its start, its end and the speaker, with tabs between them")
    is_quoted = line.lstrip().startswith('"') and cells[3]
    if (speaker := speaker_name(next(csv.reader([cells[3]]))[0] if is_quoted else cells[3])) is None:
        raise InputError("the label has no text: write the speaker's name in it")
    return Turn(speaker, *checked_times(*(cell.replace(",", ".") for cell in cells.group(1, 2))))


def _cue_turn(timing: re.Match[str], text: str) -> Turn:
    parts = timing.groups("0")
    times = (3600 * int(h) + 60 * int(m) + float(f"{s}.{rest}") for h, m, s, rest in (parts[:4], parts[4:]))
    named = re.match(r"<v(?:\.\S*)?\s([^>]+)>", text) or re.match(r"(.+?):(?:\s|$)", re.sub(r"</?[biu]>", "", text))
    if named is None:
        raise InputError("the cue names no speaker: begin it with their name and a colon")
    return Turn(speaker_name(html.unescape(named[1])), *checked_times(*(round(time, 3) for time in times)))


def _read_cues(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, Turn | InputError]]:
    """A speaker's cues that follow each other without a gap are one turn."""
    begun: dict[str | None, tuple[int, Turn]] = {}
    for number, line in lines:
        if "-->" not in line:
            continue
        try:
            if not (timing := _TIMING.match(line)):
                raise InputError("not a cue's times: write them as 00:00:01,000 --> 00:00:02,500")
            turn = _cue_turn(timing, " ".join(iter(lambda: next(lines, (0, ""))[1].strip(), "")))
        except InputError as error:
            yield number, error
            continue
        if (last := begun.pop(turn.speaker, None)) and abs(turn.start - (last[1].end or 0)) <= _JOINED_SECONDS:
            number, turn, last = last[0], replace(last[1], end=turn.end), None
        yield from [last] if last else []
        begun[turn.speaker] = number, turn
    yield from begun.values()


def _read_audacity(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, Turn | InputError]]:
    for number, line in lines:
        if line.strip() and not line.startswith("\\"):  # which gives a label's frequencies
            try:
                yield number, _audacity_turn(line)
            except InputError as error:
                yield number, error


def _read_labels(path: Path, encoding: str | None = None) -> Iterator[Line] | None:
    """None if the file holds neither labels nor subtitles. Its name is the recording's."""
    lines, head = numbered_lines(path, encoding, names_matter=True), list[tuple[int, str]]()
    while len(head) < _LOOKED_AT and (line := next(lines, None)):
        head += [line] if line[1].strip() or head else []
    is_cued = any(_TIMING.match(line) or line.startswith("WEBVTT") for _, line in head)
    if not (is_cued or any(_LABEL.match(line) for _, line in head)):
        return None
    name = re.sub(r"(\.labels)?\.\w+(\.gz)?$", "", path.name)
    entries = (_read_cues if is_cued else _read_audacity)(chain(head, lines))
    return (Line(name, turn if isinstance(turn, Turn) else at_line(path, number, turn)) for number, turn in entries)


def audacity_lines(turns: Iterable[tuple[object, float, float]]) -> Iterator[str]:
    return (f"{start:.6f}\t{end:.6f}\t{printable(str(speaker))}" for speaker, start, end in turns)


def cue_lines(speaker: str | None, text: str) -> list[str]:
    """As they are shown, with the speaker's name before the first."""
    return textwrap.wrap(printable(f"{speaker}: {text}" if speaker else text), CUE_WIDTH, break_on_hyphens=False)


def clock(seconds: float, decimal: str = ",") -> str:
    whole, milliseconds = divmod(round(1000 * seconds), 1000)
    return f"{whole // 3600:02d}:{whole // 60 % 60:02d}:{whole % 60:02d}{decimal}{milliseconds:03d}"


def _as_text(line: str) -> str:
    """Players read tags, entities and styles in braces."""
    return html.escape(line, quote=False).replace("{", "&#123;")


def srt_lines(cues: Iterable[Cue]) -> Iterator[str]:
    for number, cue in enumerate(cues, 1):
        yield from (str(number), f"{clock(cue.start)} --> {clock(cue.end)}")
        yield from (*map(_as_text, cue_lines(cue.speaker, cue.text)), "")


def vtt_lines(cues: Iterable[Cue]) -> Iterator[str]:
    yield from ("WEBVTT", "")
    for cue in cues:
        yield f"{clock(cue.start, '.')} --> {clock(cue.end, '.')}"
        yield from (*map(_as_text, cue_lines(cue.speaker, cue.text)), "")


def read_turns(path: Path, encoding: str | None = None, refused: Container[str] = ()) -> Iterator[Line]:
    """From an RTTM, from labels or from subtitles, whatever the file is called."""
    with collected_warnings() as doubts:
        labels = _read_labels(path, encoding)
    for _, doubt in doubts if labels else ():
        doubt.warn()
    return labels or read_rttm(path, encoding, refused)
