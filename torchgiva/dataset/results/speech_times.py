"""Who speaks when, from the loudness of separated tracks."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from torchgiva.io.recording import Recording

_STEP_SECONDS = 0.04
_BELOW_LOUD, _BELOW_OTHERS, _ABOVE_QUIET = 3e-3, 0.03, 4.0  # shares of power
_LONGEST_PAUSE, _SHORTEST_TURN = 0.6, 0.3  # seconds


def _loudness(path: Path) -> tuple[np.ndarray, float]:
    """The power in each step, and a step's length in seconds."""
    recording = Recording([path])
    step = round(_STEP_SECONDS * recording.sample_rate)
    starts = range(0, recording.n_samples, step << 10)
    blocks = (recording.read(at, min(at + (step << 10), recording.n_samples))[0].numpy() for at in starts)
    power = np.concatenate(
        [np.square(block[: len(block) // step * step]).reshape(-1, step).mean(1) for block in blocks]
    )
    return power, step / recording.sample_rate


def speech_times(tracks: Sequence[Path]) -> Iterator[tuple[int, float, float]]:
    """(track, start, end) in seconds. A track speaks where it is loud for the recording, and among the tracks."""
    measured = [_loudness(path) for path in tracks]
    if not measured or not len(measured[0][0]):
        return
    powers, step = np.array([power for power, _ in measured]), measured[0][1]
    floor = _BELOW_LOUD * np.quantile(powers.max(0), 0.98)
    for track, power in enumerate(powers):
        loud = np.flatnonzero(
            (power > max(floor, _ABOVE_QUIET * np.quantile(power, 0.05))) & (power > _BELOW_OTHERS * powers.sum(0))
        )
        for run in np.split(loud, np.flatnonzero(np.diff(loud) * step > _LONGEST_PAUSE) + 1):
            if len(run) * step >= _SHORTEST_TURN:
                yield track, run[0] * step, (run[-1] + 1) * step
