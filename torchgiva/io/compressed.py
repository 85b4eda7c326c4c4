"""What libsndfile misreads in compressed files: an MP3's length, and the order of FFmpeg's Ogg channels."""

import mmap
import re
from pathlib import Path

from torchgiva.io.mended import Mend

_KILOBITS = {
    True: (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
    False: (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
}
_TAG_BYTES = 512  # that may follow the frames
_SYNC = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]")  # layer III
# For each count of channels, where FFmpeg has put the original ones.
_FFMPEG_PLACES = {5: (0, 2, 1, 3, 4), 6: (0, 2, 1, 5, 3, 4), 7: (0, 2, 1, 6, 5, 3, 4), 8: (0, 2, 1, 7, 5, 6, 3, 4)}
_FFMPEG_OPUS_PLACES = _FFMPEG_PLACES | {5: (0, 2, 4, 1, 3), 7: (0, 2, 5, 6, 3, 1, 4)}  # as FFmpeg 5.1 writes them


def _frame_bytes(head: bytes) -> int:
    """0 if these four bytes begin no frame."""
    if len(head) < 4 or not _SYNC.match(head) or head[2] >> 2 & 3 == 3:
        return 0
    version = head[1] >> 3 & 3
    rate = (44100, 48000, 32000)[head[2] >> 2 & 3] >> (2, 0, 1, 0)[version]
    kilobits = _KILOBITS[version == 3][head[2] >> 4]
    return kilobits and (144_000 if version == 3 else 72_000) * kilobits // rate + (head[2] >> 1 & 1)


def _next_frame(data: mmap.mmap, start: int) -> int:
    """Past any tag or damage: the next place where two frames follow each other, or the end."""
    for match in _SYNC.finditer(data, start):
        place = match.start()
        if (size := _frame_bytes(data[place : place + 4])) and _frame_bytes(data[place + size : place + size + 4]):
            return place
    return len(data)


def _recounted(frame: bytes, fields: int, count: int, size: int) -> bytes:
    """A Xing frame with other counts of frames and bytes. Its `fields` begin with flags for which of them it has."""
    counts = b"".join(number.to_bytes(4) for flag, number in ((1, count), (2, size)) if frame[fields + 3] & flag)
    return frame[: fields + 4] + counts + frame[fields + 4 + len(counts) :]


def mend_mp3(path: Path) -> Mend | None:
    """A header that counts the frames, for a variable-rate file without one, and for files that were joined.

    libsndfile would guess the length of the first, and stop after the first part of the second.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        tag = 10 + sum(byte << 7 * (3 - index) for index, byte in enumerate(data[6:10])) if data[:3] == b"ID3" else 0
        place = first = _next_frame(data, tag)
        head, count, rates = data[first : first + 4], 0, set()
        frame, n_bytes = data[first : first + _frame_bytes(head)], len(data) - first
        xing = re.search(rb"(?:Xing|Info)(...)(.)(....)(....)", frame[:64], re.DOTALL)
        if xing and xing[2][0] & 3 == 3 and n_bytes - int.from_bytes(xing[4]) < _TAG_BYTES:
            return None
        while place < len(data):
            if size := _frame_bytes(own := data[place : place + 4]):
                place, count = place + size, count + 1
                rates.add(own[2] >> 4)
            else:
                place = _next_frame(data, place + 1)
    if xing:
        is_longer = xing[2][0] & 1 and count > int.from_bytes(xing[3]) + 2
        return (
            Mend(_recounted(frame, xing.start(1), count - 1, n_bytes % 2**32), first + len(frame))
            if is_longer
            else None
        )
    if len(rates) < 2:
        return None
    head = bytes([head[0], head[1] | 1, 0x90 | head[2] & 0x0C, head[3]])  # no checksum, and room for the tag
    side_information = ((17, 9), (32, 17))[head[1] >> 3 & 3 == 3][head[3] >> 6 == 3]
    frame = head + bytes(side_information) + b"Xing" + (1).to_bytes(4) + count.to_bytes(4)
    return Mend(frame.ljust(_frame_bytes(head), b"\0"), first)


def ffmpeg_places(path: Path, n_channels: int) -> tuple[int, ...] | None:
    """The channels that restore the original order, if FFmpeg wrote this Ogg file and changed that order."""
    with path.open("rb") as file:
        head = file.read(4096)
    opus = re.search(rb"OpusHead.{10}(.)", head, re.DOTALL)
    is_surround = opus is None or opus[1] == b"\1"
    places = _FFMPEG_OPUS_PLACES if opus else _FFMPEG_PLACES
    return places.get(n_channels) if is_surround and re.search(rb"Lav[fc]|ffmpeg", head) else None
