"""Array layouts in the forms that their users keep them."""

import difflib
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import libconf

from torchgiva.errors import InputError, naming, require_choice
from torchgiva.io.structured import check_nesting, normalize_name, parse_yaml
from torchgiva.io.table import COMMENT, Header, find_header, is_blank, is_comment, split_cells
from torchgiva.io.text import read_small
from torchgiva.io.values import parse_count, parse_number, try_number

UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_UNIT_WORDS = {
    prefix + word: symbol + "m"
    for prefix, symbol in (("", ""), ("centi", "c"), ("milli", "m"))
    for word in ("metre", "metres", "meter", "meters")
}
_POSITION_KEYS = ("positions", "mics", "microphones", "mic_positions")
_AXIS = re.compile(r"(?:pos(?:ition)?_?)?([xyz])(?:_pos)?(?:[_(\[/]+(?:in_)?(\w+)[)\]]?)?")
_ODAS = re.compile(r"^[^#\n]*\bmics\s*[=:]\s*\(", re.MULTILINE)
_UNIT_KEYS = ("unit", "units")

Layout = tuple[list[list[float]], str | None]  # rows, and the unit if the file states one


def _acoular(text: str) -> Layout:
    if "<!DOCTYPE" in text.upper():
        raise InputError("XML with a DOCTYPE is not read: remove that declaration")
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text, flags=re.DOTALL))
    except ElementTree.ParseError as error:
        raise InputError(f"not valid XML ({error}): correct it") from error
    points = [node.attrib for node in root.iter() if node.tag.rpartition("}")[2].lower() == "pos"]
    return [_point(point, index) for index, point in enumerate(points)], _common_unit(
        [node.get(key) for node in root.iter() for key in _UNIT_KEYS]
    )


def _odas(text: str) -> Layout:
    if "@include" in text:
        raise InputError("@include is not followed: paste the microphones into this file")
    check_nesting(text)
    try:
        return [
            _point(list(mic["mu"]), index) for index, mic in enumerate(libconf.loads(text)["general"]["mics"])
        ], None
    except (libconf.ConfigParseError, KeyError, TypeError) as error:
        raise InputError(f"not an ODAS configuration with general.mics[].mu ({error}): correct it") from error


def _odas_channels(text: str, n_mics: int) -> tuple[int, ...] | None:
    mapping = libconf.loads(text).get("mapping")
    if not isinstance(mapping, dict) or "map" not in mapping:
        return None
    numbers = mapping["map"] if isinstance(mapping["map"], list | tuple) else [mapping["map"]]
    channels = tuple(parse_count(number, "an entry of the map") - 1 for number in numbers)
    if len(channels) != n_mics or len(set(channels)) < n_mics or min(channels, default=0) < 0:
        raise InputError(
            f"the map {numbers} does not give each of the {n_mics} microphones a channel from 1: correct it"
        )
    return channels


def _common_unit(units: list[Any]) -> str | None:
    symbols = {_unit_symbol(str(unit)) for unit in units if unit}
    if len(symbols) > 1:
        raise InputError(f"the lengths have different units ({', '.join(sorted(symbols))}): use one")
    return next(iter(symbols), None)


def _point(entry: Any, index: int) -> list[float]:
    if isinstance(entry, dict):
        named = {normalize_name(key): value for key, value in entry.items()}
        has_axes = "x" in named and "y" in named
        entry = [named["x"], named["y"], named.get("z", 0)] if has_axes else named.get("position", named.get("pos"))
    if not isinstance(entry, list) or len(entry) not in (2, 3):
        raise InputError(f"microphone {index} is not [x, y] or [x, y, z]: give one such row per microphone")
    return [parse_number(value, f"a coordinate of microphone {index}") for value in entry]


def _document(content: Any) -> Layout:
    unit = None
    if isinstance(content, dict):
        named = {normalize_name(key): value for key, value in content.items()}
        for key in named:
            if key not in _UNIT_KEYS and difflib.get_close_matches(key, ["unit"], cutoff=0.7):
                require_choice("key", key, ["unit"])
        unit = named.get("unit", named.get("units"))
        content = next((named[key] for key in _POSITION_KEYS if key in named), None)
    if isinstance(content, dict):
        content = list(content.values())
    if not isinstance(content, list):
        raise InputError("no positions found: give a list of [x, y, z], alone or under the key 'positions'")
    entries = (entry.items() for entry in content if isinstance(entry, dict))
    units = [value for entry in entries for key, value in entry if normalize_name(key) in _UNIT_KEYS]
    return [_point(entry, index) for index, entry in enumerate(content)], _common_unit([unit, *units])


def _unlabelled_cells(line: str) -> list[str]:
    """Without a header, the delimiter is a comma only if nothing else separates the numbers."""
    words = line.split()
    spaced = len(words) > 1 and not any(word[0] == "," or word[-1] == "," or word.count(",") > 1 for word in words)
    delimiter = next((mark for mark in ";|" if mark in line), " " if spaced else ",")
    return [cell.strip('"') for cell in split_cells(line, delimiter) if cell]


