"""One recording to separate, and how a manifest's row describes it."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Final

from torchgiva.errors import InputError
from torchgiva.io.structured import normalize_name
from torchgiva.io.track import parse_track
from torchgiva.io.values import parse_angles, parse_channels, parse_count, parse_number, shown
from torchgiva.spatial.array import MicArray
from torchgiva.spatial.track import Track

AUTO = "auto"
FIELDS = ("id", "audio", "doa", "track", "elevation", "doa_std", "sources", "mics", "channels", "offset", "duration")
_SYNONYMS = {
    "audio": ("path", "file", "wav", "audio_filepath", "audio_path", "filename"),
    "doa": ("azimuth", "azimuths", "doas"),
    "elevation": ("elevations",),
    "sources": ("n_sources",),
    "mics": ("array",),
    "channels": ("channel",),
}
_FIELD_OF = {name: name for name in FIELDS} | {
    synonym: name for name, others in _SYNONYMS.items() for synonym in others
}
_NUMBERED = re.compile(r"(audio|doa|azimuth|elevation|doa_std)_?(\d{1,3})")
_NOT_TYPOS = ("source", "mic", "tracks", "audio_id", "radio", "uid", "idx", "sid")
_ACCENT_FORMS: Final = ("NFC", "NFD")
_LONGEST_NAME = 240  # bytes: file systems allow 255, and the talker's number is added


@dataclass(frozen=True)
class Item:
    id: str = ""
    audio: tuple[Path, ...] = ()
    doa: tuple[float, ...] | Track | str | None = None  # the only text is AUTO
    elevation: tuple[float, ...] | None = None
    doa_std: tuple[float, ...] | None = None
    sources: int | None = None
    mics: tuple[tuple[float, ...], ...] | None = None  # positions in metres
    channels: tuple[int, ...] | None = None
    offset: float = 0.0
    duration: float | None = None


def positions_of(mics: MicArray) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, mics.positions.tolist()))


def parse_doa(value: Any, decimal_comma: bool = False) -> tuple[float, ...] | str:
    return AUTO if str(value).strip().lower() == AUTO else parse_angles(value, "doa", decimal_comma)


@lru_cache(maxsize=1024)
def field_of(column: str) -> tuple[str | None, int | None]:
    """The field that a column fills, and its place for columns such as doa_0 and doa_1. Other columns are ignored."""
    name = re.sub(r"_?[(\[](s|sec|deg|degrees|°)[)\]]$", "", normalize_name(column))
    if numbered := _NUMBERED.fullmatch(name):
        return _FIELD_OF[numbered[1]], int(numbered[2])
    return _FIELD_OF.get(name), None


@lru_cache(maxsize=1024)
def refuse_misspelling(column: str) -> None:
    name = normalize_name(column)
    close = difflib.get_close_matches(name, FIELDS, 1, 0.8) or [
        known for known in FIELDS if sorted(known) == sorted(name)
    ]
    if close and name not in _NOT_TYPOS and field_of(column)[0] is None:
        raise InputError(f"unknown field {shown(column)}: did you mean {close[0]!r}? If not, rename it")


def collect_fields(row: Mapping[str, Any]) -> dict[str, Any]:
    """The row's known, non-empty fields under their own names."""
    found: dict[str, Any] = {}
    numbered: dict[str, dict[int, Any]] = {}
    for column, value in row.items():
        name, place = field_of(column)
        if name is None or value is None or value == "":
            continue
        if place is not None:
            numbered.setdefault(name, {})[place] = value
        elif name not in found or normalize_name(column) == name:
            found[name] = value
    return {name: [parts[place] for place in sorted(parts)] for name, parts in numbered.items()} | found


def audio_names(fields: Mapping[str, Any]) -> list[str]:
    audio = fields.get("audio")
    names = [audio] if isinstance(audio, str) else audio
    if not isinstance(names, list) or not names or not all(isinstance(name, str) for name in names):
        raise InputError("the row has no 'audio': give a path, or a list with one path per microphone")
    if any(name.rstrip().endswith("|") for name in names):
        raise InputError("the audio is a command, and commands are never run: write its output to a file and list that")
    return names


def item_id(fields: Mapping[str, Any]) -> str:
    given = fields.get("id")
    if given is None:
        return Path(audio_names(fields)[0].replace("\\", "/")).stem
    if isinstance(given, bool) or not isinstance(given, str | int):
        raise InputError(f"the id is {shown(given)}: give text or a whole number")
    return str(given).strip()


def require_safe_id(name: str) -> None:
    """An id becomes a path below the output folder, and may name subfolders."""
    parts = name.split("/")
    if any(part in ("", ".", "..", ".torchgiva") for part in parts) or "\\" in name or re.match(r"[A-Za-z]:/", name):
        raise InputError(f"the id {shown(name)} is not a path inside the output folder: give the item another id")
    if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
        raise InputError(f"the id {shown(name)} has a control character or an undecodable byte: give it another id")
    if max(len(part.encode()) for part in parts) > _LONGEST_NAME:
        raise InputError(f"the id {shown(name)} is longer than {_LONGEST_NAME} bytes: shorten it")


def locate_file(name: str, folders: tuple[Path, ...]) -> Path:
    """The first that exists, allowing for Windows separators and for accents composed another way."""
    tidy = name.strip().replace("\\", "/").replace("\xa0", " ")
    for spelling in dict.fromkeys([name, tidy, *(unicodedata.normalize(form, tidy) for form in _ACCENT_FORMS)]):
        for folder in folders:
            if (folder / spelling).exists():
                return folder / spelling
    return folders[0] / name


def parse_item(
    fields: Mapping[str, Any],
    defaults: Item,
    folders: tuple[Path, ...],
    decimal_comma: bool,
    read_array: Callable[[Any], MicArray],
) -> Item:
    """A row's own values, over those given for the whole run."""
    names = audio_names(fields)
    if len(names) == 1 and "|" in names[0] and not locate_file(names[0], folders).exists():
        names = names[0].split("|")
    own: dict[str, Any] = {"id": item_id(fields), "audio": tuple(locate_file(name, folders) for name in names)}
    require_safe_id(own["id"])
    for name, value in fields.items():
        if name == "track" or (name == "doa" and isinstance(value, dict)):
            own["doa"] = (
                Track.from_file(folders[0] / value) if isinstance(value, str) else Track(*parse_track(value)[:2])
            )
        elif name == "doa" and "track" not in fields:
            own["doa"] = parse_doa(value, decimal_comma)
        elif name in ("elevation", "doa_std"):
            own[name] = parse_angles(value, name, decimal_comma)
        elif name in ("offset", "duration"):
            own[name] = parse_number(value, name)
        elif name == "sources":
            own[name] = parse_count(value, name)
        elif name == "channels":
            own[name] = parse_channels(value)
        elif name == "mics":
            own[name] = positions_of(read_array(value))
    return replace(defaults, **own)
