"""Temporary files, whose errors say where they are."""

import errno
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchgiva.errors import DISK_FULL


@contextmanager
def naming_full_folder(folder: Path | None = None) -> Iterator[None]:
    """A temporary file has no name, so a full disk would not say which it is. None is the system's folder."""
    try:
        yield
    except OSError as error:
        if error.errno not in DISK_FULL or error.filename:
            raise
        hint = "" if folder else " for temporary files (TMPDIR chooses their folder)"
        raise OSError(
            error.errno or errno.ENOSPC, f"{error.strerror}{hint}", str(folder or tempfile.gettempdir())
        ) from error
