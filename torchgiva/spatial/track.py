"""Where talkers are over time."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchgiva.errors import InputError, naming
from torchgiva.spatial.array import as_real_tensor


@dataclass(frozen=True)
class Track:
    """Directions over time: `azimuth` (steps, talkers) in degrees at rising `times` (steps,) in seconds.

    Between the steps a talker moves the short way round, and beyond them stays still.
    """

    times: Any
    azimuth: Any

    def __post_init__(self) -> None:
        times, azimuth = (as_real_tensor(values, "a track").detach().cpu() for values in (self.times, self.azimuth))
        if times.ndim != 1 or azimuth.ndim != 2 or len(times) != len(azimuth) or not azimuth.numel():
            raise InputError("a track needs times (steps,) and azimuths (steps, talkers): give one row for each time")
        if not (times.isfinite().all() and azimuth.isfinite().all() and (times.diff() > 0).all()):
            raise InputError("a track's times must rise, and all its values be finite: sort it, and drop the gaps")
        object.__setattr__(self, "times", times.tolist())
        object.__setattr__(self, "azimuth", azimuth.tolist())

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Track":
        """Read a table with a `time` column in seconds, and one column of azimuths for each talker."""
        from torchgiva.io.track import read_track  # the numerical core must load without the file readers

        table = read_track(Path(path))
        with naming(path):
            return cls(table.times, table.azimuths)

    def at(self, seconds: float) -> list[float]:
        return [float(np.interp(seconds, self.times, path)) for path in np.unwrap(self.azimuth, period=360, axis=0).T]
