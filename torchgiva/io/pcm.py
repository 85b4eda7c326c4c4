"""Interleaved samples on a pipe: raw, or after a WAV or AU header."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from torchgiva.errors import SAMPLE_RATES, InputError, warn
from torchgiva.io.values import ALL, MAX_CHANNELS, Picked
from torchgiva.io.wav_header import is_chunk, is_unknown_length, wav_head

# name -> WAV's format tag, and bytes per sample
ENCODINGS = {
    "s16le": (1, 2),
    "s24le": (1, 3),
    "s32le": (1, 4),
    "f32le": (3, 4),
    "u8": (1, 1),
    "f64le": (3, 8),
    "s24-32le": (1, 4),  # ALSA's S24_LE: 24 bits at the low end of 4 bytes
}
_AU_ENCODINGS = {3: "s16le", 4: "s24le", 5: "s32le", 6: "f32le", 7: "f64le"}
_EXTENSIBLE = 0xFFFE
_LONGEST_HEADER = 16 << 20  # bytes
STREAMED_LENGTH = 0x7FFFF000  # bytes, as sox writes it. Some players stop there.
_OTHER_FILES = (
    b"fLaC",
    b"OggS",
    b"ID3\x03",
    b"ID3\x04",
    b"FORM",
    b"RIFX",
    b"riff",
    b"caff",
    b"NIST",
    b".snd",
    b"\x1aE\xdf\xa3",
)


@dataclass(frozen=True)
class PcmFormat:
    encoding: str
    sample_rate: int
    n_channels: int

    @property
    def frame_bytes(self) -> int:
        return ENCODINGS[self.encoding][1] * self.n_channels

    def decode(self, data: bytes, channels: Picked = ALL) -> np.ndarray:
        """float32 (channels, samples). Only the `channels` that are asked for are converted."""
        tag, width = ENCODINGS[self.encoding]
        layout = {"shape": (self.n_channels, len(data) // self.frame_bytes), "strides": (width, self.frame_bytes)}
        if tag == 3:
            return np.ndarray(dtype=f"<f{width}", buffer=data, **layout)[channels].astype(np.float32)  # type: ignore[arg-type]
        # Each is read as the low end of 4 bytes, and the shift drops its neighbours' bytes.
        words = np.ndarray(dtype="<i4", buffer=data + bytes(3), **layout)[channels]  # type: ignore[arg-type]
        words = words << (8 if self.encoding == "s24-32le" else 32 - 8 * width)
        return np.multiply(words ^ -(2**31) if width == 1 else words, 2**-31, dtype=np.float32)

    def encode(self, samples: np.ndarray) -> bytes:
        """From (channels, samples). Whole numbers saturate."""
        tag, width = ENCODINGS[self.encoding]
        if tag == 3:
            return samples.T.astype(f"<f{width}").tobytes()
        top = 2.0 ** (23 if self.encoding == "s24-32le" else 8 * width - 1)
        whole = np.ascontiguousarray((samples.T.astype(float) * top).round().clip(-top, top - 1), "<i4")
        return (whole.reshape(-1, 1).view(np.uint8)[:, :width] ^ (128 if width == 1 else 0)).tobytes()

    def header(self, n_samples: int | None) -> bytes:
        (tag, width), size = ENCODINGS[self.encoding], self.frame_bytes
        described = struct.pack(
            "<HHIIHH", tag, self.n_channels, self.sample_rate, self.sample_rate * size, size, 8 * width
        )
        n_bytes = (
            STREAMED_LENGTH // size * size if n_samples is None else min(n_samples, STREAMED_LENGTH // size) * size
        )
        return wav_head(described + bytes(2 * (tag == 3)), n_bytes)


class PcmReader:
    """`format` is None for raw samples, until the caller sets it."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self._pipe, self._unread = pipe, pipe.read(12)
        self.format: PcmFormat | None = None
        self.n_samples: int | None = None
        if self._unread[:4] in _OTHER_FILES:
            raise InputError("the input is neither little-endian WAV nor raw samples: pipe it through sox -t wav first")
        if self._unread[:4] == b"dns.":
            self.format = self._au_header()
        elif _is_wav(self._unread):
            self.format, self.n_samples = self._wav_header()

    def _take(self, count: int) -> bytes:
        data, self._unread = self._unread[:count], self._unread[count:]
        return data + self._pipe.read(count - len(data))

    def _peek(self, count: int) -> bytes:
        data = self._take(count)
        self._unread = data + self._unread
        return data

    def _au_header(self) -> PcmFormat:
        """Little-endian, as PipeWire writes it."""
        _, size, _, code, rate, n_channels = struct.unpack("<6I", self._take(24).ljust(24, b"\0"))
        self._take(min(max(size - 24, 0), _LONGEST_HEADER))
        return _checked(_AU_ENCODINGS.get(code) if 24 <= size <= _LONGEST_HEADER else None, rate, n_channels)

    def _wav_header(self) -> tuple[PcmFormat, int | None]:
        """Also the number of samples that it states, if any."""
        described, left = b"", _LONGEST_HEADER
        self._take(12)
        while len(head := self._take(8)) == 8 and head[:4] != b"data":
            size = struct.unpack("<I", head[4:])[0]
            if (left := left - size - 8) < 0:
                raise InputError(
                    f"the input's WAV header is longer than the limit of {_LONGEST_HEADER >> 20} MiB: strip it"
                )
            body = self._take(size + size % 2)
            described = body if head[:4] == b"fmt " else described
        if len(head) < 8 or len(described) < 16:
            raise InputError("the input ends inside its WAV header: check the program that writes it")
        tag, n_channels, rate, _, frame_bytes, bits = struct.unpack("<HHIIHH", described[:16])
        is_low_aligned = tag == 1 and bits == 24 and frame_bytes == 4 * n_channels
        tag = int.from_bytes(described[24:26], "little") if tag == _EXTENSIBLE else tag
        fitting = (name for name, kind in ENCODINGS.items() if kind == (tag, frame_bytes / max(n_channels, 1)))
        found = _checked("s24-32le" if is_low_aligned else next(fitting, None), rate, n_channels)
        size = struct.unpack("<I", head[4:])[0]
        return found, None if size == 0 or is_unknown_length(size) else size // frame_bytes

    def _samples_beyond(self, is_odd: bool) -> float:
        """How many more there are where a WAV's stated length ends: none before a tag, or those of the next file."""
        while len(head := self._peek(12 + is_odd)) > is_odd:
            is_padded = is_odd and is_chunk(head[1:9], "<", 1 << 32)
            head = head[is_padded:]
            if _is_wav(head):
                self._take(is_padded)
                found, count = self._wav_header()
                if found != self.format:
                    raise InputError("a second WAV in another format follows the first: convert them to one format")
                return float("inf") if count is None else count
            if not is_chunk(head[:8], "<", _LONGEST_HEADER):
                if head[:3] in (b"ID3", b"TAG"):
                    return 0
                warn(
                    "past header",
                    "the input goes on past the length in its WAV header, and so does the output: prefer raw samples",
                )
                return float("inf")
            size = struct.unpack("<I", head[4:8])[0]
            is_odd = bool(len(self._take(is_padded + 8 + size)) and size % 2)
        return 0

    def chunks(self, n_samples: int) -> Iterator[np.ndarray]:
        """(channels, at most n_samples), until the input ends."""
        assert self.format is not None
        size, left = self.format.frame_bytes, float("inf") if self.n_samples is None else self.n_samples
        n_bytes = 0
        while left > 0:
            data = self._take(int(min(left, n_samples)) * size)
            if whole := len(data) // size:
                yield self.format.decode(data[: whole * size])
            if whole < min(left, n_samples):
                if len(data) % size:
                    warn("torn sample", "the input ends in the middle of a sample: check its channels and its format")
                return
            left, n_bytes = left - whole, n_bytes + len(data)
            if not left:
                left, n_bytes = self._samples_beyond(bool(n_bytes % 2)), 0


def _is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RF64") and head[8:12] == b"WAVE"


def _checked(encoding: str | None, rate: int, n_channels: int) -> PcmFormat:
    if encoding is None or not 0 < n_channels <= MAX_CHANNELS or not SAMPLE_RATES[0] <= rate <= SAMPLE_RATES[1]:
        raise InputError("the input is compressed, or its header is damaged: pipe it through sox -e signed -t wav")
    return PcmFormat(encoding, rate, n_channels)
