"""The sound in the files of phones, cameras, recorders and browsers, through PyAV, at the times that a player shows.

The container is told by the file's first bytes, and FFmpeg gets an open file and no protocols. So nothing that a file
names is ever opened.
"""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchgiva.errors import InputError, warn

_SUFFIXES = ".m4a .m4b .m4v .mp4 .mov .3gp .webm .mkv .mka .aac .mts .m2ts .ts .mxf .wma .wmv .asf .avi .mpg .mpeg .flv"
MEDIA_SUFFIXES = frozenset(_SUFFIXES.split())
_CONTAINERS = {
    "mov": rb"....(ftyp|moov|mdat|wide|free|skip)",
    "matroska": rb"\x1a\x45\xdf\xa3",
    "aac": rb"\xff[\xf0\xf1\xf8\xf9]",
    "mpegts": rb"(G.{187}){3}|(....G.{187}){3}",
    "mxf": rb"\x06\x0e\x2b\x34",
    "asf": rb"\x30\x26\xb2\x75",
    "avi": rb"RIFF....AVI ",
    "mpeg": rb"\x00\x00\x01\xba",
    "flv": rb"FLV\x01",
}
_STARTING_AT_ZERO = ("mov", "matroska")  # in the others, time counts from the first packet
_PLAYLIST = rb"(?i)(\xef\xbb\xbf)?\s*(#EXTM3U|ffconcat|\[playlist\]|<\?xml|<MPD|<smil|v=0|file\s|\w+://)"
_ADTS_RATES = (96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000, *[7350] * 4)
_HEAD_BYTES = 1024
_LONGEST_HOURS, _LATEST_START_HOURS = 48, 8  # a later start is a time of day, and no silence
_GAP_SECONDS = 0.03  # by which frames may be late for good, as timestamps are rounded. More is sound that was dropped.
_JITTER_FRAMES, _JITTER_SECONDS = 32, 0.25  # within which late frames catch up, and how late they may be
_MISSING_SECONDS = 1.0  # of what the header states


def container_of(path: Path) -> str | None:
    """FFmpeg's name for it, or None for a file that is left to libsndfile."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        if head[:3] == b"ID3" and len(head) > 10:
            file.seek(10 + sum(byte << 7 * (3 - index) for index, byte in enumerate(head[6:10])))
            head = file.read(_HEAD_BYTES)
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


def _packets(source: Any, *streams: Any) -> Iterator[Any]:
    """Up to any damage that ends the file. What is missing then is noticed by its length."""
    import av

    try:
        yield from source.demux(*streams)
    except (av.FFmpegError, IndexError):  # the latter is PyAV's answer to a stream that begins in mid-file
        return


def _frames(packet: Any) -> list[Any] | None:
    """None if it cannot be decoded."""
    import av

    try:
        return packet.decode()
    except av.FFmpegError:
        return None


def _seconds(packet: Any, container: str) -> float:
    """Bare AAC has no timestamps, and FFmpeg's guess misses a change of rate."""
    if container == "aac" and len(head := bytes(packet)[:7]) == 7 and head[0] == 0xFF:
        return 1024 * ((head[6] & 3) + 1) / _ADTS_RATES[head[2] >> 2 & 15]
    return float((packet.duration or 0) * packet.time_base)


class _Chunk(NamedTuple):
    due: int | None  # the sample at which its timestamp puts it
    samples: np.ndarray  # (channels, samples)


