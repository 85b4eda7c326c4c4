"""Every setting of the separator, declared once: its default, its valid values and its meaning.

Validation, `--help` and the manual's table come from here. It loads without PyTorch, so that `--help` is quick.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import Field, dataclass, field, fields
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, TypeVar

from torchgiva.errors import InputError, require_choice, require_number
from torchgiva.revisions import LATEST, REVISIONS, Revision

if TYPE_CHECKING:
    from torchgiva.signal.stft import Stft

Kind = TypeVar("Kind", bound=type)

SOURCE_MODELS = ("laplace", "gauss", "band", "nmf", "student")
BACKWARD_MODES = ("unrolled", "checkpoint")
PRIOR_STRENGTH = 0.25
CONTEXT_SECONDS = 5.0  # heard on each side of a dataset row's span
MOST_SPEAKERS, MOST_TURNS = 256, 50_000  # of one recording
MOST_SPEAKERS_AT_ONCE = 32  # in one block of it
ROUNDING_SECONDS = 0.5  # by which a turn may lie outside its recording
AUTO, FOLLOWED = "auto", "followed"  # in place of directions or turns: find them, or find and follow the talkers
BEST_MIC = "auto"  # as the `ref_mic` of a meeting: each speaker's own


def _number(default: Any, low: float, high: float, meaning: str) -> Any:
    return field(default=default, metadata={"range": (low, high), "meaning": meaning})


def _choice(choices: tuple[str, ...], meaning: str) -> Any:
    """The first is the default."""
    return field(default=choices[0], metadata={"choices": choices, "meaning": meaning})


def _switch(default: bool, meaning: str) -> Any:
    return field(default=default, metadata={"meaning": meaning})


@dataclass(frozen=True)
class Settings:
    """The keywords of `GuidedIVA` that are plain values."""

    n_sources: int | None = _number(None, 1, 64, "Outputs. Unset, one per direction, or blindly one per microphone.")
    n_iter: int = _number(
        20, 0, 100_000, "Iterations. Unset, 10 above two microphones, and 30 with a learnt prior or your own model."
    )
    update: str = _choice(("ip", "iss", "ip2", "gradient"), "The update rule.")
    step_size: float = _number(0.05, 1e-9, 1, "Of the gradient rule.")
    background: bool = _switch(True, "Spare microphones model a background, and not a source each.")
    model_bandwidth: float = _number(8000.0, 100, 1e6, "Per-frame source models listen only below this many Hz.")

    n_fft: int | None = _number(None, 8, 1 << 20, "The window in samples. Unset, it follows window_seconds.")
    hop_length: int | None = _number(None, 1, 1 << 20, "The hop in samples. Unset, it follows overlap.")
    window: str = _choice(("hann", "hamming"), "The window's shape.")
    window_seconds: float = _number(0.384, 1e-3, 4, "The window's length.")
    overlap: float = _number(2 / 3, 0.25, 0.99, "The share of a window that the next one covers too.")

    prior: str = _choice(("null", "unit", "off"), "Nulls toward the other talkers, or unit response to one's own.")
    prior_scale: str = _choice(("adaptive", "bin", "absolute"), "What the prior's strength is relative to.")
    prior_ridge: float = _number(0.0, 0, 1e6, "The null prior's λ_E.")
    learn_prior: bool = _switch(False, "Add a learnt gain on the prior, per iteration and bin.")
    fade: bool = _switch(True, "Let the prior fade to zero over the iterations.")
    start: str = _choice(("directions", "identity", "balanced"), "The filters that the iterations start from.")
    refine: bool = _switch(True, "Measure the talkers from the sound, and take directions only as who is who.")
    find_others: bool = _switch(True, "With a single direction, look for up to three other talkers and model them.")
    speed_of_sound: float = _number(343.0, 1, 1e5, "In m/s.")

    dereverb: bool = _switch(False, "Remove late reverberation first, by WPE.")
    dereverb_window: float = _number(0.032, 0.004, 0.5, "WPE's window in seconds.")
    dereverb_overlap: float = _number(0.75, 0.5, 0.95, "Of WPE's windows. The rest of a window is its step.")
    dereverb_iterations: int = _number(3, 1, 100, "Of WPE.")
    dereverb_taps: int | None = _number(10, 1, 200, "WPE's reach in steps. None, as far as the audio supports.")
    dereverb_delay: int = _number(3, 1, 200, "How many steps of early sound WPE leaves alone.")
    beam: bool = _switch(False, "Hear each talker through a beam toward their direct sound, and not at a microphone.")

    postfilter: str = _choice(
        ("auto", "neural", "off"), "auto is on with a named source model, unless a blind call has no n_sources."
    )
    postfilter_target: str = _choice(("room", "early"), "early also takes off the reverberation that is left.")
    max_attenuation: float | None = _number(None, 0, 200, "The most dB that the post-filter takes off. Unset, any.")
    learn_postfilter: bool = _switch(False, "Make the post-filter's weights parameters, to fine-tune them.")

    scale: str = _choice(("inverse", "least_squares", "none"), "How the outputs get their level back.")
    ref_mic: int | None = _number(None, 0, 63, "The microphone that hears the outputs. Unset, the first live one.")
    sensor_floor: float = _number(1e-5, 0, 1, "White noise that the model assumes, as a share of each bin's power.")
    diffuse_floor: float = _number(1e-4, 0, 1, "The same for noise with the recording's own covariance.")

    backward: str = _choice(BACKWARD_MODES, "checkpoint recomputes each iteration in the backward pass.")
    grad_iters: int | None = _number(None, 0, 100_000, "Differentiate only this many of the last iterations.")
    backend: str = _choice(("auto", "torch", "numba", "triton"), "What runs the passes over the data.")
    check_values: bool = _switch(True, "Look for NaN, faulty channels and doubtful directions. A GPU waits for it.")
    revision: int = _number(LATEST, 1, LATEST, "N is the method and the defaults of torchgiva 0.N.")

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any], learns: bool = False, n_mics: int = 0) -> "Settings":
        """`learns` says that something may have been trained for the number of iterations, which must then not move."""
        for name in keywords:
            require_choice("setting", name, SETTING_NAMES)
        method = cls(revision=keywords.get("revision", LATEST)).method
        defaults = {**method.defaults, **(method.array_defaults if n_mics > 2 else {})}
        if learns or keywords.get("learn_prior"):
            defaults["n_iter"] = REVISIONS[1].defaults["n_iter"]
        return cls(**(defaults | dict(keywords)))

    @property
    def method(self) -> Revision:
        return REVISIONS[self.revision]

    def __post_init__(self) -> None:
        for name, declared in DECLARED.items():
            value = getattr(self, name)
            if "choices" in declared.metadata:
                require_choice(name, value, declared.metadata["choices"])
            elif declared.type is bool:
                if value not in (True, False):
                    raise InputError(f"{name} is {value!r}: set it to true or false")
            elif value is not None or declared.type in (int, float):
                low, high = declared.metadata["range"]
                object.__setattr__(self, name, require_number(name, value, low, high, is_whole(declared)))
        if self.prior == "unit" and self.update in ("iss", "ip2"):
            raise InputError(f"update={self.update!r} takes only the null prior: use update='ip' with prior='unit'")
        if self.beam and self.scale != "inverse":
            raise InputError(f"a beam sets the outputs' scale itself: leave scale={self.scale!r} out, or turn beam off")
        if self.postfilter == "neural" and self.scale == "none":
            raise InputError("the post-filter needs outputs at the microphone's level: use another scale than 'none'")

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"revision": 1} | state)  # the first release's pickles name no revision

    def stft(self, sample_rate: int) -> "Stft":
        from torchgiva.signal.stft import Stft, fft_size

        n_fft = self.n_fft or fft_size(self.window_seconds, sample_rate)
        hop = self.hop_length or max(1, int(n_fft * (1 - self.overlap)))
        if hop > n_fft * 3 // 4:
            raise InputError(f"hop_length {hop} leaves gaps between windows of {n_fft}: use at most {n_fft * 3 // 4}")
        return Stft(n_fft, hop, self.window)


def of_first_release(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Keywords that give what torchgiva 0.1 gave with these. It wrote a `ref_mic` of 0 where none was chosen."""
    return {"revision": 1} | {name: value for name, value in stored.items() if (name, value) != ("ref_mic", 0)}


