"""Every setting of the separator, its default and its valid values."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from torchgiva.backends import BACKENDS
from torchgiva.core.scale import SCALES
from torchgiva.errors import InputError, require_choice
from torchgiva.priors.base import PRIOR_SCALES
from torchgiva.signal.stft import WINDOWS, Stft, fft_size
from torchgiva.spatial.steering import SPEED_OF_SOUND
from torchgiva.updates import UPDATE_RULES

BACKWARD_MODES = ("unrolled", "checkpoint")


@dataclass(frozen=True)
class Settings:
    """The keywords of `GuidedIVA` that are plain values. docs/api.md describes each."""

    n_sources: int | None = None
    n_iter: int = 30
    update: str = "ip"
    step_size: float = 0.05
    background: bool = True
    model_bandwidth: float = 8000.0

    n_fft: int | None = None
    hop_length: int | None = None
    window: str = "hann"
    window_seconds: float = 0.384
    overlap: float = 0.75

    prior: str = "null"
    prior_scale: str = "adaptive"
    prior_ridge: float = 0.0
    learn_prior: bool = False
    fade: bool = True
    start: str = "directions"
    refine: bool = True
    find_others: bool = True
    speed_of_sound: float = SPEED_OF_SOUND

    dereverb: bool = False
    dereverb_taps: int = 10
    dereverb_delay: int = 3

    scale: str = "inverse"
    ref_mic: int = 0
    sensor_floor: float = 1e-5
    diffuse_floor: float = 1e-4

    backward: str = "unrolled"
    grad_iters: int | None = None
    backend: str = "auto"
    check_values: bool = True

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Settings":
        for name in keywords:
            require_choice("setting", name, SETTING_NAMES)
        return cls(**keywords)

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name in _CHOICES:
                require_choice(field.name, value, _CHOICES[field.name])
            elif field.type is bool:
                if value not in (True, False):
                    raise InputError(f"{field.name} is {value!r}: set it to true or false")
            elif value is not None or field.default is not None:
                number = require_number(field.name, value, *_RANGES[field.name], whole=field.type is not float)
                object.__setattr__(self, field.name, number)
        if self.prior == "unit" and self.update in ("iss", "ip2"):
            raise InputError(f"update={self.update!r} takes only the null prior: use update='ip' with prior='unit'")

    def stft(self, sample_rate: int) -> Stft:
        n_fft = self.n_fft or fft_size(self.window_seconds, sample_rate)
        hop = self.hop_length or max(1, int(n_fft * (1 - self.overlap)))
        if hop > n_fft * 3 // 4:
            raise InputError(f"hop_length {hop} leaves gaps between windows of {n_fft}: use at most {n_fft * 3 // 4}")
        return Stft(n_fft, hop, self.window)


def require_number(name: str, value: Any, low: float, high: float, whole: bool = False) -> Any:
    """Return `value` as a plain int or float, if it lies from `low` to `high`."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and low <= value <= high and (not whole or value == int(value))):
        kind = "a whole number" if whole else "a number"
        raise InputError(f"{name} is {str(value)[:40]!r}: give {kind} from {low:g} to {high:g}")
    return int(value) if whole else float(value)


_CHOICES = {
    "update": tuple(UPDATE_RULES),
    "window": tuple(WINDOWS),
    "prior": ("null", "unit", "off"),
    "prior_scale": PRIOR_SCALES,
    "start": ("directions", "identity", "balanced"),
    "scale": SCALES,
    "backward": BACKWARD_MODES,
    "backend": BACKENDS,
}
_RANGES = {
    "n_sources": (1, 64),
    "n_iter": (0, 100_000),
    "step_size": (1e-9, 1),
    "model_bandwidth": (100, 1e6),
    "n_fft": (8, 1 << 20),
    "hop_length": (1, 1 << 20),
    "window_seconds": (1e-3, 4),
    "overlap": (0.25, 0.99),
    "prior_ridge": (0, 1e6),
    "speed_of_sound": (1, 1e5),
    "dereverb_taps": (1, 200),
    "dereverb_delay": (1, 200),
    "ref_mic": (0, 63),
    "sensor_floor": (0, 1),
    "diffuse_floor": (0, 1),
    "grad_iters": (0, 100_000),
}
SETTING_NAMES = (*(field.name for field in fields(Settings)), "source_model", "prior_strength")

PAPER: dict[str, Any] = {
    "n_iter": 100,
    "source_model": "laplace",
    "window": "hamming",
    "window_seconds": 0.128,
    "overlap": 0.5,
    "prior_strength": 1 / 40,
    "prior_ridge": 1e-3,
    "prior_scale": "absolute",
    "fade": False,
    "start": "identity",
    "refine": False,
    "find_others": False,
    "background": False,
    "model_bandwidth": 1e6,
    "sensor_floor": 0.0,
    "diffuse_floor": 0.0,
}
PAPER_GRADIENT: dict[str, Any] = PAPER | {
    "n_iter": 350,
    "update": "gradient",
    "prior": "unit",
    "prior_strength": 0.5,
    "prior_ridge": 0.0,
    "prior_scale": "bin",
    "start": "balanced",
}
# Many iterations on a short block fit the talkers' movement instead of separating them.
MOVING: dict[str, Any] = {"n_iter": 4, "window_seconds": 0.256}
