"""Whether the array has its stated size. People state it wrongly, and so do the makers of corpora."""

import numpy as np

from torchgiva.spatial.shape import Shape

_LARGER, _SMALLER = 1.1, 0.89
_MISFIT = 0.08  # of the delays' spread: with more left over, no plane wave made them


def size_problem(shape: Shape, delays: np.ndarray, elevation: np.ndarray, speed_of_sound: float) -> str | None:
    """What to say if the talkers' measured `delays` (talkers, mics) need another size. `elevation` is in degrees."""
    points = np.array(shape.points) - np.mean(shape.points, 0)
    if not len(delays) or (shape.wideness == 1 and len(points) > 2):  # a wide array hears no plane waves
        return None
    paths = (delays - delays.mean(1, keepdims=True)) * speed_of_sound
    toward = paths @ np.linalg.pinv(points, 1e-2).T
    is_plane = np.linalg.norm(toward @ points.T - paths, axis=1) < _MISFIT * np.linalg.norm(paths, axis=1)
    # A flat array sees only the level part of a direction, and a line only the part along it.
    sizes = np.linalg.norm(toward, axis=1) / (np.cos(np.radians(elevation)).clip(0.3) if shape.is_flat else 1)
    if not is_plane.any() or (_SMALLER * (not shape.is_line) <= (size := float(sizes[is_plane].max())) <= _LARGER):
        return None
    above = f", unless the talkers are {np.degrees(np.arccos(min(size, 1))):.0f}° above it (--elevation)"
    return (
        f"by the sound, the array is {'at least ' * shape.is_line}{100 * size * shape.aperture:.1f} cm across and not "
        f"{100 * shape.aperture:.1f}{above * (size < 1 and shape.is_flat)}: "
        f"multiply its positions (--mics) by {size:.2f}"
    )
