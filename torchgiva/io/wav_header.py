"""Checking a WAV header's length against the file, and mending what libsndfile would misread."""

import io
import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

_UNKNOWN_LENGTH = range(0x7FFF0000, 0x80010000), range(0xFFFF0000, 1 << 32)  # as streaming recorders write it
_MOST_CHUNKS = 1000


@dataclass
class WavHeader:
    patches: dict[int, bytes] = field(default_factory=dict)  # offset -> what to read there instead
    missing_bytes: int = 0


def _is_chunk(head: bytes, order: str, room: int) -> bool:
    return (
        len(head) == 8
        and all(32 <= byte < 127 for byte in head[:4])
        and struct.unpack(order + "I", head[4:])[0] <= room
    )


def inspect_wav(path: Path) -> WavHeader:
    """Finds nothing in a file of another format."""
    header, file_size = WavHeader(), path.stat().st_size
    with path.open("rb") as file:
        magic = file.read(12)
        if magic[:4] not in (b"RIFF", b"RIFX", b"RF64") or magic[8:] != b"WAVE":
            return header
        order, long_size = ">" if magic[:4] == b"RIFX" else "<", None
        for _ in range(_MOST_CHUNKS):
            head, start = file.read(8), file.tell()
            if len(head) < 8:
                break
            size, body = struct.unpack(order + "I", head[4:])[0], file.read(16)
            if head[:4] == b"ds64" and len(body) == 16:
                long_size = (start + 8, struct.unpack("<Q", body[8:])[0])
            elif head[:4] == b"data":
                room = file_size - start
                declared = size if long_size is None else long_size[1]
                unknown = long_size is None and any(size in sizes for sizes in _UNKNOWN_LENGTH) and size > room
                if unknown or (declared == 0 and room and not _is_chunk(body[:8], order, room)):
                    header.patches[4] = struct.pack(order + "I", min(file_size - 8, 0xFFFFFFFF))
                    if long_size is None:
                        header.patches[start - 4] = struct.pack(order + "I", min(room, 0xFFFFFFFF))
                    else:
                        header.patches[long_size[0] - 8] = struct.pack("<QQ", file_size - 8, room)
                else:
                    header.missing_bytes = max(0, declared - room)
                break
            file.seek(start + size + size % 2)
    return header


class PatchedFile(io.FileIO):
    """A file that reads as if its header had been mended."""

    def __init__(self, path: Path, patches: dict[int, bytes]) -> None:
        super().__init__(path)
        self._patches = patches

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer) or 0
        for offset, patch in self._patches.items():
            first, last = max(offset, start), min(offset + len(patch), start + count)
            if first < last:
                buffer[first - start : last - start] = patch[first - offset : last - offset]
        return count
