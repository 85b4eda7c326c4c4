"""Listing the recordings of a folder, a glob or a manifest, one row at a time."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, takewhile
from pathlib import Path
from typing import Any

from torchgiva.dataset.reading.columns import collect_fields, column_of, refuse_misspelling
from torchgiva.dataset.reading.lhotse import MAX_JSON, from_lhotse, is_lhotse
from torchgiva.dataset.reading.rendered import is_shar, shar_entries
from torchgiva.errors import InputError
from torchgiva.io.audio import AUDIO_SUFFIXES
from torchgiva.io.structured import parse_json
from torchgiva.io.table import Header, find_header, is_blank, is_comment, split_cells, whole_rows
from torchgiva.io.text import numbered_lines, read_small
from torchgiva.io.turns import Turn

_ESCAPED_KEY = re.compile(r"%[0-9A-F]{2}")  # as our own export may begin one

Lines = Iterator[tuple[int, str]]


@dataclass(frozen=True)
class Row:
    place: str  # for messages
    fields: dict[str, Any]
    error: str | None = None
    decimal_comma: bool = False
    also_from_cwd: bool = False  # Kaldi and Lhotse count relative paths from the working directory
    ignored: Sequence[str] = ()  # columns
    recording: str | None = None  # its name in a list of turns, if that is not the id
    turns: Sequence[dict[str, Any]] = ()  # the fields of each `Turn` that the row itself holds
    is_meeting: bool = False
    bad_turns: Sequence[str] = ()  # what is wrong with the others


def _audio_files(paths: Iterator[Path], root: Path, exclude: Path, passed_over: Counter[str]) -> Iterator[Row]:
    for path in (path for path in paths if not path.name.startswith(".") and not path.is_relative_to(exclude)):
        if path.suffix.lower() in AUDIO_SUFFIXES:
            yield Row(str(path), {"id": path.relative_to(root).with_suffix("").as_posix(), "audio": [str(path)]})
        elif not path.is_dir():
            passed_over[path.suffix.lower() or "no suffix"] += 1


def _walk(root: Path) -> Iterator[Path]:
    for folder, subfolders, names in os.walk(root):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        yield from (Path(folder, name) for name in sorted(names))


def _row(place: str, cells: dict[str, Any], **more: Any) -> Row:
    try:
        fields, ignored = collect_fields(cells)
    except InputError as error:
        return _failed_row(place, cells, error)
    return Row(place, fields, ignored=ignored, **more)


def _failed_row(place: str, cells: Any, error: InputError) -> Row:
    names = (
        [cells[title] for title in cells if column_of(title) == ("id", None, None)] if isinstance(cells, dict) else []
    )
    return Row(place, {"id": names[0]} if names else {}, str(error))


def _json_row(place: str, content: Any, store: Path) -> Row:
    row: Any = {}
    try:
        row = parse_json(content) if isinstance(content, str) else content
        if not isinstance(row, dict):
            raise InputError('not a JSON object: write {"id": "a", "audio": "a.wav", "doa": [45, 135]}')
        if is_lhotse(row):
            cells, recording, turns = from_lhotse(row, store)
            good = [vars(turn) for turn in turns if isinstance(turn, Turn)]
            bad = [f"{place}: {turn}" for turn in turns if not isinstance(turn, Turn)]
            return _row(place, cells, also_from_cwd=True, recording=recording, turns=good, bad_turns=bad)
        for key in row:
            refuse_misspelling(key)
        if isinstance(part := row.get("wav"), dict):  # SpeechBrain's
            row = row | {"wav": part.get("file", part.get("files"))}
            row |= {f"{end}_samples": part[end] for end in ("start", "stop") if end in part}
        return _row(place, row)
    except InputError as error:
        return _failed_row(place, row, error)


def _keyed_entries(path: Path) -> dict[str, Any] | None:
    """SpeechBrain's form: one object, with an entry under each id."""
    try:
        content = parse_json(read_small(path, MAX_JSON))
    except InputError:
        return None
    return content if all(isinstance(entry, dict) for entry in content.values()) and "wav" not in content else None


