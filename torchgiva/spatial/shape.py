"""What an array's shape allows, worked out on the host so that no device or trace has to be asked."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from torch import Tensor

_WIDE = (0.25, 0.5)  # metres across: from where a talker is not far away any more, to where that is the rule


@dataclass(frozen=True)
class Shape:
    points: tuple[tuple[float, ...], ...]  # (mics, 3) in metres
    aperture: float
    is_line: bool
    is_flat: bool
    front: tuple[float, float] | None  # if it looks like a line from above, the side that is reported

    @property
    def wideness(self) -> float:
        """From 0 for a compact array to 1."""
        return float(np.interp(self.aperture, _WIDE, (0, 1)))


def shape_of(positions: Tensor) -> Shape:
    return _shape(tuple((*point, 0.0)[:3] for point in map(tuple, positions.detach().tolist())))


@lru_cache(64)
def _shape(points: tuple[tuple[float, ...], ...]) -> Shape:
    centred = np.nan_to_num(np.array(points) - np.mean(points, 0))
    extents = np.linalg.svd(centred, compute_uv=False)
    _, ground_extents, axes = np.linalg.svd(centred[:, :2])
    normal = axes[1] * np.sign(axes[1, 1] + 1e-3 * axes[1, 0])  # toward +y, or +x for a line along y
    return Shape(
        points,
        aperture=float(np.linalg.norm(centred[:, None] - centred, axis=-1).max()),
        is_line=bool(extents[1] < 1e-3 * extents[0]),
        is_flat=bool(np.linalg.norm(centred[:, 2]) < 1e-3 * extents[0]),
        front=(float(normal[0]), float(normal[1])) if ground_extents[1] < 1e-3 * ground_extents[0] else None,
    )


def spread_out(shape: Shape, first: int, count: int) -> list[int]:
    """Up to `count` microphones: `first`, and then each time the one farthest from those already chosen."""
    points, chosen = np.array(shape.points), [first]
    while len(chosen) < min(count, len(points)):
        chosen.append(int(np.linalg.norm(points[:, None] - points[chosen], axis=-1).min(1).round(9).argmax()))
    return chosen
