"""Decoding text files, however they were saved."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from torchgiva.errors import InputError, warn

MAX_SMALL_FILE = 1 << 20  # characters of a settings or array file
MAX_LINE = 16 << 20  # characters
MAX_FILE = 8 << 30  # bytes of a manifest, after decompression

# Only the bytes that are not UTF-8 are read this way, so one stray byte does not garble its line.
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def require_file(path: Path) -> None:
    if not path.is_file():
        cause = "does not exist" if not path.exists() else "is a folder" if path.is_dir() else "is not a regular file"
        raise InputError(f"{path} {cause}: give the path of a file")


def _open_bytes(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        is_gzip = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_gzip else path.open("rb")  # type: ignore[return-value]


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for encoding, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def _recode(line: str, encoding: str | None) -> str | None:
    """A line that was read as Latin-1, in `encoding` or else UTF-8. None if it is not that."""
    try:
        return line.encode("latin-1").decode(encoding or "utf-8")
    except UnicodeDecodeError:
        return None


def numbered_lines(
    path: Path, encoding: str | None = None, *, limit: int = MAX_FILE, names_matter: bool = False
) -> Iterator[tuple[int, str]]:
    """Yield (line number, line without its ending) from plain or gzipped text, in constant memory.

    Unmarked text is UTF-8, or else Windows-1252. That is a guess, which is pointed out if `names_matter`.
    """
    require_file(path)
    too_large = InputError(f"{path} is larger than the limit of {limit >> 20} MiB: check that it is the right file")
    if path.stat().st_size > limit:
        raise too_large
    number = size = 0
    try:
        with _open_bytes(path) as file:
            marked = _marked_encoding(file.read(256))
            file.seek(0)
            stream = io.TextIOWrapper(file, marked or "latin-1")
            while line := stream.readline(min(limit, MAX_LINE) + 1):
                number, size = number + 1, size + len(line)
                if size > limit:
                    raise too_large
                if len(line) > MAX_LINE:
                    raise InputError(f"{path}, line {number}: longer than the limit of {MAX_LINE >> 20} MiB: split it")
                if "\0" in line:
                    raise InputError(f"{path}, line {number}: not text; save the file as plain text or CSV")
                decoded = line if marked or line.isascii() else _recode(line, encoding)
                if decoded is None and encoding:
                    raise InputError(f"{path}, line {number}: not {encoding} text; name the file's real encoding")
                if decoded is None:
                    decoded = line.encode("latin-1").decode(errors="surrogateescape").translate(_WINDOWS_1252)
                    if names_matter:
                        warn(
                            "encoding",
                            f"{path}, line {number}: not UTF-8, so read as Windows-1252; --encoding names another",
                        )
                        names_matter = False
                yield number, decoded.rstrip("\n\x1a").lstrip("\ufeff")
    except (UnicodeError, EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}, after line {number}: the file is damaged ({error}); write it again") from error
    except LookupError as error:
        raise InputError(f"unknown encoding {encoding!r}: give a name such as cp1251") from error


def read_small(path: Path, limit: int = MAX_SMALL_FILE) -> str:
    return "\n".join(line for _, line in numbered_lines(path, limit=limit))
