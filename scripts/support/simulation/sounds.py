"""The recorded voices and noises that training scenes are made of, and which of them are kept out to choose by."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
from scipy import fft

from support.simulation.corpus import find_talkers, read_speech
from support.simulation.quick_rooms import smooth_curve
from support.simulation.random_arrays import log_uniform
from support.simulation.rooms import SAMPLE_RATE
from torchgiva.io.audio import AUDIO_SUFFIXES

_TALKERS_PER_HELD_OUT, _NOISES_PER_HELD_OUT = 10, 4


@cache
def _recorded(path: Path) -> np.ndarray:
    sound = read_speech(path).astype(np.float32)
    return sound / (sound.std() + 1e-9)


def _share(entries: list, period: int, held_out: bool) -> list:
    return [entry for number, entry in enumerate(entries, 1) if (number % period == 0) == held_out]


def _excerpt(rng: np.random.Generator, path: Path, n_samples: int) -> np.ndarray:
    sound = _recorded(path)
    return np.resize(sound[rng.integers(max(len(sound) - n_samples, len(sound) // 4)) :], n_samples)


def _varied(rng: np.random.Generator, path: Path, n_samples: int, speed: float, spread_db: float) -> np.ndarray:
    """At another speed and pitch, and through another microphone, which makes more sounds of the few that there are."""
    size, source_size = (fft.next_fast_len(int(n_samples * share), True) for share in (1, speed))
    spectrum = fft.rfft(_excerpt(rng, path, source_size))
    spectrum *= smooth_curve(rng, spread_db, fft.rfftfreq(source_size, 1 / SAMPLE_RATE))
    sound = fft.irfft(spectrum, size)[:n_samples]
    return sound / (sound.std() + 1e-9)


def find_noises(folder: Path | None) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.suffix.lower() in AUDIO_SUFFIXES) if folder else []


class Sounds:
    """Every tenth talker of each folder and every fourth noise are `held_out`. The rest are for training."""

    def __init__(self, speech: Sequence[Path], *noises: Path | None, held_out: bool = False) -> None:
        folders = (list(find_talkers(folder).values()) for folder in speech)
        self.talkers = [paths for folder in folders for paths in _share(folder, _TALKERS_PER_HELD_OUT, held_out)]
        self.noises = [path for noise in noises for path in _share(find_noises(noise), _NOISES_PER_HELD_OUT, held_out)]

    @classmethod
    def of_all(cls, data: Path, held_out: bool = False) -> "Sounds":
        """Everything that the data folder has for training."""
        speech = [data / name for name in ("speech-train", "accents-train", "talk-train")]
        return cls(speech, data / "noise-train", data / "sounds-train", held_out=held_out)

    def _file(self, rng: np.random.Generator, talker: int | None) -> Path:
        paths = self.talkers[rng.integers(len(self.talkers)) if talker is None else talker]
        return paths[rng.integers(len(paths))]

    def voice(self, rng: np.random.Generator, n_samples: int, talker: int | None = None) -> np.ndarray:
        return _excerpt(rng, self._file(rng, talker), n_samples)

    def voice_at(self, rng: np.random.Generator, n_samples: int, talker: int, speed: float) -> np.ndarray:
        return _varied(rng, self._file(rng, talker), n_samples, speed, 0)

    def varied_voice(self, rng: np.random.Generator, n_samples: int, talker: int) -> np.ndarray:
        is_usual = rng.random() < 0.7
        speed = rng.uniform(0.88, 1.12) if is_usual else log_uniform(rng, 0.75, 1.35)
        return _varied(rng, self._file(rng, talker), n_samples, speed, 2.5 if is_usual else 4.5)

    def noise(self, rng: np.random.Generator, n_samples: int, number: int) -> np.ndarray:
        return _excerpt(rng, self.noises[number % len(self.noises)], n_samples)

    def varied_noise(self, rng: np.random.Generator, n_samples: int) -> np.ndarray:
        path = self.noises[rng.integers(len(self.noises))]
        return _varied(rng, path, n_samples, log_uniform(rng, 0.5, 2), rng.uniform(0, 8))[:: rng.choice([1, 1, -1])]