def is_whole(declared: Field[Any]) -> bool:
    return declared.type in (int, int | None)


def default_text(declared: Field[Any]) -> str:
    value = declared.default
    return "unset" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value).lower()


def values_text(declared: Field[Any]) -> str:
    if "range" in declared.metadata:
        return "{:g} to {:.7g}".format(*declared.metadata["range"])
    return ", ".join(declared.metadata.get("choices", ("true", "false")))


def with_settings_described(names: Iterable[str], defaults: Mapping[str, Any] | None = None) -> Callable[[Kind], Kind]:
    """Puts a line for each setting where a class's docstring says `<settings>`. `defaults` are the class's own."""

    def line(name: str) -> str:
        own, default = DECLARED[name], (defaults or {}).get(name, default_text(DECLARED[name]))
        return f"{name}: {own.metadata['meaning']} Takes {values_text(own)}. Default: {default}."

    def describe(kind: Kind) -> Kind:
        if found := re.search(r"( *)<settings>", kind.__doc__ or ""):  # `python -OO` drops docstrings
            kind.__doc__ = found.string.replace(found[0], "\n".join(found[1] + line(name) for name in names))
        return kind

    return describe


DECLARED = {declared.name: declared for declared in fields(Settings)}
MODEL_KEYWORDS = ("source_model", "prior_strength")
SETTING_NAMES = (*DECLARED, *MODEL_KEYWORDS)

RECOGNITION: Mapping[str, Any] = MappingProxyType(
    {
        "dereverb": True,
        "dereverb_window": 0.064,
        "dereverb_overlap": 0.625,
        "dereverb_taps": None,
        "dereverb_delay": 1,
        "beam": True,
        "postfilter_target": "early",
    }
)
PAPER: dict[str, Any] = {
    "revision": 1,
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
LIVE: dict[str, Any] = {"n_iter": 2, "sensor_floor": 1e-3}  # a stream's iterations are per round
LIVE_SETTING_NAMES = (
    *LIVE,
    "n_sources",
    "update",
    "postfilter",
    "max_attenuation",
    "ref_mic",
    "speed_of_sound",
    "backend",
    "revision",
)
