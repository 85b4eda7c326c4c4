"""Random arrays and talkers' places, for training."""

import numpy as np

from support.simulation.rooms import circle

_MIC_COUNTS = {2: 0.42, 3: 0.14, 4: 0.22, 5: 0.03, 6: 0.07, 7: 0.02, 8: 0.09, 12: 0.01}


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_array(rng: np.random.Generator) -> np.ndarray:
    """A line, a circle or an irregular array, 2 cm to 1 m across: (mics, 3), around the origin."""
    n_mics = rng.choice(list(_MIC_COUNTS), p=list(_MIC_COUNTS.values()))
    size = log_uniform(rng, 0.07, 0.3) if rng.random() < 0.7 else log_uniform(rng, 0.02, 1.0)
    kind = "line" if n_mics == 2 else rng.choice(["line", "circle", "irregular"], p=[0.2, 0.6, 0.2])
    if kind == "line":
        mics = np.outer(np.linspace(-0.5, 0.5, n_mics) * size, [1, 0, 0])
    else:
        mics = circle(n_mics, size / 2)
        if kind == "irregular":
            mics = mics * rng.uniform(0.3, 1, (n_mics, 1)) + rng.normal(0, size / 12, (n_mics, 3))
        mics = rng.permutation(mics)
    return mics - mics.mean(0)


def scattered_array(rng: np.random.Generator) -> np.ndarray:
    """Three to six microphones that lie about a table: (mics, 3), around the origin."""
    mics = rng.uniform(-1, 1, (rng.integers(3, 7), 3)) * [rng.uniform(0.4, 1), rng.uniform(0.2, 0.5), 0.02]
    return mics - mics.mean(0)


def random_azimuths(rng: np.random.Generator, count: int, is_line: bool) -> np.ndarray:
    """Degrees, mostly well apart. For a line they lie on its +y side."""
    span = 170 if is_line else 360
    gap = min(rng.choice([20, 35, 50, 70]), 0.85 * span / count)
    free = span - gap * (count - is_line)
    places = np.sort(rng.uniform(0, free, count)) + gap * np.arange(count)
    return rng.permutation(places + (5 if is_line else rng.uniform(0, 360))) % 360
