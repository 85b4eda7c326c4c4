"""Files that appear whole or not at all."""

import gzip
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


@contextmanager
def atomic_path(target: Path, scratch: Path | None = None) -> Iterator[Path]:
    """Yield a path to write, and move it to `target` on success. `scratch` is a folder on the same file system."""
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = (scratch or target.parent) / f".{uuid.uuid4().hex}.partial"
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write_lines(path: Path, lines: Iterable[str], scratch: Path | None = None) -> None:
    """As UTF-8, and gzipped if the name says so."""
    opener: Any = gzip.open if path.suffix == ".gz" else open
    with atomic_path(path, scratch) as partial, opener(partial, "wt", encoding="utf-8", newline="\n") as file:
        file.writelines(line + "\n" for line in lines)
