"""Lhotse's recordings, cuts and supervisions, as rows and turns of our own."""

from collections.abc import Container, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchgiva.dataset.reading.rendered import in_files
from torchgiva.errors import InputError, naming
from torchgiva.io.structured import parse_json
from torchgiva.io.table import is_blank
from torchgiva.io.text import numbered_lines, read_small
from torchgiva.io.turns import Line, Turn, at_line, checked_times, speaker_name
from torchgiva.io.values import parse_number

MAX_JSON = 64 << 20  # bytes: unlike JSON Lines, it has to be read whole
_DETAILS = ("language", "gender", "custom")


def is_lhotse(row: dict[str, Any]) -> bool:
    is_recording = isinstance(row.get("sources"), list) and "sampling_rate" in row
    return is_recording or (isinstance(row.get("type"), str) and row["type"].endswith("Cut"))


@contextmanager
def _expecting_lhotse() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise InputError(f"not a complete Lhotse entry ({error!r}): write the manifest again with Lhotse") from error


def _turn(supervision: dict[str, Any], cut_start: float = 0) -> Turn | InputError:
    try:
        with _expecting_lhotse():
            start = round(cut_start + parse_number(supervision["start"], "the start"), 6)
            text = None if supervision.get("text") is None else str(supervision["text"])
            details = {name: supervision[name] for name in _DETAILS if supervision.get(name) is not None}
            times = checked_times(start, round(start + parse_number(supervision["duration"], "the duration"), 6))
            return Turn(speaker_name(supervision.get("speaker")), *times, str(supervision["id"]), text, details or None)
    except InputError as error:
        return error


def from_lhotse(row: dict[str, Any], store: Path) -> tuple[dict[str, Any], str, list[Turn | InputError]]:
    """The row's fields, its recording's id and its supervisions. Directions and the like come from a cut's `custom`."""
    with _expecting_lhotse():
        is_cut, row = "type" in row, in_files(row, store)
    if is_cut and "recording" not in row:
        raise InputError(f"a {row['type']} has no recording of its own: save its audio first, with save_audios")
    with _expecting_lhotse():
        recording = row["recording"] if is_cut else row
        every = sorted(channel for source in recording["sources"] for channel in source["channels"])
        wanted = row["channel"] if is_cut else recording.get("channel_ids") or every
        wanted = wanted if isinstance(wanted, list) else [wanted]
        sources = [source for source in recording["sources"] if set(source["channels"]) & set(wanted)]
        for source in sources:
            if source["type"] != "file":
                raise InputError(
                    f"a source of type {source['type']!r} is never fetched or run: save it to a file first"
                )
        stored = [channel for source in sources for channel in source["channels"]]
        channels = [stored.index(channel) for channel in wanted]
        fields = {"id": row["id"], "audio": [source["source"] for source in sources]}
        if channels != list(range(len(every))):  # otherwise the run's own choice of channels applies
            fields["channels"] = channels
        if is_cut:
            fields |= {"offset": row["start"], "duration": row["duration"]}
        turns = [_turn(supervision, row["start"]) for supervision in row.get("supervisions") or ()] if is_cut else []
        return (row.get("custom") or {}) | fields, str(recording["id"]), turns


def read_supervisions(path: Path, encoding: str | None = None, refused: Container[str] = ()) -> Iterator[Line]:
    for number, line in numbered_lines(path, encoding, names_matter=True):
        if is_array := line.lstrip().startswith("["):
            with naming(path):
                entries = parse_json(read_small(path, MAX_JSON))
        else:
            try:
                entries = [] if is_blank(line) else [parse_json(line)]
            except InputError as error:
                yield Line(None, at_line(path, number, error))
                continue
        for entry in entries:
            recording = str(entry["recording_id"]) if isinstance(entry, dict) and "recording_id" in entry else None
            if recording not in refused:
                turn = (
                    _turn(entry) if recording is not None else InputError("no recording_id: give Lhotse's supervisions")
                )
                yield Line(recording, turn if isinstance(turn, Turn) else at_line(path, number, turn))
        if is_array:
            return
