"""Who speaks when: RTTM files, and the tables of a Kaldi data folder."""

import re
import unicodedata
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

from torchgiva.errors import InputError
from torchgiva.io.atomic import write_lines
from torchgiva.io.table import is_blank
from torchgiva.io.text import numbered_lines
from torchgiva.io.values import parse_number, shown

_OTHER_RTTM_TYPES = re.compile(
    r"SPKR-INFO|SEGMENT|NOSCORE|NO_RT_METADATA|(NON-)?LEXEME|NON-(LEX|SPEECH)|FILLER|EDIT|IP|SU|CB|A/P"
)
_UNSET = r"<?NA>?|[-+\d.,e]*"  # a field that holds nothing, or a number
# As diarisers name their speakers.
NUMBERED = re.compile(r"(speaker|spkr?|talker|cluster|s|)[-_ ]?(\d{1,2}|[a-z])", re.IGNORECASE)
_RTTM_LINE = "SPEAKER recording 1 start duration <NA> <NA> speaker <NA> <NA>"
_LONGEST_SECONDS, _ROUNDING_SECONDS = 1e6, 0.5


class NumberedSpeakers(InputError):
    """It puts every line of a recording in doubt, and not just one."""


@dataclass(frozen=True)
class Turn:
    speaker: str | None
    start: float  # seconds from the recording's start
    end: float | None  # None is the recording's end
    id: str | None = None
    text: str | None = None
    details: dict[str, Any] | None = None  # the rest of a Lhotse supervision


class Line(NamedTuple):
    """One entry of a list of turns."""

    recording: str | None  # None if even that cannot be read
    turn: Turn | InputError  # or what is wrong with it, and where


def as_word(name: object, also: str = "") -> str:
    """A name for a table whose cells end at white space. Different names give different words."""

    def escaped(place: int, letter: str) -> str:
        is_special = letter in "% " + also or not letter.isprintable() or (place == 0 and letter in "#;<")
        return quote(letter, "", errors="surrogatepass") if is_special else letter

    return "".join(escaped(*entry) for entry in enumerate(str(name)))


def from_word(word: str) -> str:
    """Undoes `as_word`. A word that it cannot have written stays as it is."""
    name = unquote(word) if "%" in word else word
    return name if word in (name, as_word(name), as_word(name, "!")) else word


def speaker_name(given: Any) -> str | None:
    """One text for one person, whichever way a file's writer typed it."""
    if given is None or given != given:
        return None
    name = str(int(given) if isinstance(given, float) and given.is_integer() else given)
    return unicodedata.normalize("NFC", name.strip()) or None


def checked_times(start: Any, end: Any, duration: Any = None) -> tuple[float, float]:
    """From a start and either an end or a duration. A start that rounding has left below zero is mended."""
    first = parse_number(start, "the start")
    last = (
        parse_number(end, "the end") if duration is None else round(first + parse_number(duration, "the duration"), 9)
    )
    if not (first >= -_ROUNDING_SECONDS and max(first, 0) < last <= _LONGEST_SECONDS):
        raise InputError(f"a turn from {first:g} to {last:g} is no span of a recording: give rising times in seconds")
    return max(first, 0.0), last


def _rows(path: Path, encoding: str | None) -> Iterator[tuple[int, str]]:
    """Each line that is no comment, and its number."""
    for number, line in numbered_lines(path, encoding, names_matter=True):
        if line.startswith("SPEAKER") or not (is_blank(line) or re.match(r"\s*(;;|#(\s|$))", line)):
            yield number, line.strip()


