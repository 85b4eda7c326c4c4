"""Runs of marks, and spans of a recording."""

import numpy as np


def runs(marks: np.ndarray) -> list[tuple[int, int]]:
    """The start and stop of each run of True in a boolean array."""
    edges = np.flatnonzero(np.diff(marks, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def even_spans(n_samples: int, length: int) -> list[tuple[int, int]]:
    """Of equal length, but for a last one that takes in a short remainder."""
    starts = range(0, max(1, n_samples - length // 2), length)
    return list(zip(starts, [*starts[1:], n_samples], strict=True))
