"""Reading a file as if it had another header."""

import io
from pathlib import Path
from typing import Any, NamedTuple


class Mend(NamedTuple):
    head: bytes
    replaces: int  # bytes at the file's start


class MendedFile(io.RawIOBase):
    def __init__(self, path: Path, mend: Mend) -> None:
        self._file, self._head, self._shift = io.FileIO(path), mend.head, mend.replaces - len(mend.head)
        self._size, self._place = path.stat().st_size - self._shift, 0

    def close(self) -> None:
        self._file.close()
        super().close()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._place = max(0, offset + (0, self._place, self._size)[whence])
        return self._place

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer)
        mended = self._head[self._place : self._place + len(view)]
        view[: len(mended)] = mended
        self._file.seek(max(self._place, len(self._head)) + self._shift)
        count = len(mended) + (self._file.readinto(view[len(mended) :]) or 0)
        self._place += count
        return count