def _in_their_places(chunks: Iterable[_Chunk], sample_rate: int, n_samples: int) -> Iterator[np.ndarray]:
    """With silence before chunks that are late and stay so. Those that only jitter follow each other."""
    waiting, arrived, added = deque[tuple[float, np.ndarray]](), 0, 0

    def first(is_sure: bool) -> Iterator[np.ndarray]:
        nonlocal added
        gap, samples = min(late for late, _ in waiting) - added, waiting.popleft()[1]
        is_start = arrived == samples.shape[1] + sum(later.shape[1] for _, later in waiting)
        if gap > sample_rate * (0 if is_start else _GAP_SECONDS if is_sure else _JITTER_SECONDS):
            gap = min(int(gap), n_samples)
            yield from (
                np.zeros((len(samples), min(sample_rate, gap - at)), np.float32) for at in range(0, gap, sample_rate)
            )
            added += gap
        yield samples

    for due, samples in chunks:
        waiting.append(((waiting[-1][0] if waiting else 0) if due is None else due - arrived, samples))
        arrived += samples.shape[1]
        yield from first(True) if len(waiting) > _JITTER_FRAMES else ()
    while waiting:
        yield from first(len(waiting) > _JITTER_FRAMES // 4)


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
        """Consecutive (channels, samples) from the origin on, with silence where sound was dropped or is damaged."""
        return _in_their_places(self._chunks(), self.sample_rate, self.n_samples)

    def _chunks(self) -> Iterator[_Chunk]:
        with _opened(self.path, self.container) as source:
            import av

            rate, done, damaged_at = self.sample_rate, 0, None
            form = layout = as_floats = None
            for packet in _packets(source, source.streams.audio[self.number]):
                if (frames := _frames(packet)) is None:
                    if damaged_at is None:
                        warn(
                            "damaged",
                            f"{self.path} is damaged at {done / rate:.1f} s: what cannot be decoded is silent",
                        )
                    damaged_at, count = done, round(_seconds(packet, self.container) * rate)
                    done += count
                    yield _Chunk(None, np.zeros((self.n_channels, count), np.float32))
                for frame in frames or ():
                    if form != (own := (frame.sample_rate, frame.layout.name, frame.format.name)):
                        if form and form[:2] != own[:2]:
                            warn(
                                "damaged",
                                f"{self.path} changes its rate or channels at {done / rate:.1f} s: it is converted",
                            )
                        layout = layout or frame.layout
                        form, as_floats = own, av.AudioResampler("flt", layout, rate)
                    has_time = frame.time is not None and self.container != "aac"
                    due, frame.pts = round((frame.time - self.origin) * rate) if has_time else None, None
                    for converted in as_floats.resample(frame):  # type: ignore[union-attr]
                        yield _Chunk(due, converted.to_ndarray().reshape(-1, self.n_channels).T)
                        due, done = None, done + converted.samples


def media_tracks(path: Path, container: str) -> list[MediaTrack]:
    """Only each track's first frame is decoded. The lengths come from the packets, since browsers state none."""
    with _opened(path, container) as source:
        streams, firsts = list(source.streams.audio), dict[Any, Any]()
        starts, ends = dict[Any, float](), dict[Any, float]()
        readable = [stream for stream in streams if stream.codec_context is not None]
        for packet in (packet for packet in _packets(source) if packet.size) if readable else ():
            stream, seconds = packet.stream, _seconds(packet, container)
            if stream in readable and stream not in firsts and (frames := _frames(packet)):
                firsts[stream] = frames[0]
            is_timed = packet.pts is not None and container != "aac"
            start = float(packet.pts * packet.time_base) if is_timed else ends.get(stream, 0)
            starts[stream], ends[stream] = (
                min(start, starts.get(stream, start)),
                max(start + seconds, ends.get(stream, 0)),
            )
        if not (heard := [stream for stream in streams if stream in firsts]):
            cause = "no sound that FFmpeg can decode" if len(readable) < len(streams) else "no sound"
            raise InputError(f"{path} holds {cause}: drop it, or export it again with its audio as AAC")
        for stream in (stream for stream in streams if stream not in readable):
            warn(
                "no decoder", f"{path}: FFmpeg cannot decode audio track {streams.index(stream)}, so it is passed over"
            )
        pictures = (start for stream, start in starts.items() if stream.type == "video")
        origin = min(*(firsts[stream].time or 0.0 for stream in heard), *pictures, float("inf"))
        is_late = container in _STARTING_AT_ZERO and _GAP_SECONDS < origin < _LATEST_START_HOURS * 3600
        origin = 0 if is_late else origin
        if max(ends[stream] for stream in heard) - origin > _LONGEST_HOURS * 3600:
            raise InputError(f"{path} lasts longer than the limit of {_LONGEST_HOURS} hours: split it")
        stated = (source.duration or 0) / 1e6 + (container != "matroska") * (source.start_time or 0) / 1e6
        is_cut = container not in ("aac", "mpegts", "mpeg") and stated - max(ends.values()) > _MISSING_SECONDS

        def track(stream: Any) -> MediaTrack:
            rate, own = (
                firsts[stream].sample_rate,
                float((stream.duration or 0) * stream.time_base) * (container == "mov"),
            )
            sizes = rate, firsts[stream].layout.nb_channels, round((ends[stream] - origin) * rate)
            is_short = own - (ends[stream] - starts[stream]) > _MISSING_SECONDS
            return MediaTrack(path, container, streams.index(stream), origin, *sizes, is_cut or is_short)

        return list(map(track, heard))
