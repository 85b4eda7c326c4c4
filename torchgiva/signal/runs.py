"""Runs of marks."""

import numpy as np


def runs(marks: np.ndarray) -> list[tuple[int, int]]:
    """The start and stop of each run of True in a boolean array."""
    edges = np.flatnonzero(np.diff(marks, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))
