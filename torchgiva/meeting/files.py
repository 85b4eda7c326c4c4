"""The files that a separated recording is written to."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

from torch import Tensor

from torchgiva.errors import InputError, warn
from torchgiva.io.atomic import atomic_path, write_lines
from torchgiva.io.output import Spool, distinct_file_names, require_no_input, set_aside, talker_path, warn_about_stale
from torchgiva.io.text import numbered_lines
from torchgiva.io.turns import rttm_line
from torchgiva.meeting.summary import SUMMARY_SUFFIX, Summary

SPAN_COMMENT = ";; torchgiva: keep this line. The times count within the first file's samples {} to {}"


def rest_path(folder: Path, name: str) -> Path:
    return folder / f"{name}.rest.wav"


def write_editable(path: Path, lines: list[str]) -> None:
    """Write turns. Other ones that are there may have been corrected by hand, so they are kept."""
    if lines or path.exists():
        with atomic_path(path) as fresh:
            write_lines(fresh, lines)
            if path.exists() and path.read_bytes() != fresh.read_bytes():
                kept = set_aside(path).name
                warn("kept turns", f"{path} held other turns, now kept as {kept}: pass that to --rttm to use them")


def stored_span(path: Path) -> tuple[int, int] | None:
    """The `Timeline.span` of turns that we wrote: from the summary beside them, or as the report's RTTM states it."""
    summary = path.with_name(
        re.sub(r"\.(found\.rttm|labels\.txt|srt|vtt)(\.old\d+)?$", SUMMARY_SUFFIX, path.name) or "_"
    )
    if summary != path and summary.is_file() and (span := Summary.read(summary).span):
        return span[0], span[1]
    with suppress(InputError):  # whoever reads the turns reports that
        for _, line in islice(numbered_lines(path), 3):
            if stated := re.match(r"\s*;;\s+torchgiva:.*samples\s+(-?\d+)\s+to\s+(\d+)", line):
                return int(stated[1]), int(stated[2])
    return None


def earlier_tracks(folder: Path, name: str, inputs: Iterable[Path]) -> list[Path]:
    """Those named NAME_LABEL.wav, and the rest. With a further underscore they may be another recording's."""
    named, given = re.compile(re.escape(name) + r"(_[^_]+|\.rest)\.wav"), {path.resolve() for path in inputs}
    return [path for path in folder.glob("*.wav") if named.fullmatch(path.name) and path.resolve() not in given]


def write_meeting(
    summary: Summary, pieces: Iterable[Tensor], folder: Path, name: str, sample_format: str, keeps_rest: bool
) -> tuple[Summary, float]:
    """From consecutive pieces (the speakers and then the rest, samples). Returns what was written, and its gain."""
    labels = distinct_file_names(list(map(str, summary.speakers)), max(32, 240 - len(name.encode(errors="replace"))))
    tracks, inputs, gain = [talker_path(folder, name, label) for label in labels], list(map(Path, summary.inputs)), 1.0
    paths = tracks + [rest_path(folder, name)] * (keeps_rest or bool(summary.rest_speech))
    require_no_input(paths, {path.resolve() for path in inputs}.__contains__)
    folder.mkdir(parents=True, exist_ok=True)
    with Spool(folder) as spool:
        for piece in pieces if paths else ():
            spool.add(piece[: len(paths)])
        gain = spool.save(paths, summary.sample_rate, sample_format)
    warn_about_stale(earlier_tracks(folder, name, inputs), paths)
    if summary.are_found:
        lines = [rttm_line(name, speaker, start, end - start) for speaker, start, end in summary.turns]
        write_editable(folder / f"{name}.found.rttm", lines)
    written = replace(summary, tracks=[path.name for path in tracks], rest=paths[-1].name if paths != tracks else None)
    written.write(folder, name)
    return written, gain