def _is_axes(header: Header) -> bool:
    axes = [match[1] for name in header.names if (match := _AXIS.fullmatch(name))]
    return sorted(axes) in (["x", "y"], ["x", "y", "z"])


def _table(text: str) -> Layout:
    bare = ((number, COMMENT.sub("", line)) for number, line in enumerate(text.split("\n"), 1))
    lines = [(number, line) for number, line in bare if not is_blank(line)]
    if lines and re.match(r"\W*(total|sum|mean|average)\b", lines[-1][1], re.IGNORECASE):
        raise InputError(f"line {lines[-1][0]} is a total, not a microphone: delete it")
    below = iter(lines)
    header = find_header(below, _is_axes)
    if header is None:
        return _unlabelled_rows(lines), None
    axes = sorted(
        (match[1], column, match[2]) for column, name in enumerate(header.names) if (match := _AXIS.fullmatch(name))
    )
    units = [unit for _, _, unit in axes]
    rows = []
    for number, line in below:
        cells = split_cells(line, header.delimiter)
        if not max(column for _, column, _ in axes) < len(cells) <= len(header.names):
            raise InputError(f"line {number} has {len(cells)} cells under {len(header.names)} names: give one for each")
        rows.append([parse_number(cells[column], f"line {number}: {axis}") for axis, column, _ in axes])
        units += [cell for name, cell in zip(header.names, cells, strict=False) if name in _UNIT_KEYS]
    return rows, _common_unit(units)


def _unlabelled_rows(lines: list[tuple[int, str]]) -> list[list[float]]:
    rows: list[list[float]] = []
    for number, line in lines:
        cells = _unlabelled_cells(line)
        if try_number(cells[0]) is None:
            if (
                not rows
                and cells[0][0] != "#"
                and sum(try_number(cell) is not None for cell in cells) < max(2, len(cells) - 1)
            ):
                continue  # a title
            if cells[0][0].isalpha() and cells[0].lower() not in ("nan", "inf") and len(cells) > 2:
                cells = cells[1:]  # a label
        rows.append([parse_number(cell, f"line {number}: a coordinate") for cell in cells])
        if len(rows[-1]) != len(rows[0]) or len(rows[0]) not in (2, 3, 4):
            raise InputError(f"line {number} has {len(cells)} numbers: give x, y (and z) in every row")
    counts_up = len(rows) > 1 and [row[0] for row in rows] in ([*range(len(rows))], [*range(1, len(rows) + 1)])
    if rows and len(rows[0]) == 4:
        if not counts_up:
            raise InputError(
                f"line {lines[-1][0]} has 4 numbers: give x, y, z, with decimal points if commas separate them"
            )
        return [row[1:] for row in rows]
    if counts_up and len(rows[0]) == 3 and any(row[1:] != rows[0][1:] for row in rows):
        raise InputError(f"line {lines[0][0]}: the first column could be x or a count; add a header such as 'mic x y'")
    return rows


def _layout(text: str, suffix: str) -> Layout:
    if text.lstrip().startswith("<"):
        return _acoular(text)
    if _ODAS.search(text):
        return _odas(text)
    if suffix in (".json", ".yaml", ".yml") or text.lstrip().startswith(("[", "{")):
        return _document(parse_yaml("\n".join("" if is_comment(line) else line for line in text.split("\n"))))
    return _table(text)


def _unit_symbol(unit: str) -> str:
    symbol = _UNIT_WORDS.get(unit.strip().lower(), unit.strip().lower())
    require_choice("unit", symbol, UNITS)
    return symbol


def metres_per(unit: str | None) -> float:
    return UNITS[_unit_symbol(unit or "m")]


def _in_metres(layout: Layout, unit: str | None) -> list[list[float]]:
    rows, stated = layout
    if not rows:
        raise InputError("no microphone positions found: give one row of x, y (and z) for each")
    return [[value * metres_per(stated or unit) for value in row] for row in rows]


def parse_positions(content: Any, unit: str | None = None) -> list[list[float]]:
    """Metres, from a list of positions or a mapping that holds one."""
    return _in_metres(_document(content), unit)


def read_array(path: Path, unit: str | None = None) -> tuple[list[list[float]], tuple[int, ...] | None]:
    """Metres, one row per microphone, and their channels from 0 if the file gives them."""
    text = read_small(path)
    with naming(path):
        rows, stated = _layout(text, path.suffix.lower())
        if unit and stated and _unit_symbol(unit) != _unit_symbol(stated):
            raise InputError(f"the file says that its unit is {stated}, not {unit}: leave the unit option out")
        return _in_metres((rows, stated), unit), _odas_channels(text, len(rows)) if _ODAS.search(text) else None