def _kaldi_rows(lines: Lines, folder: Path) -> Iterator[Row]:
    for number, line in lines:
        name, *rest = line.split(maxsplit=1)
        audio = [entry.strip() for entry in rest]
        if (
            audio
            and len(paths := audio[0].split()) > 1
            and all(os.path.isfile(folder / p) or os.path.isfile(p) for p in paths)
        ):
            audio = paths  # one file per microphone, as ESPnet lists them
        yield Row(f"line {number}", {"id": name, "audio": audio}, also_from_cwd=True)


def _is_header(header: Header) -> bool:
    """A title may mention audio too, so words between spaces must all be names of columns."""
    known = [column and column.field for column in map(column_of, header.names)]
    return "audio" in known and (header.delimiter != " " or all(known))


def _table_rows(lines: Lines) -> Iterator[Row]:
    header = find_header(lines, _is_header)
    if header is None:
        raise InputError("no header with an 'audio' column: start the table with a line such as id,audio,doa")
    for name in header.names:
        refuse_misspelling(name)
        if column_of(name) and header.names.count(name) > 1:
            raise InputError(f"the column {name!r} appears twice: keep one")
    for number, line in whole_rows(lines, header.delimiter):
        cells = split_cells(line, header.delimiter)
        if (is_comment(line) and len(cells) < len(header.names)) or [cell.lower() for cell in cells] == header.names:
            continue  # a comment, or the header again where files were joined
        error = None
        if len(cells) > len(header.names):
            error = f"{len(cells)} cells under {len(header.names)} names: put quotes around a cell that has a delimiter"
        named = dict(zip(header.names, cells, strict=False))
        yield _row(f"line {number}", named, error=error, decimal_comma=header.decimal_comma)


def _is_entry(line: tuple[int, str]) -> bool:
    return not is_blank(line[1]) and not is_comment(line[1])


def _manifest_rows(path: Path, encoding: str | None, store: Path) -> Iterator[Row]:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    every_line = numbered_lines(path, encoding, names_matter=True)
    start = next((entry for entry in every_line if not is_blank(entry[1])), None)
    if start is None:
        return
    lines, opening = chain([start], every_line), start[1].lstrip()[0]
    entries = filter(_is_entry, lines)
    if suffix == ".scp":
        yield from _kaldi_rows(
            (entry for entry in lines if _ESCAPED_KEY.match(entry[1]) or _is_entry(entry)), path.parent
        )
    elif opening == "[" and suffix not in (".csv", ".tsv"):
        content = parse_json(read_small(path, MAX_JSON))
        yield from (_json_row(f"entry {number}", row, store) for number, row in enumerate(content, 1))
    elif opening == "{" and suffix == ".json" and (keyed := _keyed_entries(path)):
        yield from (_json_row(f"entry {key!r}", {"id": key} | row, store) for key, row in keyed.items())
    elif opening == "{" or suffix in (".jsonl", ".ndjson"):
        yield from (_json_row(f"line {number}", line, store) for number, line in entries)
    else:
        yield from _table_rows(lines)


def read_rows(
    source: Path, output: Path, encoding: str | None = None, passed_over: Counter[str] | None = None
) -> Iterator[Row]:
    """The rows of an absolute `source`. Audio below `output` is not taken for input.

    `passed_over` counts, by suffix, a folder's files that are not audio that we read.
    """
    store = output / ".torchgiva/rendered"
    if source.is_dir() and is_shar(source):
        for number, entry in enumerate(shar_entries(source, store), 1):
            place = f"cut {number}"
            yield Row(place, {}, str(entry)) if isinstance(entry, InputError) else _json_row(place, entry, store)
    elif source.is_dir() or (not source.exists() and glob.has_magic(str(source))):
        root = source if source.is_dir() else Path(*takewhile(lambda part: not glob.has_magic(part), source.parts))
        if root.is_relative_to(output):
            raise InputError(f"the recordings are inside the output folder {output}: write to another folder")
        matches = _walk(root) if source.is_dir() else map(Path, sorted(glob.iglob(str(source), recursive=True)))
        yield from _audio_files(matches, root, output, Counter() if passed_over is None else passed_over)
    elif source.suffix.lower() in AUDIO_SUFFIXES:
        yield Row(str(source), {"id": source.stem, "audio": [str(source)]})
    else:
        try:
            yield from _manifest_rows(source, encoding, store)
        except InputError as error:
            raise InputError(str(error) if str(source) in str(error) else f"{source}: {error}") from error
