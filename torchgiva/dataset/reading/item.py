"""One recording to separate, and how a manifest's row describes it."""

import math
import os
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, Final

from torchgiva.dataset.reading.spans import parse_span
from torchgiva.errors import InputError, require_number
from torchgiva.io.audio import sounds_in
from torchgiva.io.track import parse_track
from torchgiva.io.turns import Turn
from torchgiva.io.values import Wiring, parse_angles, parse_channels, parse_count, shown
from torchgiva.settings import AUTO, FOLLOWED
from torchgiva.spatial.array import MicArray
from torchgiva.spatial.array_names import parse_array
from torchgiva.spatial.track import Track

_DATA_ROOT = re.compile(r"^(\$data_root|\$?\{data_root\})/")  # SpeechBrain's
_ACCENT_FORMS: Final = ("NFC", "NFD")
_LONGEST_NAME = 240  # bytes: file systems allow 255, and the talker's number is added


@dataclass(frozen=True)
class Item:
    id: str = ""
    audio: tuple[Path, ...] = ()
    doa: tuple[float, ...] | Track | str | None = None  # the texts are AUTO and FOLLOWED
    elevation: tuple[float, ...] | None = None
    doa_std: tuple[float, ...] | None = None
    sources: int | None = None
    mics: tuple[tuple[float, ...], ...] | None = None  # positions in metres
    channels: tuple[int, ...] | None = None
    offset: float = 0.0
    duration: float | None = None
    wiring: tuple[int, ...] | None = None  # the array's own channels
    turns: tuple[Turn, ...] | None = None  # which guide the separation, and give a file each
    said: tuple[Turn, ...] | None = None  # which are only carried to the exports
    other_turns: tuple[Turn, ...] | None = None  # at the same time, which another row gives
    finds_turns: bool | None = None  # from the sound, in place of `turns`
    has_own_doa: bool | None = None  # whether the row itself gave the directions
    device_channels: int | None = None  # how many the array's device records
    labels: str | None = None  # names the list of turns, if its speakers' names may mean nothing outside it
    bad_turns: tuple[str, ...] | None = None  # what is wrong with the lines that were skipped
    window: tuple[float, float | None] | None = None  # the seconds of its recording that a meeting's row is about
    is_joined: bool | None = None  # its files follow each other in time
    turns_span: tuple[int, int] | None = None  # as in `FoundTurns`

    @property
    def is_meeting(self) -> bool:
        return self.turns is not None or bool(self.finds_turns)

    def essentials(self) -> "Item":
        """Without what cannot change the outputs, so that a finished item is known again."""
        is_wired = not self.channels and self.wiring and (self.wiring[0] or not self.device_channels)
        unset: dict[str, Any] = dict.fromkeys(("has_own_doa", "device_channels", "labels", "bad_turns", "window"))
        return replace(self, audio=(), wiring=self.wiring if is_wired else None, **unset)


def positions_of(mics: MicArray) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, mics.positions.tolist()))


def parse_doa(value: Any, decimal_comma: bool = False) -> tuple[float, ...] | str:
    text = str(value).strip().lower()
    return text if text in (AUTO, FOLLOWED) else parse_angles(value, "doa", decimal_comma)


def _plain(value: Any) -> Any:
    """Arrays and tensors as lists."""
    if isinstance(value, list | tuple | range):
        return [_plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _placed(mics: MicArray) -> dict[str, Any]:
    return {"mics": positions_of(mics), "wiring": Wiring.of(mics).channels, "device_channels": mics.n_channels}


def run_defaults(
    mics: Any, unit: str | None, doa: Any, elevation: Any, doa_std: Any, sources: Any, channels: Any
) -> Item:
    """What applies to every row that does not give its own."""
    if mics is not None and not isinstance(mics, MicArray):
        mics = parse_array(os.fspath(mics) if isinstance(mics, os.PathLike) else _plain(mics), unit)
    return Item(
        doa=doa if doa is None or isinstance(doa, Track) else parse_doa(_plain(doa)),
        elevation=None if elevation is None else parse_angles(_plain(elevation), "elevation"),
        doa_std=None if doa_std is None else parse_angles(_plain(doa_std), "doa_std"),
        sources=None if sources is None else require_number("sources", _plain(sources), 1, 64, whole=True),
        channels=None if channels is None else parse_channels(_plain(channels)),
        **({} if mics is None else _placed(mics)),
    )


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
    tidy = _DATA_ROOT.sub("", name.strip().replace("\\", "/").replace("\xa0", " "))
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
        if name == "track" and str(value).strip().lower() == AUTO:
            own["doa"] = FOLLOWED
        elif name == "track" or (name == "doa" and isinstance(value, dict)):
            own["doa"] = (
                Track.from_file(folders[0] / value) if isinstance(value, str) else Track(*parse_track(value)[:2])
            )
        elif name == "doa" and "track" not in fields:
            own["doa"] = parse_doa(value, decimal_comma)
        elif name in ("elevation", "doa_std"):
            own[name] = parse_angles(value, name, decimal_comma)
        elif name == "sources":
            own[name] = parse_count(value, name)
        elif name == "channels":
            own[name] = parse_channels(value)
        elif name == "mics":
            own |= _placed(read_array(value))
    for name, unit in fields.get("units", {}).items():
        if unit == "rad" and isinstance(own.get(name), tuple):
            own[name] = tuple(map(math.degrees, own[name]))
    own["has_own_doa"] = "doa" in own
    first_file = next((path for path in own["audio"] if path.exists()), own["audio"][0])
    return replace(defaults, **own, **parse_span(fields, cache(lambda: sounds_in(first_file)[0])))
