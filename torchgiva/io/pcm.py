"""Interleaved samples on a pipe: raw, or after a WAV header."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from torchgiva.errors import SAMPLE_RATES, InputError, warn
from torchgiva.io.values import MAX_CHANNELS
from torchgiva.io.wav_header import is_unknown_length, wav_head

# name -> WAV's format tag, and bytes per sample
ENCODINGS = {"s16le": (1, 2), "s24le": (1, 3), "s32le": (1, 4), "f32le": (3, 4), "u8": (1, 1), "f64le": (3, 8)}
_EXTENSIBLE = 0xFFFE
_LONGEST_HEADER = 16 << 20  # bytes
_STREAMED_LENGTH = 0x7FFFF000  # as sox writes it
_OTHER_FILES = (b"fLaC", b"OggS", b"ID3\x03", b"ID3\x04", b"FORM", b"RIFX", b"riff", b"caff", b"NIST", b".snd")


@dataclass(frozen=True)
class PcmFormat:
    encoding: str
    sample_rate: int
    n_channels: int

    @property
    def frame_bytes(self) -> int:
        return ENCODINGS[self.encoding][1] * self.n_channels

    def decode(self, data: bytes) -> np.ndarray:
        """float32 (channels, samples)."""
        tag, width = ENCODINGS[self.encoding]
        if tag == 3:
            samples = np.frombuffer(data, f"<f{width}")
        else:
            padded = np.zeros((len(data) // width, 4), np.uint8)
            padded[:, 4 - width :] = np.frombuffer(data, np.uint8).reshape(-1, width) ^ (128 if width == 1 else 0)
            samples = padded.view("<i4") / 2**31
        return samples.astype(np.float32).reshape(-1, self.n_channels).T

    def encode(self, samples: np.ndarray) -> bytes:
        """From (channels, samples). Whole numbers saturate."""
        tag, width = ENCODINGS[self.encoding]
        if tag == 3:
            return samples.T.astype(f"<f{width}").tobytes()
        top = 2.0 ** (8 * width - 1)
        whole = np.ascontiguousarray((samples.T.astype(float) * top).round().clip(-top, top - 1), "<i4")
        return (whole.reshape(-1, 1).view(np.uint8)[:, :width] ^ (128 if width == 1 else 0)).tobytes()

    def header(self, n_samples: int | None) -> bytes:
        (tag, width), size = ENCODINGS[self.encoding], self.frame_bytes
        described = struct.pack(
            "<HHIIHH", tag, self.n_channels, self.sample_rate, self.sample_rate * size, size, 8 * width
        )
        n_bytes = (
            _STREAMED_LENGTH // size * size if n_samples is None else min(n_samples, _STREAMED_LENGTH // size) * size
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
        if self._unread[:4] in (b"RIFF", b"RF64") and self._unread[8:] == b"WAVE":
            self._unread = b""
            self._read_header()

    def _read_header(self) -> None:
        described, left = b"", _LONGEST_HEADER
        while len(head := self._pipe.read(8)) == 8 and head[:4] != b"data":
            size = struct.unpack("<I", head[4:])[0]
            if (left := left - size - 8) < 0:
                raise InputError(
                    f"the input's WAV header is longer than the limit of {_LONGEST_HEADER >> 20} MiB: strip it"
                )
            body = self._pipe.read(size + size % 2)
            described = body if head[:4] == b"fmt " else described
        if len(head) < 8 or len(described) < 16:
            raise InputError("the input ends inside its WAV header: check the program that writes it")
        tag, n_channels, rate, _, frame_bytes, _ = struct.unpack("<HHIIHH", described[:16])
        tag = int.from_bytes(described[24:26], "little") if tag == _EXTENSIBLE else tag
        encoding = next(
            (name for name, kind in ENCODINGS.items() if kind == (tag, frame_bytes / max(n_channels, 1))), None
        )
        if encoding is None or not 0 < n_channels <= MAX_CHANNELS or not SAMPLE_RATES[0] <= rate <= SAMPLE_RATES[1]:
            raise InputError(
                "the input's WAV is compressed, or its header is damaged: pipe it through sox -e signed -t wav"
            )
        self.format, size = PcmFormat(encoding, rate, n_channels), struct.unpack("<I", head[4:])[0]
        self.n_samples = None if size == 0 or is_unknown_length(size) else size // frame_bytes

    def chunks(self, n_samples: int) -> Iterator[np.ndarray]:
        """(channels, at most n_samples), until the input ends."""
        assert self.format is not None
        size, left = self.format.frame_bytes, float("inf") if self.n_samples is None else self.n_samples
        while left > 0:
            data, self._unread = (
                self._unread + self._pipe.read(int(min(left, n_samples)) * size - len(self._unread)),
                b"",
            )
            if whole := len(data) // size:
                yield self.format.decode(data[: whole * size])
            if whole < min(left, n_samples):
                if len(data) % size:
                    warn("the input ends in the middle of a sample: check its channels and its format")
                return
            left -= whole
