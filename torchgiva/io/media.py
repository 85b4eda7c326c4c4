"""The sound in the files of phones, cameras and browsers, through PyAV.

The container is told by the file's first bytes, and FFmpeg gets an open file and no protocols. So nothing that a file
names is ever opened.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from torchgiva.errors import InputError

MEDIA_SUFFIXES = frozenset({".m4a", ".m4b", ".m4v", ".mp4", ".mov", ".3gp", ".webm", ".mkv", ".mka", ".aac"})
_CONTAINERS = {
    "mov": rb"....(ftyp|moov|mdat|wide|free|skip)",
    "matroska": rb"\x1a\x45\xdf\xa3",
    "aac": rb"\xff[\xf0\xf1\xf8\xf9]",
}
_PLAYLIST = rb"(?i)(\xef\xbb\xbf)?\s*(#EXTM3U|ffconcat|\[playlist\]|<\?xml|<MPD|<smil|v=0|file\s|\w+://)"
_LONGEST_HOURS = 48
_GAP_SECONDS = 0.03  # by which a frame may be late, as timestamps are rounded. More is sound that was dropped.
_MISSING_SECONDS = 1.0  # of what the header states


def container_of(path: Path) -> str | None:
    """FFmpeg's name for it, or None for a file that is left to libsndfile."""
    with path.open("rb") as file:
        head = file.read(256)
        if head[:3] == b"ID3" and len(head) > 10:
            file.seek(10 + sum(byte << 7 * (3 - index) for index, byte in enumerate(head[6:10])))
            head = file.read(256)
    if re.match(_PLAYLIST, head):
        raise InputError(
            f"{path} is a playlist or names other files, which are not followed: pass the recording itself"
        )
    return next((name for name, mark in _CONTAINERS.items() if re.match(mark, head, re.DOTALL)), None)


@contextmanager
def _opened(path: Path, container: str) -> Iterator[Any]:
    try:
        import av
    except ImportError as error:
        raise InputError(f"{path} needs the PyAV decoder: install it with `pip install av`") from error
    closed = {"protocol_whitelist": "none", "enable_drefs": "0"}
    try:
        with path.open("rb") as file, av.open(file, "r", container, closed, metadata_errors="replace") as source:
            yield source
    except InputError:
        raise
    except (av.FFmpegError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} is damaged or cut short ({cause}): copy it from the device again") from error


@dataclass(frozen=True)
class MediaTrack:
    """One audio track. All tracks of a file count their time from the same `origin`, in seconds."""

    path: Path
    container: str
    number: int
    origin: float
    sample_rate: int
    n_channels: int
    n_samples: int
    is_truncated: bool

    def pieces(self) -> Iterator[np.ndarray]:
        """Consecutive (channels, samples) from the origin on, with silence where the recorder dropped sound."""
        with _opened(self.path, self.container) as source:
            import av

            as_floats, done = av.AudioResampler("flt", rate=self.sample_rate), 0
            for frame in chain.from_iterable(map(as_floats.resample, source.decode(audio=self.number))):
                if frame.layout.nb_channels != self.n_channels:
                    raise ValueError("its number of channels changes")
                due = done if frame.time is None else round((frame.time - self.origin) * self.sample_rate)
                due = min(due, self.n_samples) if due - done > _GAP_SECONDS * self.sample_rate * bool(done) else done
                for first in range(done, due, self.sample_rate):
                    yield np.zeros((self.n_channels, min(self.sample_rate, due - first)), np.float32)
                yield frame.to_ndarray().reshape(-1, self.n_channels).T
                done = max(due, done) + frame.samples


def media_tracks(path: Path, container: str) -> list[MediaTrack]:
    """Only each track's first frame is decoded. The lengths come from the packets, since browsers state none."""
    with _opened(path, container) as source:
        streams, firsts, ends = list(source.streams.audio), dict[Any, Any](), dict[Any, float]()
        for packet in source.demux(streams) if streams else ():
            if packet.size and packet.stream not in firsts and (frames := packet.decode()):
                firsts[packet.stream] = frames[0]
            if packet.size and packet.pts is not None:
                end = float((packet.pts + (packet.duration or 0)) * packet.time_base)
                ends[packet.stream] = max(end, ends.get(packet.stream, end))
        heard = [stream for stream in streams if stream in firsts and stream in ends]
        if not heard:
            raise InputError(f"{path} holds no sound: drop it, or export it again with its audio")
        origin = min(firsts[stream].time or 0.0 for stream in heard)
        if max(ends.values()) - origin > _LONGEST_HOURS * 3600:
            raise InputError(f"{path} lasts longer than the limit of {_LONGEST_HOURS} hours: split it")

        def track(stream: Any) -> MediaTrack:
            rate, length = firsts[stream].sample_rate, ends[stream] - origin
            stated = float((stream.duration or 0) * stream.time_base) if container == "mov" else 0
            stated = (source.duration or 0) / 1e6 if container == "matroska" and len(source.streams) == 1 else stated
            sizes = rate, firsts[stream].layout.nb_channels, round(length * rate)
            return MediaTrack(
                path, container, streams.index(stream), origin, *sizes, stated - length > _MISSING_SECONDS
            )

        return list(map(track, heard))
