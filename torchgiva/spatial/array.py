"""Where the microphones are."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgiva.errors import InputError, naming, require_choice, warn
from torchgiva.spatial.devices import ALIASES, DEVICES

MAX_MICS = 64
_SAME_PLACE = 1e-6  # metres
_IMPLAUSIBLE_APERTURE = 8.0  # metres


def as_real_tensor(values: Any, name: str) -> Tensor:
    """A tensor stays as it is, with its gradient. Lists and arrays become float64."""
    if isinstance(values, Tensor):
        return values if values.is_floating_point() else values.to(torch.get_default_dtype())
    if isinstance(values, list | tuple) and values and all(isinstance(value, Tensor) for value in values):
        return torch.stack([as_real_tensor(value, name) for value in values])
    try:
        return torch.from_numpy(np.array(values, dtype=np.float64))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be numbers, in a list, array or tensor with rows of equal length") from error


class MicArray:
    """Where the microphones are.

    Args:
        positions: Metres, (mics, 2 or 3), as a list, array or tensor. A tensor that requires a gradient gets one.

    Attributes:
        positions: (mics, 3) in float64.
        channels: Where the device's own recordings hold the microphones, from 0, if that is known.
        n_channels: How many channels those recordings have.

    Raises:
        InputError: Unless there are 2 to 64 microphones, each in a finite place of its own.

    Examples:
        >>> len(tg.MicArray([[0, 0], [0.1, 0], [0, 0.1]]))
        3
    """

    channels: tuple[int, ...] | None = None
    n_channels: int | None = None

    def __init__(self, positions: Any) -> None:
        given = as_real_tensor(positions, "positions")
        if given.ndim != 2 or given.shape[1] not in (2, 3):
            raise InputError(f"positions have shape {tuple(given.shape)}: give one row of x, y (and z) per microphone")
        _check_count(len(given))
        points = torch.nn.functional.pad(given.detach().cpu().double(), (0, 3 - given.shape[1]))
        if not points.isfinite().all():
            raise InputError("a microphone position is NaN or infinite: give every position in metres")
        distances = (points[:, None] - points).norm(dim=-1)
        coinciding = (distances < _SAME_PLACE).triu(1).nonzero().tolist()
        if coinciding:
            first, second = coinciding[0]
            raise InputError(f"microphones {first} and {second} are in the same place: give each its own position")
        if distances.max() > _IMPLAUSIBLE_APERTURE:
            warn(
                "units",
                f"the array is {distances.max():g} m across, which looks like millimetres: give positions in metres",
            )
        elif _looks_transposed(given.detach().cpu().double()):
            warn(
                "transposed",
                "the positions look like one column per microphone, as pyroomacoustics has them: give one row for each",
            )
        self.positions: Tensor = given if given.requires_grad else points

    @classmethod
    def linear(cls, n: int, spacing: float) -> "MicArray":
        """Microphone 0 at the origin and the others along +x.

        Args:
            n: The number of microphones.
            spacing: Between neighbours, in metres.

        Returns:
            The array.

        Examples:
            >>> tg.MicArray.linear(2, 0.2)
            MicArray([[0.0, 0.0, 0.0], [0.2, 0.0, 0.0]])
        """
        _check_count(n, spacing)
        return cls([[index * spacing, 0.0] for index in range(n)])

    @classmethod
    def circular(cls, n: int, radius: float) -> "MicArray":
        """Microphone 0 on +x and the others counter-clockwise around the origin.

        Args:
            n: The number of microphones.
            radius: In metres.

        Returns:
            The array.

        Examples:
            >>> tg.MicArray.circular(4, 0.05).positions[0].tolist()
            [0.05, 0.0, 0.0]
        """
        _check_count(n, radius)
        angles = [2 * math.pi * index / n for index in range(n)]
        return cls([[radius * math.cos(angle), radius * math.sin(angle)] for angle in angles])

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], unit: str | None = None) -> "MicArray":
        """Read YAML, JSON, CSV, whitespace text, Acoular XML or an ODAS configuration.

        Args:
            path: The file.
            unit: "m", "cm" or "mm". Unset, what the file says, or metres.

        Returns:
            The array.

        Raises:
            InputError: If the file cannot be read as an array.

        Examples:
            >>> _ = Path("array.csv").write_text("0,0\\n5,0\\n")
            >>> tg.MicArray.from_file("array.csv", "cm")
            MicArray([[0.0, 0.0, 0.0], [0.05, 0.0, 0.0]])
        """
        from torchgiva.io.geometry import read_array  # the numerical core must load without the file readers

        with naming(path):
            positions, channels = read_array(Path(path), unit)
            return cls(positions)._wired(channels)

    @classmethod
    def named(cls, name: str) -> "MicArray":
        """A common device.

        Args:
            name: "respeaker-usb", "respeaker-square", "respeaker-xvf3800", "uma-16" or "tumbler".

        Returns:
            The array, with its `channels`.

        Raises:
            InputError: If the name is unknown.

        Examples:
            >>> tg.MicArray.named("respeaker-usb").channels
            (1, 2, 3, 4)
        """
        key = str(name).strip().lower().replace("_", "-")
        require_choice("array", ALIASES.get(key, key), DEVICES)
        device = DEVICES[ALIASES.get(key, key)]
        return cls(device.positions)._wired(device.channels, device.n_channels)

    def _wired(self, channels: tuple[int, ...] | None, n_channels: int | None = None) -> "MicArray":
        self.channels, self.n_channels = channels, n_channels
        return self

    def __len__(self) -> int:
        return len(self.positions)

    def __repr__(self) -> str:
        return f"MicArray({self.positions.detach().cpu().double().round(decimals=6).tolist()})"


def as_array(mics: Any) -> MicArray:
    return mics if isinstance(mics, MicArray) else MicArray(mics)


def _check_count(n: int, size: float = 1.0) -> None:
    if not 2 <= n <= MAX_MICS:
        raise InputError(f"the array has {n} microphone{'s' * (n != 1)}: separation needs 2 to {MAX_MICS}")
    if size < 0:
        raise InputError(f"the array's size is {size}: give a positive length in metres")


def _looks_transposed(given: Tensor) -> bool:
    """Only a square table can be misread without a wrong count of microphones giving it away."""
    if given.shape[0] != given.shape[1]:
        return False
    as_rows, as_columns = (torch.pdist(points) for points in (given, given.T))
    is_level = len(given) == 3 and given[2].std() == 0 and given[:, 2].std() > 0
    return bool(as_columns.min() > 2e-3 and (is_level or as_rows.max() > max(0.5, 3 * float(as_columns.max()))))
