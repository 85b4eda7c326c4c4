"""The files that a separated recording is written to."""

import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from torchgiva.errors import InputError, warn
from torchgiva.io.atomic import atomic_path, write_lines
from torchgiva.io.output import Spool, distinct_file_names, require_no_input, set_aside, talker_path, warn_about_stale
from torchgiva.io.turns import Turn, write_rttm
from torchgiva.meeting.turns import FoundTurns

_SPAN_FORMAT = 1


def rest_path(folder: Path, name: str) -> Path:
    return folder / f"{name}.rest.wav"


def _span_path(turns_path: Path) -> Path:
    return turns_path.with_suffix(".json")


def keep_turns(path: Path, name: str, turns: FoundTurns, is_shifted: bool) -> None:
    """Write found turns. Other ones that are there may have been corrected by hand, so they are kept.

    If the turns do not count within the first file's own span, a small file beside them says so.
    """
    if turns or path.exists():
        with atomic_path(path) as fresh:
            write_rttm(fresh, name, (Turn(str(speaker), start, end) for speaker, start, end in turns))
            if path.exists() and path.read_bytes() != fresh.read_bytes():
                kept = set_aside(path).name
                warn("kept turns", f"{path} held other turns, now kept as {kept}: pass that to --rttm to use them")
    if turns and is_shifted:
        write_lines(_span_path(path), [json.dumps({"format": _SPAN_FORMAT, "span": turns.span})])
    elif stored_span(path):
        _span_path(path).unlink()


def stored_span(turns_path: Path) -> tuple[int, int] | None:
    """What `keep_turns` wrote beside a file of turns, or beside the one that it set aside."""
    path = _span_path(turns_path.with_name(re.sub(r"\.old\d+$", "", turns_path.name)))
    if not (path.name.endswith(".found.json") and path.is_file()):
        return None
    try:
        content = json.loads(path.read_bytes())
        start, stop = map(int, content["span"] if content["format"] == _SPAN_FORMAT else ())
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} should say from when the turns count: delete it, or upgrade torchgiva") from error
    return start, stop


def earlier_tracks(folder: Path, name: str, inputs: Iterable[Path]) -> list[Path]:
    """Those named NAME_LABEL.wav, and the rest. With a further underscore they may be another recording's."""
    named, given = re.compile(re.escape(name) + r"(_[^_]+|\.rest)\.wav"), {path.resolve() for path in inputs}
    return [path for path in folder.glob("*.wav") if named.fullmatch(path.name) and path.resolve() not in given]


def write_tracks(
    pieces: Iterable[Tensor],
    folder: Path,
    name: str,
    speakers: Sequence[Any],
    with_rest: bool,
    sample_rate: int,
    sample_format: str,
    inputs: Sequence[Path],
) -> tuple[list[Path], float]:
    """From consecutive pieces (the speakers and perhaps the rest, samples). Returns the speakers' files and gain."""
    labels = distinct_file_names(list(map(str, speakers)), max(32, 240 - len(name.encode(errors="replace"))))
    paths = [talker_path(folder, name, label) for label in labels] + [rest_path(folder, name)] * with_rest
    require_no_input(paths, {path.resolve() for path in inputs}.__contains__)
    gain = 1.0
    if paths:
        folder.mkdir(parents=True, exist_ok=True)
        with Spool(folder) as spool:
            for piece in pieces:
                spool.add(piece)
            gain = spool.save(paths, sample_rate, sample_format)
    warn_about_stale(earlier_tracks(folder, name, inputs), paths)
    return paths[: len(labels)], gain