def _rttm_turn(cells: list[str], numbers: dict[tuple[str, str], str]) -> Turn:
    """`numbers` keeps the whole number that followed each recording's speakers, where one did."""
    if len(cells) > 10 and all(re.fullmatch(_UNSET, cell, re.IGNORECASE) for cell in (*cells[5:7], *cells[-2:])):
        cells = [*cells[:7], " ".join(cell for cell in cells[7:-2] if cell.upper() != "<NA>"), *cells[-2:]]
    if cells[0].upper() != "SPEAKER" or not 8 <= len(cells) <= 10 or cells[7].upper() in ("<NA>", ""):
        raise InputError(f"not a turn, or the recording's name has a space in it: write '{_RTTM_LINE}'")
    after, speaker = cells[8] if len(cells) > 8 else "", cells[7]
    if not re.fullmatch(_UNSET, after, re.IGNORECASE) or after.lower() == "e":
        raise InputError(f"{shown(after)} follows the speaker: end the line with two <NA>, as in '{_RTTM_LINE}'")
    if after.isdigit() and numbers.setdefault((cells[1], speaker), after) != after:
        raise NumberedSpeakers(
            f"{shown(speaker)} is followed by {numbers[cells[1], speaker]} and by {after}, "
            "which could be part of a name with a space: write names without spaces, "
            "and a confidence with a decimal point"
        )
    return Turn(speaker_name(from_word(speaker)), *checked_times(cells[3], None, cells[4]))


def rttm_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    names = (file for file in path.rglob("*") if re.fullmatch(r"([^.].*\.)?rttm(\.gz)?", file.name.lower()))
    if not (files := sorted(file for file in names if file.is_file())):
        raise InputError(f"{path} holds no .rttm file: give an RTTM file, or a folder of them")
    return files


def at_line(path: Path, number: int, error: InputError) -> InputError:
    return type(error)(f"{path}, line {number}: {error}")


def read_rttm(path: Path, encoding: str | None = None, refused: Container[str] = ()) -> Iterator[Line]:
    """The lines of one file. Those of `refused` recordings, which may grow meanwhile, are passed over quickly."""
    numbers: dict[tuple[str, str], str] = {}
    for number, line in _rows(path, encoding):
        cells = [cell.strip() for cell in line.split("\t")] if line.count("\t") >= 7 else line.split()
        recording = from_word(cells[1]) if len(cells) > 1 and cells[0].upper() == "SPEAKER" else None
        if recording in refused or _OTHER_RTTM_TYPES.fullmatch(cells[0].upper()):
            continue
        try:
            yield Line(recording, _rttm_turn(cells, numbers))
        except InputError as error:
            yield Line(recording, at_line(path, number, error))


def read_segments(path: Path, encoding: str | None = None, refused: Container[str] = ()) -> Iterator[Line]:
    """Kaldi's `segments`. The speakers are in another table."""
    for number, line in _rows(path, encoding):
        cells = line.split()
        if (recording := cells[1] if len(cells) > 1 else None) in refused:
            continue
        try:
            if len(cells) not in (4, 5):
                raise InputError(f"{len(cells)} fields: write 'utterance recording start end', in seconds")
            is_open = parse_number(cells[3], "the end") == -1
            start, end = checked_times(cells[2], _LONGEST_SECONDS if is_open else cells[3])
            yield Line(recording, Turn(None, start, None if is_open else end, cells[0]))
        except InputError as error:
            yield Line(recording, at_line(path, number, error))


def read_kaldi_table(path: Path, encoding: str | None = None) -> Iterator[tuple[str, str]]:
    """Each line's key, and the rest."""
    for _, line in _rows(path, encoding):
        key, *rest = line.split(maxsplit=1)
        yield key, "".join(rest)


def rttm_line(recording: str, speaker: object, start: float, duration: float) -> str:
    times = f"{start:.3f} {max(duration, 0.001):.3f}"
    return f"SPEAKER {as_word(recording)} 1 {times} <NA> <NA> {as_word(speaker)} <NA> <NA>"


def write_rttm(path: Path, recording: str, turns: Iterable[Turn]) -> None:
    write_lines(path, (rttm_line(recording, turn.speaker, turn.start, (turn.end or 0) - turn.start) for turn in turns))
