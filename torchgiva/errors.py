"""The one error and the one warning that a user's input can cause."""

import difflib
import errno
import numbers
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

SAMPLE_RATES = (1_000, 768_000)  # Hz: the limits of files and modules alike
DISK_FULL = (errno.ENOSPC, errno.EDQUOT)


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class InputWarning(UserWarning):
    """Input that can be used, but is probably not what was meant. `kind` names the cause, such as "dead"."""

    kind = ""


class Channel(int):
    """A channel's number within a `Doubt`. The user may know it by another."""


@dataclass(frozen=True)
class Doubt:
    """A warning that has not been printed yet. Code tells one from another by its `kind`, and never by its words."""

    kind: str
    parts: tuple[str | Channel, ...]

    @classmethod
    def of(cls, kind: str, *parts: str | Channel) -> "Doubt":
        return cls(kind, parts)

    def __str__(self) -> str:
        return "".join(map(str, self.parts))

    @property
    def channels(self) -> tuple[Channel, ...]:
        return tuple(part for part in self.parts if isinstance(part, Channel))

    def renumbered(self, numbers: Sequence[int]) -> "Doubt":
        """`numbers` are what the user calls the channels."""
        return Doubt(self.kind, tuple(Channel(numbers[p]) if isinstance(p, Channel) else p for p in self.parts))

    def warn(self, item: int | None = None, n_items: int = 1) -> None:
        """About the whole input, or about `item` of a flat batch of `n_items`."""
        if (collected := _collected.get()) is not None:
            collected.append((item, self))
            return
        warning = InputWarning(str(self) if item is None or n_items == 1 else f"item {item}: {self}")
        warning.kind = self.kind
        warnings.warn(warning, stacklevel=4)


_collected: ContextVar[list[tuple[int | None, Doubt]] | None] = ContextVar("warnings", default=None)


def warn(kind: str, *parts: str | Channel) -> None:
    Doubt(kind, parts).warn()


def named_channels(channels: Sequence[int]) -> tuple[str | Channel, ...]:
    """The parts of "channel 3" or "channels 3, 4"."""
    listed = (part for channel in channels for part in (", ", Channel(channel)))
    return f"channel{'s' * (len(channels) > 1)} ", *list(listed)[1:]  # type: ignore[return-value]


@contextmanager
def collected_warnings() -> Iterator[list[tuple[int | None, Doubt]]]:
    """Keep this thread's warnings, each with its item, instead of showing them."""
    collected: list[tuple[int | None, Doubt]] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def require_choice(what: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a name that is not among `choices`, and suggest the nearest one."""
    names = list(choices)
    if isinstance(value, str) and value in names:
        return
    close = difflib.get_close_matches(str(value)[:80].lower(), names, n=1)
    remedy = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names)}"
    raise InputError(f"unknown {what} {str(value)[:80]!r}: {remedy}")


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put a file or a line in front of an `InputError`'s message, unless it is named already."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(place)):
            raise
        raise InputError(f"{place}: {error}") from error


def printable(text: str) -> str:
    """One line, in which a name cannot act on the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def require_number(name: str, value: Any, low: float, high: float, whole: bool = False) -> Any:
    """Return `value` as a plain int or float, if it lies from `low` to `high`."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and low <= value <= high and (not whole or value == int(value))):
        kind = "a whole number" if whole else "a number"
        raise InputError(f"{name} is {str(value)[:40]!r}: give {kind} from {low:g} to {high:g}")
    return int(value) if whole else float(value)


def is_out_of_memory(error: BaseException) -> bool:
    is_named = any(kind.__name__ in ("MemoryError", "OutOfMemoryError") for kind in type(error).__mro__)
    return is_named or "can't allocate memory" in str(error)


def describe_error(error: BaseException) -> str:
    if is_out_of_memory(error):
        return "out of memory: use a shorter --block-seconds, or a larger device"
    if isinstance(error, OSError) and error.errno in DISK_FULL:
        return f"{error}: free some space and run the same command again"
    return str(error) if isinstance(error, InputError | OSError) else f"{type(error).__name__}: {error}"
