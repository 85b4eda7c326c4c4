"""Interleaved samples onto a pipe."""

import sys
from dataclasses import replace
from typing import IO

import numpy as np

from torchgiva.errors import InputError, warn
from torchgiva.io.pcm import STREAMED_LENGTH, PcmFormat

_LONGEST_QUEUE = 0.032  # seconds that may wait in the pipe, in real time


def _waiting_bytes(pipe: IO[bytes]) -> int:
    try:
        import fcntl
        import termios

        return int.from_bytes(fcntl.ioctl(pipe, termios.FIONREAD, bytes(4)), sys.byteorder, signed=True)
    except (ImportError, OSError) as error:
        raise InputError("this output cannot say how much of it is still unplayed: leave --real-time out") from error


class PcmWriter:
    """A pipe holds a second of sound, and once it has filled, a player that runs in real time never catches up.

    So in `real_time`, what would wait too long is dropped.
    """

    def __init__(self, pipe: IO[bytes], kind: PcmFormat, is_wav: bool, n_samples: int | None, real_time: bool) -> None:
        self._pipe, self._real_time = pipe, real_time
        self._format = replace(kind, encoding="s24le") if is_wav and kind.encoding == "s24-32le" else kind
        self._room = STREAMED_LENGTH if is_wav else float("inf")
        self._send(self._format.header(n_samples) if is_wav else b"")

    def _send(self, data: bytes) -> None:
        self._pipe.write(data)
        self._pipe.flush()

    def write(self, samples: np.ndarray) -> None:
        """(channels, samples)."""
        most = _LONGEST_QUEUE * self._format.sample_rate * self._format.frame_bytes
        if self._real_time and _waiting_bytes(self._pipe) > most:
            return
        self._send(data := self._format.encode(samples))
        if (room := self._room - len(data)) < 0 <= self._room:
            warn(
                "long output",
                "the output has passed 2 GiB, where many programs stop reading a WAV: use --output-type raw",
            )
        self._room = room
