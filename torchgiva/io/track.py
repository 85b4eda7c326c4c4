"""Directions over time, from a table or a manifest row."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

from torchgiva.errors import InputError, naming
from torchgiva.io.structured import normalize_name
from torchgiva.io.table import Header, find_header, is_comment, split_cells, whole_rows
from torchgiva.io.text import numbered_lines
from torchgiva.io.values import parse_angle, parse_angles, parse_number, shown

_MAX_BYTES = 64 << 20
_TIME = re.compile(r"(time|t|seconds)([_(\[]+s(ec(onds)?)?[)\]]?)?")
_INDEX = re.compile(r"|#|unnamed.*|\.\.\.\d+|(row|frame|step|sample)?_?(index|idx|id|no|nr|number)?|level_0")
_NO_AZIMUTH = re.compile(
    r"(^|_)(elevation|elev|std|conf(idence)?|dist(ance)?|prob(ability)?|energy|activ(e|ity)|timestamp)(\d*$|[_(\[])"
)
_RADIANS = re.compile(r"[_(\[]rad(ians)?[)\]]?$")


class TrackTable(NamedTuple):
    times: list[Any]  # seconds
    azimuths: list[Any]  # degrees, a row per time
    names: list[str]  # of the talkers' columns


def _is_header(header: Header) -> bool:
    """A title may mention time too, so between spaces it has to come first."""
    return len(header.names) > 1 and any(map(_TIME.fullmatch, header.names[: 1 if header.delimiter == " " else None]))


def _is_talker(name: str) -> bool:
    if _NO_AZIMUTH.search(name):
        raise InputError(f"the column {shown(name)} is no azimuth: keep the time, and one column for each talker")
    return not _INDEX.fullmatch(name)


def _counts(n_rows: int) -> list[list[float]]:
    return [list(range(first, first + n_rows)) for first in (0, 1)]


def read_track(path: Path) -> TrackTable:
    """A table with a `time` column in seconds, and one column of azimuths for each talker."""
    lines = numbered_lines(path, limit=_MAX_BYTES)
    header = find_header(lines, _is_header)
    if header is None:
        raise InputError(f"{path} has no header: start it with a line such as 'time,talker0,talker1', in seconds")
    column = next(index for index, name in enumerate(header.names) if _TIME.fullmatch(name))
    times, azimuths = [], []
    with naming(path):
        talkers = [index for index, name in enumerate(header.names) if index != column and _is_talker(name)]
        for number, line in whole_rows(lines, header.delimiter):
            if is_comment(line):
                continue
            cells = split_cells(line, header.delimiter)
            if len(cells) != len(header.names):
                raise InputError(f"line {number} has {len(cells)} cells under {len(header.names)} names: fill each")
            if re.match(r"\W*(total|sum|mean|average)\b", line, re.IGNORECASE):
                raise InputError(f"line {number} is a total, not a time: delete it")
            times.append(parse_number(cells[column], f"line {number}: the time"))
            azimuths.append([parse_angle(cells[index], f"line {number}: an azimuth") for index in talkers])
        names = [header.names[index] for index in talkers]
        if talkers and talkers[0] < column and len(times) > 1 and [row[0] for row in azimuths] in _counts(len(times)):
            raise InputError(f"the column {shown(names[0])} counts the rows: delete it, or put the time first")
    units = [math.degrees(1) if _RADIANS.search(name) else 1 for name in names]
    return TrackTable(
        times, [[angle * unit for angle, unit in zip(row, units, strict=True)] for row in azimuths], names
    )


def parse_track(value: Any) -> TrackTable:
    """From {"times": [...], "azimuth": [[...], ...]}."""
    named = {normalize_name(key): entry for key, entry in value.items()} if isinstance(value, dict) else {}
    if not all(isinstance(named.get(key), list) for key in ("times", "azimuth")):
        raise InputError('a track is a file, or {"times": [0, 5], "azimuth": [[45, 135], [60, 135]]}')
    return TrackTable(named["times"], [parse_angles(row, "an azimuth") for row in named["azimuth"]], [])
