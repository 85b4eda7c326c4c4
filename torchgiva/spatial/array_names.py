"""Arrays as the command line and manifests name them."""

import re
from pathlib import Path
from typing import Any

from torchgiva.errors import InputError, naming, require_choice
from torchgiva.io.geometry import metres_per, parse_positions
from torchgiva.io.values import parse_count, parse_number, shown
from torchgiva.spatial.array import MicArray

_SHAPES = {"linear": MicArray.linear, "circular": MicArray.circular}


def parse_array(value: Any, unit: str | None = None, folder: Path = Path()) -> MicArray:
    """`linear:N:SPACING`, `circular:N:RADIUS`, a device's name, a file relative to `folder`, or a list of positions."""
    if not isinstance(value, str):
        return MicArray(parse_positions(value, unit))
    if re.fullmatch(r"[\w-]+", value) and not (folder / value).is_file():
        with naming(f"{shown(value)} is not a file"):
            if value.lower() not in _SHAPES:
                return MicArray.named(value)
    shape, *sizes = (part.strip() for part in value.lower().split(":"))
    if (folder / value).exists() or not (shape in _SHAPES or (len(sizes) == 2 and len(shape) > 1)):
        return MicArray.from_file(folder / value, unit)
    require_choice("array shape", shape, _SHAPES)
    if len(sizes) != 2:
        raise InputError(f"the array {shown(value)} is incomplete: write linear:N:SPACING or circular:N:RADIUS")
    return _SHAPES[shape](parse_count(sizes[0], "N"), parse_number(sizes[1], "the array's size") * metres_per(unit))
