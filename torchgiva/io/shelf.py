"""Samples that have to wait, in memory that does not grow with them."""

import tempfile
import threading
import weakref
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgiva.io.scratch import naming_full_folder

_IN_MEMORY = 64 << 20  # bytes


class Shelved(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype


class Shelf:
    """Tensors in one temporary file, which goes when the shelf does. Threads may share it."""

    def __init__(self, folder: Path | None = None) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=str(folder) if folder else None)  # noqa: SIM115
        self._lock, self._folder = threading.Lock(), folder
        weakref.finalize(self, self._file.close)

    def put(self, samples: Tensor) -> Shelved:
        values = np.ascontiguousarray(samples.numpy())
        with self._lock, naming_full_folder(self._folder):
            offset = self._file.seek(0, 2)
            self._file.write(values.data)
            self._file.flush()
        return Shelved(offset, values.shape, values.dtype)

    def get(self, entry: Shelved) -> Tensor:
        values = np.empty(entry.shape, entry.dtype)
        with self._lock:
            self._file.seek(entry.offset)
            self._file.readinto(values.data)
        return torch.from_numpy(values)
