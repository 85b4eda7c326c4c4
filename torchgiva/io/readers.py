"""Reading any span of a sound that has to be decoded in order, or that has another rate."""

import math
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO

import numpy as np
import torch

from torchgiva.errors import InputError
from torchgiva.io.scratch import naming_full_folder
from torchgiva.io.values import ALL, Picked

# Samples `start` to `stop` of some channels, as (channels, samples), or fewer at the end.
Reader = Callable[[int, int, Picked], np.ndarray]

_FILTER_ZEROS = 32  # on each side of the resampling filter
_LARGEST_FILTER = 1 << 22  # weights, whose number grows as two rates share fewer factors


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # on a full disk, what is still buffered cannot be written
        file.close()


class Decoded:
    """A `Reader` of consecutive `pieces`, decoded once. From sample `first` on they wait in a temporary file."""

    def __init__(self, pieces: Iterator[np.ndarray], n_channels: int, first: int) -> None:
        self._pieces, self._n_channels, self._first, self._done = pieces, n_channels, first, 0
        self._file, self._lock = tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115
        self._error: Exception | None = None
        weakref.finalize(self, _discard, self._file)

    def _decode(self, stop: int) -> None:
        self._file.seek(0, 2)
        try:
            while not self._error and self._done < stop and (piece := next(self._pieces, None)) is not None:
                self._file.write(np.ascontiguousarray(piece.T[max(0, self._first - self._done) :], np.float32).data)
                self._done += piece.shape[1]
        except Exception as error:
            self._error = error
        if self._error and self._done < stop:  # or later readers would take the damage for the end
            raise self._error

    def __call__(self, start: int, stop: int, channels: Picked) -> np.ndarray:
        with self._lock, naming_full_folder():
            self._decode(stop)
            samples = np.empty((max(0, min(stop, self._done) - start), self._n_channels), np.float32)
            self._file.seek((start - self._first) * self._n_channels * samples.itemsize)
            self._file.readinto(samples.data)
        return samples[:, channels].T


def resampled(read: Reader, rate: int, new_rate: int) -> Reader:
    """A sample does not depend on the span that it is read in."""
    from torchaudio.transforms import Resample

    old, new = rate // math.gcd(rate, new_rate), new_rate // math.gcd(rate, new_rate)
    if old * new > _LARGEST_FILTER:
        raise InputError(f"files at {rate} and {new_rate} Hz cannot be brought to one rate: convert one of them")
    with torch.device("cpu"):
        convert = Resample(old, new, "sinc_interp_kaiser", _FILTER_ZEROS, dtype=torch.float32)
    margin = 2 * _FILTER_ZEROS // min(old, new) + 1  # in periods of `old` samples, which make `new` ones

    def read_resampled(start: int, stop: int, channels: Picked) -> np.ndarray:
        first = max(0, start // new - margin)
        samples = torch.from_numpy(np.ascontiguousarray(read(first * old, (stop // new + 1 + margin) * old, channels)))
        return (convert(samples) if samples.numel() else samples).numpy()[:, start - first * new : stop - first * new]

    return read_resampled


def at_rate(signal: torch.Tensor, rate: int, new_rate: int) -> torch.Tensor:
    """Of float32 (samples,) on the host."""
    if rate == new_rate:
        return signal
    read = resampled(lambda start, stop, _: signal[None, start:stop].numpy(), rate, new_rate)
    return torch.from_numpy(read(0, len(signal) * new_rate // rate, ALL)[0])
