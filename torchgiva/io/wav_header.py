"""Checking a WAV header's length against the file, and mending what libsndfile would misread."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from torchgiva.errors import InputError
from torchgiva.io.mended import Mend

_UNKNOWN_LENGTH = range(0x7FFF0000, 0x80010000), range(0xFFFF0000, 1 << 32)  # as streaming recorders write it
_MOST_CHUNKS = 1000
_LONGEST_FORMAT = 1 << 12  # bytes
_MOST_TRAILING = 1 << 16  # bytes after the samples that are taken for a tag or for padding


@dataclass
class WavHeader:
    mend: Mend | None = None
    missing_bytes: int = 0
    unread_bytes: int = 0  # after the stated length, and in no chunk
    is_low_aligned: bool = False  # 24 bits at the low end of 4 bytes, which `mend` declares as 32
    sample_bytes: range = range(0)  # where the samples lie in the file, if they are little-endian


def is_unknown_length(size: int) -> bool:
    return any(size in sizes for sizes in _UNKNOWN_LENGTH)


def is_chunk(head: bytes, order: str, room: int) -> bool:
    return (
        len(head) == 8
        and all(32 <= byte < 127 for byte in head[:4])
        and struct.unpack(order + "I", head[4:])[0] <= room
    )


def wav_head(format_chunk: bytes, n_bytes: int, order: str = "<") -> bytes:
    """All that comes before `n_bytes` of samples. It is RF64 if 32 bits cannot count them."""
    described = b"fmt " + struct.pack(order + "I", len(format_chunk)) + format_chunk + bytes(len(format_chunk) % 2)
    total = n_bytes + len(described) + 12
    if total < 1 << 32:
        outer, inner = (struct.pack(order + "I", size) for size in (total, n_bytes))
        return (b"RIFF" if order == "<" else b"RIFX") + outer + b"WAVE" + described + b"data" + inner
    sizes = b"ds64" + struct.pack("<IQQQI", 28, total + 36, n_bytes, 0, 0)
    return b"RF64\xff\xff\xff\xffWAVE" + sizes + described + b"data\xff\xff\xff\xff"


def _true_length(file: BinaryIO, start: int, room: int, size: int, order: str) -> tuple[int, int]:
    """Of the samples, where the header says `size` and the file has `room`. Also the bytes that are left unread."""
    wrapped = size + (max(room - size, 0) >> 32 << 32)
    for length in (size, wrapped):
        file.seek(start + length + length % 2)
        if 0 <= room - length <= 1 or is_chunk(file.read(8), order, room - length):
            return length, 0
    if size == 0 or is_unknown_length(size):
        return room, 0
    return wrapped, room - wrapped if room - wrapped > _MOST_TRAILING else 0


def _is_low_aligned(file: BinaryIO, described: bytes, start: int, length: int) -> bool:
    """As `arecord -f S24_LE` writes it. Other programs put other samples under this header, so those decide."""
    if len(described) < 16:
        return False
    tag, n_channels, _, _, frame_bytes, bits = struct.unpack("<HHIIHH", described[:16])
    if (tag, bits, frame_bytes) != (1, 24, 4 * n_channels):
        return False
    top_bytes: set[int] = set()
    for part in range(16):
        file.seek(start + length // 64 * 4 * part)
        top_bytes |= set(file.read(min(length // 16, 1 << 14))[3::4])
    return top_bytes <= {0, 255}


def inspect_wav(path: Path) -> WavHeader:
    """Finds nothing in a file of another format."""
    with path.open("rb") as file:
        magic = file.read(12)
        if magic[:4] not in (b"RIFF", b"RIFX", b"RF64") or magic[8:] != b"WAVE":
            return WavHeader()
        order = ">" if magic[:4] == b"RIFX" else "<"
        chunks: dict[bytes, bytes] = {}
        for _ in range(_MOST_CHUNKS):
            head, start = file.read(8), file.tell()
            if len(head) < 8:
                break
            size = struct.unpack(order + "I", head[4:])[0]
            if head[:4] == b"data" and b"fmt " in chunks:
                if len(chunks.get(b"ds64", b"")) >= 16:
                    size = struct.unpack("<Q", chunks[b"ds64"][8:16])[0]
                room = path.stat().st_size - start
                length, unread = _true_length(file, start, room, size, order)
                if order == ">" and length >= 0xFFFF0000:
                    raise InputError(f"{path} is a big-endian WAV of more than 4 GiB: convert it to FLAC or RF64")
                described = chunks[b"fmt "]
                if is_low := order == "<" and _is_low_aligned(file, described, start, min(length, room)):
                    described = described[:14] + struct.pack("<H", 32)
                mend = None if length == size and not is_low else Mend(wav_head(described, length, order), start)
                samples = range(start, start + min(length, room) * (order == "<"))
                return WavHeader(mend, max(0, length - room), unread, is_low, samples)
            chunks[head[:4]] = file.read(min(size, _LONGEST_FORMAT))
            file.seek(start + size + size % 2)
    return WavHeader()
