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
    """Directions over time. Between the steps a talker moves the short way round, and beyond them stays still.

    Args:
        times: Rising seconds, (steps,).
        azimuth: Degrees, (steps, talkers).

    Raises:
        InputError: If the shapes differ, the times do not rise, or a value is not finite.

    Examples:
        >>> tg.Track(times=[0, 10], azimuth=[[40, 135], [80, 135]]).at(5)
        [60.0, 135.0]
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
        """Read a table with a `time` column in seconds, and one column of azimuths for each talker.

        Args:
            path: The file.

        Returns:
            The track.

        Raises:
            InputError: If the file cannot be read as a track.

        Examples:
            >>> _ = Path("track.csv").write_text("time,anna\\n0,40\\n10,80\\n")
            >>> tg.Track.from_file("track.csv").times
            [0.0, 10.0]
        """
        from torchgiva.io.track import read_track  # the numerical core must load without the file readers

        table = read_track(Path(path))
        with naming(path):
            return cls(table.times, table.azimuths)

    def at(self, seconds: float) -> list[float]:
        """Where the talkers are.

        Args:
            seconds: The time.

        Returns:
            An azimuth in degrees for each, within ±360.

        Examples:
            >>> tg.Track([0, 2], [[350], [10]]).at(1)
            [360.0]
        """
        angles = [float(np.interp(seconds, self.times, path)) for path in np.unwrap(self.azimuth, period=360, axis=0).T]
        return [angle if abs(angle) <= 360 else angle % 360 for angle in angles]
