"""A row's span in seconds, from the ways in which toolkits write one."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from torchgiva.errors import InputError
from torchgiva.io.audio import Sound
from torchgiva.io.recording import LENGTH_TOLERANCE
from torchgiva.io.values import parse_number

SPAN_FIELDS = ("offset", "start", "end", "duration")
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)")
_SHORTEST_SPAN = 0.1  # seconds, in a unit that is guessed
_PLAINLY_SECONDS = 500


def _number(value: Any, name: str, units: dict[str, str]) -> float:
    if clock := _CLOCK.fullmatch(str(value).strip()):
        units[name] = "s"
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + parse_number(clock[3], name)
    return parse_number(value, name)


def _only_unit(start: float, end: float | None, duration: float | None, file: Sound) -> str:
    """Of a bare start or end: SpeechBrain counts samples, and most others seconds."""
    if start % 1 or (end or 0) % 1 or not (start or end):
        return "s"
    fitting = []
    for unit, size in (("s", 1), ("ms", 1e-3), ("samples", 1 / file.sample_rate)):
        length = (end - start) * size if end is not None else duration or _SHORTEST_SPAN
        is_inside = start * size + length <= file.n_samples / file.sample_rate + LENGTH_TOLERANCE
        if is_inside and (length >= _SHORTEST_SPAN if duration is None else abs(length - duration) <= LENGTH_TOLERANCE):
            fitting.append(unit)
    if "s" in fitting and (start if end is None else end - start) < _PLAINLY_SECONDS:
        return "s"
    if len(fitting) == 1:
        return fitting[0]
    doubt = f"could be in {' or '.join(fitting)}" if fitting else "fit neither the file nor the duration, in any unit"
    raise InputError(f"the row's start and end {doubt}: name the unit, as in start_s, start_ms or start_samples")


def parse_span(fields: Mapping[str, Any], inspect: Callable[[], Sound]) -> dict[str, Any]:
    """`offset` and `duration`, as far as the row gives them."""
    units = {"offset": "s", "duration": "s"} | fields.get("units", {})
    given = {name: _number(fields[name], name, units) for name in SPAN_FIELDS if name in fields}
    if given and not given.keys() & {"offset", "start"} and {"offset", "start"} & set(fields.get("empty_times", ())):
        raise InputError("the row's start is empty: give one, and write 0 if that is meant")
    if unclear := [name for name in given if units.get(name) == "unclear"]:
        raise InputError(f"the unit of the row's {unclear[0]} is unclear: give s, ms or samples, as in {unclear[0]}_s")

    def seconds(name: str) -> float:
        return given[name] / (inspect().sample_rate if units[name] == "samples" else {"s": 1, "ms": 1000}[units[name]])

    span: dict[str, float] = {name: seconds(name) for name in ("offset", "duration") if name in given}
    if bare := [name for name in ("start", "end") if name in given and name not in units]:
        stated = next((units[name] for name in ("start", "end", "offset") if name in given and name in units), None)
        unit = stated or _only_unit(given.get("start", 0), given.get("end"), span.get("duration"), inspect())
        units |= dict.fromkeys(bare, unit)
    if "start" in given:
        span["offset"] = seconds("start")
    if "end" in given:
        length = round(seconds("end") - span.get("offset", 0), 9)
        if abs(span.setdefault("duration", length) - length) > LENGTH_TOLERANCE:
            raise InputError(
                f"the row's duration is {span['duration']:g} s, but its end gives {length:g} s: correct one"
            )
        span["duration"] = length
    return span
