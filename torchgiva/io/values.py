"""Numbers and lists as people type them."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from torchgiva.errors import InputError

MAX_CHANNELS = 1024
Picked = list[int] | slice  # channels of a file
ALL = slice(None)
_NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?")
_DEGREES = re.compile(r"\s?(?:°|º|˚|deg(?:rees?)?\b)", re.IGNORECASE)
_AS_ASCII = str.maketrans("−–‐－．０１２３４５６７８９", "----.0123456789")


def shown(value: object) -> str:
    """A user's value for a message: quoted, short, and with no control characters."""
    return repr(str(value)[:60])


def try_number(value: Any) -> float | None:
    """A finite number, with a decimal point or comma, or None."""
    text = str(value).translate(_AS_ASCII).strip().lstrip("'").lower()
    number = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan
    return number if math.isfinite(number) else None


def parse_number(value: Any, name: str) -> float:
    number = try_number(value)
    if number is None:
        raise InputError(f"{name} is {shown(value)}, which is not a finite number: write it like 12.5")
    return number


def parse_count(value: Any, name: str) -> int:
    number = parse_number(value, name)
    if number != int(number) or number < 0:
        raise InputError(f"{name} is {shown(value)}: give a whole number, 0 or more")
    return int(number)


def parse_angle(value: Any, name: str) -> float:
    return parse_number(_DEGREES.sub("", str(value)), name)


def parse_angles(value: Any, name: str, decimal_comma: bool = False) -> tuple[float, ...]:
    """A list, or text such as "45,135", "45° 135°" or "45,5; 135".

    Where the file may use a `decimal_comma`, text such as "45,5" could be one angle or two, and is refused.
    """
    if isinstance(value, list | tuple):
        parts = list(value)
    else:
        text = str(value).strip().strip("[]()").strip()
        if decimal_comma and re.fullmatch(r"[^\s,.;|°]+,(?:\d|\d[1-9])°?", text):
            one, two = text.replace(",", "."), text.replace(",", " ")
            raise InputError(f"{name} {shown(text)} could be one angle or two: write {one} or {two}")
        parts = re.split(r"\s*[;|/]\s*|\s*,\s+|\s+,?", _DEGREES.sub("", text))
        if len(parts) == 1 or "." in text:
            parts = [piece for part in parts for piece in part.split(",")]
    if not parts:
        raise InputError(f"{name} is empty: give degrees, such as 45,135")
    return tuple(parse_angle(part, name) for part in parts)


def parse_channels(value: Any) -> tuple[int, ...]:
    """A list, or text such as "0,4" or "1-4". Channels count from 0."""
    parts = value if isinstance(value, list | tuple) else re.split(r"[\s,;|]+", str(value).strip(" []()"))
    channels: list[int] = []
    for part in parts:
        first, dash, last = str(part).translate(_AS_ASCII).partition("-")
        low, high = (parse_count(end or part, "a channel") for end in (first, last if dash else first))
        if not low <= high < MAX_CHANNELS:
            raise InputError(f"channels {shown(part)} are out of range: count up from 0 to at most {MAX_CHANNELS - 1}")
        channels += range(low, high + 1)
        if len(set(channels)) < len(channels):
            raise InputError(f"channels {shown(value)} name a channel twice: list each once")
    return tuple(channels)


class Wiring(NamedTuple):
    """Where a device's recordings hold its microphones, and how many channels they have, as far as that is known."""

    channels: Sequence[int] | None = None
    n_channels: int | None = None

    @classmethod
    def of(cls, array: Any) -> "Wiring":
        """From a `MicArray`."""
        return cls(array.channels or (array.n_channels and tuple(range(len(array)))), array.n_channels)


def channels_in_use(chosen: Sequence[int] | None, wiring: Wiring, n_stored: int) -> list[int]:
    """The user's choice, or else the device's wiring if the sound has its channels, or else all."""
    if chosen is not None or wiring.channels is None or n_stored <= len(wiring.channels) <= max(wiring.channels):
        return list(range(n_stored) if chosen is None else chosen)
    if wiring.n_channels not in (None, n_stored) and n_stored > len(wiring.channels):
        raise InputError(
            f"the sound has {n_stored} channels, but this device records {wiring.n_channels}: "
            "pick the microphones with --channels, or correct --mics"
        )
    return list(wiring.channels if max(wiring.channels) < n_stored else range(n_stored))
