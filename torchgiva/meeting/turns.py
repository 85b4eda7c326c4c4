"""A recording's turns, checked. One that is impossible costs only itself."""

import math
import unicodedata
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any, NamedTuple

from torchgiva.errors import InputError, warn
from torchgiva.meeting.plan import Span
from torchgiva.settings import MOST_SPEAKERS, MOST_TURNS, ROUNDING_SECONDS

_NAMED = 3  # of the turns that are skipped
_SHAPE = "give each as (speaker, start, end) in seconds, such as ('anna', 0.5, 4.0)"

Listed = tuple[Any, float, float | None]  # an end of None is the recording's


class FoundTurns(list):
    """(speaker, start, end) in seconds, which remember the `Timeline.span` that they count within."""

    def __init__(self, turns: Iterable[Listed] = (), span: tuple[int, int] | None = None) -> None:
        super().__init__(turns)
        self.span = span


class Turns(NamedTuple):
    speakers: list[Any]  # in the order in which they are first listed
    spans: dict[int, Span]  # by their place in the list that was given
    cut: set[int]  # the places of those that the recording lacks a part of


def _speaker(given: Any) -> Any:
    """Tensors hash by identity, and accents can be composed in two ways: either would make two speakers of one."""
    name = given.item() if hasattr(given, "item") else given
    hash(name)
    return unicodedata.normalize("NFC", name) if isinstance(name, str) else name


def _listed(turn: Any, number: int) -> Listed:
    try:
        if isinstance(turn, str | bytes | Mapping):
            raise TypeError
        speaker, *times = turn
        start, end = (math.nan if time is None or time == "" else float(time) for time in times)
        return _speaker(speaker), start, end
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"turn {number} is {repr(turn)[:80]}: {_SHAPE}") from error


def as_listed(turns: Any) -> list[Listed]:
    """From whatever a caller passed."""
    if isinstance(turns, str | bytes | Mapping) or not isinstance(turns, Iterable):
        raise InputError(f"the turns are {repr(turns)[:80]}, and not a list of turns: {_SHAPE}")
    listed = [_listed(turn, number) for number, turn in enumerate(islice(turns, MOST_TURNS + 1))]
    return FoundTurns(listed, turns.span) if isinstance(turns, FoundTurns) else listed


def require_limits(turns: list[Listed]) -> None:
    if len(turns) > MOST_TURNS:
        raise InputError(f"the recording has more turns than the limit of {MOST_TURNS}: join them, or split it")
    if (count := len({speaker for speaker, _, _ in turns})) > MOST_SPEAKERS:
        raise InputError(
            f"the recording has {count} speakers, past the limit of {MOST_SPEAKERS}: "
            "check that the speaker's column holds people, and not ids of turns"
        )


def _fault(speaker: Any, start: float, end: float, seconds: float) -> str | None:
    if speaker is None or speaker != speaker or speaker == "":
        return "has no speaker"
    if math.isnan(start) or math.isnan(end):
        return "lacks a time"
    if start < -ROUNDING_SECONDS or end <= 0 or start >= seconds:
        return f"is not within the recording's {seconds:g} s"
    return "has no length" if end <= start else None


def checked_turns(turns: list[Listed], n_samples: int, sample_rate: int, n_unread: int = 0) -> Turns:
    """In samples. `n_unread` counts this recording's lines that could not be read as turns at all."""
    require_limits(turns)
    speakers: dict[Any, int] = {}
    spans, cut, skipped, seconds = {}, set(), [], n_samples / sample_rate
    for place, (speaker, start, given_end) in enumerate(turns):
        end = max(seconds, start) if given_end is None else given_end
        name = f"the turn of {speaker!r} from {start:g} to {end:g} s"
        if fault := _fault(speaker, start, end, seconds):
            skipped.append(f"{name} {fault}")
            continue
        if end > seconds + ROUNDING_SECONDS:
            warn("cut turn", f"{name} is cut at the recording's end, {seconds:g} s")
            cut.add(place)
        first = min(round(max(start, 0) * sample_rate), n_samples - 1)
        last = min(first + max(1, round((min(end, seconds) - max(start, 0)) * sample_rate)), n_samples)
        spans[place] = Span(speakers.setdefault(speaker, len(speakers)), first, last)
    if not turns and not n_unread:
        raise InputError(f"the recording has no turns: {_SHAPE}")
    if len(spans) < len(skipped) + n_unread:
        raise InputError(
            f"{len(skipped) + n_unread} of the {len(turns) + n_unread} turns cannot be used"
            f"{f' ({skipped[0]})' if skipped else ''}: give (speaker, start, end) in seconds, for this recording"
        )
    if skipped:
        warn("skipped turns", f"skipped {len(skipped)} of {len(turns)} turns: {'; '.join(skipped[:_NAMED])}")
    if len({str(name) for name in speakers}) < len(speakers):
        warn(
            "names",
            "speakers whose names differ only in type, as 1 and '1' do, are kept apart: give one person one name",
        )
    return Turns(list(speakers), spans, cut)
