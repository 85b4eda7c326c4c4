"""What the columns of a manifest mean."""

import difflib
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from torchgiva.errors import InputError
from torchgiva.io.structured import normalize_name
from torchgiva.io.values import shown

_SPELL_CHECKED = (
    "id",
    "audio",
    "doa",
    "track",
    "elevation",
    "doa_std",
    "sources",
    "mics",
    "channels",
    "offset",
    "duration",
)
_SYNONYMS = {
    "audio": ("path", "file", "wav", "audio_filepath", "audio_path", "filename"),
    "doa": ("azimuth", "azimuths", "doas", "az", "azi", "angle", "angles", "direction", "directions"),
    "elevation": ("elevations",),
    "sources": ("n_sources",),
    "mics": ("array",),
    "channels": ("channel",),
    "offset": ("onset", "start_time", "begin_time", "starttime", "t_start", "tbeg", "time_start"),
    "duration": ("dur", "tdur"),
    "start": ("begin", "segment_start", "seg_start"),
    "end": ("stop", "segment_end", "seg_end"),
    "text": ("transcript", "transcription", "wrd"),
    "speaker": ("spk_id", "speaker_id", "spk"),
    "rttm": ("rttm_filepath",),
}
_FIELD_OF = {name: name for name in (*_SPELL_CHECKED, *_SYNONYMS)} | {
    synonym: name for name, others in _SYNONYMS.items() for synonym in others
}
_WITH_UNIT = {
    **dict.fromkeys(("end_time", "stop_time", "endtime", "t_end", "tend", "time_end"), ("end", "s")),
    "frame_offset": ("offset", "samples"),
    "sample_offset": ("offset", "samples"),
}
_TIME_UNITS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "samples": "samples?",
    "unclear": r"\w+",
}
_ANGLE_UNITS = {"deg": "°|degs?|degrees?", "rad": "rads?|radians?"}
_TIMES, _ANGLES = ("offset", "duration", "start", "end"), ("doa", "elevation", "doa_std")
_UNIT = re.compile(
    r"(.+?)(?:_?[(\[](?:in_)?([\w°]+)[)\]]|_(?:in_)?(s|secs?|ms|msecs?|millis\w*|seconds?|samples?|frames?|min\w*|degs?|degrees?|rads?|radians?))"
)
_NUMBERED = re.compile(
    r"(?P<name>\D+?)_?(?P<place>\d{1,3})|(?:s|src|source|spk|speaker|talker)_?(?P<owner>\d{1,3})_(?P<own>.+)"
)
_NOT_TYPOS = ("source", "mic", "tracks", "audio_id", "radio", "uid", "idx", "sid")


class Column(NamedTuple):
    field: str
    place: int | None = None  # for columns such as doa_0 and doa_1
    unit: str | None = None


def _split_unit(name: str) -> tuple[str, str | None]:
    match = _UNIT.fullmatch(name)
    return (match[1], match[2] or match[3]) if match else (name, None)


@lru_cache(maxsize=1024)
def column_of(title: str) -> Column | None:
    """None for a column that is ignored."""
    if (name := normalize_name(title)) in _WITH_UNIT:
        return Column(_WITH_UNIT[name][0], None, _WITH_UNIT[name][1])
    (name, unit), place = _split_unit(name), None
    if numbered := _NUMBERED.fullmatch(name):
        (name, inner), place = (
            _split_unit(numbered["name"] or numbered["own"]),
            int(numbered["place"] or numbered["owner"]),
        )
        unit = unit or inner
    field = _FIELD_OF.get(name) or _WITH_UNIT.get(name, (None,))[0]
    if (
        field is None
        or (place is not None and field not in ("audio", *_ANGLES))
        or (place is not None and field == "audio" and name != field)
    ):
        return None
    if unit is None:
        return Column(field, place)
    units = _TIME_UNITS if field in _TIMES else _ANGLE_UNITS if field in _ANGLES else {}
    return next((Column(field, place, known) for known, words in units.items() if re.fullmatch(words, unit)), None)


@lru_cache(maxsize=1024)
def refuse_misspelling(title: str) -> None:
    name = normalize_name(title)
    close = difflib.get_close_matches(name, _SPELL_CHECKED, 1, 0.8) or [
        known for known in _SPELL_CHECKED if sorted(known) == sorted(name)
    ]
    if close and name not in _NOT_TYPOS and column_of(title) is None:
        raise InputError(f"unknown field {shown(title)}: did you mean {close[0]!r}? If not, rename it")


def _without_gaps(field: str, parts: dict[int, Any]) -> list[Any]:
    places = sorted(place for place, value in parts.items() if value is not None)
    first = min(*parts, 1)
    if missing := sorted(set(range(first, max(places, default=0))) - set(places)):
        raise InputError(
            f"{field}_{missing[0]} is empty, which would renumber those after it: fill it, or move them up"
        )
    return [parts[place] for place in places]


def collect_fields(row: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The row's known, non-empty fields under their own names, with their `units` and `empty_times`.

    Also the ignored columns.
    """
    found: dict[str, Any] = {}
    numbered: dict[str, dict[int, Any]] = {}
    titles: dict[str, str] = {}
    units, ignored, empty = {}, [], []
    for title, given in row.items():
        column, value = column_of(title), None if given == "" else given
        if column is None:
            ignored += [] if value is None else [title]
        elif column.place is not None:
            numbered.setdefault(column.field, {})[column.place] = value
            units[column.field] = column.unit
        elif value is None:
            empty += [column.field] if column.field in _TIMES else []
        elif column.field in found and normalize_name(title) != column.field:
            ignored.append(title)
        else:
            ignored += [titles[column.field]] if column.field in found else []
            found[column.field], titles[column.field], units[column.field] = value, title, column.unit
    lists = {field: _without_gaps(field, parts) for field, parts in numbered.items() if field not in found}
    found |= {field: values for field, values in lists.items() if values}
    if "offset" in found and "start" in found:
        ignored += [titles[name] for name in ("start", "end") if found.pop(name, None) is not None]
    if empty := [name for name in empty if name not in found]:
        found["empty_times"] = empty
    return found | (
        {"units": stated} if (stated := {name: unit for name, unit in units.items() if unit}) else {}
    ), ignored
