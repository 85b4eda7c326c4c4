"""The one error and the one warning that a user's input can cause."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

SAMPLE_RATES = (1_000, 768_000)  # Hz: the limits of files and modules alike


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class InputWarning(UserWarning):
    """Input that can be used, but is probably not what was meant."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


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
