"""Who speaks when: RTTM files, and the tables of a Kaldi data folder."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchgiva.errors import InputError, naming, warn
from torchgiva.io.table import is_blank
from torchgiva.io.text import numbered_lines
from torchgiva.io.values import parse_number, shown

_OTHER_RTTM_TYPES = re.compile(
    r"SPKR-INFO|SEGMENT|NOSCORE|NO_RT_METADATA|(NON-)?LEXEME|NON-(LEX|SPEECH)|FILLER|EDIT|IP|SU|CB|A/P"
)
_RTTM_LINE = "SPEAKER recording 1 start duration <NA> <NA> speaker <NA> <NA>"
_LONGEST_SECONDS = 1e6


@dataclass(frozen=True)
class Turn:
    speaker: str | None
    start: float  # seconds from the recording's start
    end: float | None  # None is the recording's end
    id: str | None = None
    text: str | None = None
    details: dict[str, Any] | None = None  # the rest of a Lhotse supervision


def checked_times(start: Any, end: Any, duration: Any = None) -> tuple[float, float]:
    """From a start and either an end or a duration."""
    first = parse_number(start, "the start")
    last = (
        parse_number(end, "the end") if duration is None else round(first + parse_number(duration, "the duration"), 9)
    )
    if not 0 <= first <= last <= _LONGEST_SECONDS:
        raise InputError(f"a turn from {first:g} to {last:g} is no span of a recording: give rising times in seconds")
    return first, last


def _rows(path: Path, encoding: str | None) -> Iterator[tuple[str, str]]:
    """Each line that is no comment, and its place for a message."""
    for number, line in numbered_lines(path, encoding, names_matter=True):
        if not is_blank(line) and not re.match(r"\s*(;;|#(\s|$))", line):
            yield f"{path}, line {number}", line.strip()


def _rttm_turn(line: str) -> tuple[str, Turn] | None:
    cells = [cell.strip() for cell in line.split("\t")] if line.count("\t") >= 7 else line.split()
    if _OTHER_RTTM_TYPES.fullmatch(cells[0].upper()):
        return None
    if cells[0].upper() != "SPEAKER" or not 8 <= len(cells) <= 10 or cells[7].upper() in ("<NA>", ""):
        raise InputError(f"not a turn, or a name has a space in it: write '{_RTTM_LINE}'")
    if len(cells) > 8 and not re.fullmatch(r"<?NA>?|[-+\d.,e]*", cells[8], re.IGNORECASE):
        raise InputError(f"{shown(cells[8])} follows the speaker: write the name without spaces, as in '{_RTTM_LINE}'")
    return cells[1], Turn(cells[7], *checked_times(cells[3], None, cells[4]))


def rttm_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    names = (file for file in path.rglob("*") if re.fullmatch(r"([^.].*\.)?rttm(\.gz)?", file.name.lower()))
    if not (files := sorted(file for file in names if file.is_file())):
        raise InputError(f"{path} holds no .rttm file: give an RTTM file, or a folder of them")
    return files


def read_rttm(path: Path, encoding: str | None = None) -> Iterator[tuple[str, Turn]]:
    """Each turn of a file or a folder of them, with its recording's name."""
    for place, line in (row for file in rttm_files(path) for row in _rows(file, encoding)):
        with naming(place):
            found = _rttm_turn(line)
        if found is not None and found[1].start == found[1].end:
            warn(f"{place}: the turn has no duration, so it gives no file")
        elif found is not None:
            yield found


def read_segments(path: Path, encoding: str | None = None) -> Iterator[tuple[str, Turn]]:
    """Kaldi's `segments`. The speakers are in another table."""
    for place, line in _rows(path, encoding):
        with naming(place):
            cells = line.split()
            if len(cells) not in (4, 5):
                raise InputError(f"{len(cells)} fields: write 'utterance recording start end', in seconds")
            is_open = parse_number(cells[3], "the end") == -1
            start, end = checked_times(cells[2], cells[2 if is_open else 3])
            if start == end and not is_open:
                raise InputError("the segment has no duration: correct it, or delete the line")
        yield cells[1], Turn(None, start, None if is_open else end, cells[0])


def read_kaldi_table(path: Path, encoding: str | None = None) -> Iterator[tuple[str, str, str]]:
    """Each line's place, its key, and the rest."""
    for place, line in _rows(path, encoding):
        key, *rest = line.split(maxsplit=1)
        yield place, key, "".join(rest)
