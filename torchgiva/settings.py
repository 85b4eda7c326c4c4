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

    n_sources: int | None = _number(
        None,
        1,
        64,
        "This is the number of outputs. If it is unset, there is one for each direction, or for each microphone in "
        "a blind call.",
    )
    n_iter: int = _number(
        20,
        0,
        100_000,
        "This is the number of iterations. If it is unset, more than two microphones take 10, and a learnt prior or"
        " your own model 30.",
    )
    update: str = _choice(("ip", "iss", "ip2", "gradient"), "This rule updates the filters in each iteration.")
    step_size: float = _number(0.05, 1e-9, 1, "This is the step size of the gradient rule.")
    background: bool = _switch(True, "If it is true, spare microphones model one background, and not one source each.")
    model_bandwidth: float = _number(
        8000.0, 100, 1e6, "Source models with one weight per frame use only the frequencies below this many Hz."
    )

    n_fft: int | None = _number(
        None, 8, 1 << 20, "This is the STFT's window in samples. If it is unset, window_seconds decides."
    )
    hop_length: int | None = _number(
        None, 1, 1 << 20, "This is the STFT's hop in samples. If it is unset, overlap decides."
    )
    window: str = _choice(("hann", "hamming"), "This is the shape of the STFT's window.")
    window_seconds: float = _number(
        0.384, 1e-3, 4, "This is the length of the STFT's window. A more reverberant room needs a longer one."
    )
    overlap: float = _number(2 / 3, 0.25, 0.99, "Neighbouring windows overlap by this share of their length.")

    prior: str = _choice(
        ("null", "unit", "off"),
        "The prior asks for nulls toward the other talkers, or for a unit response toward an output's own.",
    )
    prior_scale: str = _choice(("adaptive", "bin", "absolute"), "This says what the prior's strength is relative to.")
    prior_ridge: float = _number(
        0.0, 0, 1e6, "This is the weight λ_E with which the null prior keeps the filters small."
    )
    learn_prior: bool = _switch(False, "If it is true, the prior gets a learnt gain for each iteration and frequency.")
    fade: bool = _switch(True, "If it is true, the prior fades to zero over the iterations.")
    start: str = _choice(("directions", "identity", "balanced"), "The iterations start from these filters.")
    refine: bool = _switch(
        True, "If it is true, the talkers' delays are measured from the sound, and the directions only say who is who."
    )
    find_others: bool = _switch(
        True, "If it is true and one direction is given, up to three other talkers are sought and modelled too."
    )
    speed_of_sound: float = _number(343.0, 1, 1e5, "This is the speed of sound in m/s.")

    dereverb: bool = _switch(
        False, "If it is true, late reverberation is first removed by weighted prediction error (WPE)."
    )
    dereverb_window: float = _number(0.032, 0.004, 0.5, "This is the length of WPE's window in seconds.")
    dereverb_overlap: float = _number(0.75, 0.5, 0.95, "WPE's windows overlap by this share of their length.")
    dereverb_iterations: int = _number(3, 1, 100, "This is the number of WPE iterations.")
    dereverb_taps: int | None = _number(
        10,
        1,
        200,
        "WPE predicts from this many past frames. With None, it takes as many as the amount of audio supports.",
    )
    dereverb_delay: int = _number(3, 1, 200, "WPE leaves this many frames of early sound alone.")
    beam: bool = _switch(
        False,
        "If it is true, each talker is heard through a beam toward their direct sound, and not at one microphone.",
    )

    postfilter: str = _choice(
        ("auto", "neural", "off"),
        "A small network cleans the outputs. With auto it runs for a named source model, but not in a blind call "
        "without n_sources.",
    )
    postfilter_target: str = _choice(
        ("room", "early"), "With early, the post-filter also removes the reverberation that is left."
    )
    max_attenuation: float | None = _number(
        None, 0, 200, "The post-filter takes off at most this many dB. If it is unset, there is no limit."
    )
    learn_postfilter: bool = _switch(
        False, "If it is true, the post-filter's weights are parameters that you can fine-tune."
    )

    scale: str = _choice(("inverse", "least_squares", "none"), "This method gives the outputs their level back.")
    ref_mic: int | None = _number(
        None,
        0,
        63,
        "The outputs sound as this microphone hears them. If it is unset, it is the first that is not dead.",
    )
    sensor_floor: float = _number(1e-5, 0, 1, "The model assumes white noise of this share of each frequency's power.")
    diffuse_floor: float = _number(
        1e-4, 0, 1, "The model assumes this share of noise with the recording's own covariance."
    )

    backward: str = _choice(
        BACKWARD_MODES, "With checkpoint, the backward pass computes each iteration again, which saves memory."
    )
    grad_iters: int | None = _number(
        None, 0, 100_000, "Only this many of the last iterations pass gradients. If it is unset, all do."
    )
    backend: str = _choice(
        ("auto", "torch", "numba", "triton"), "This chooses between plain PyTorch and the kernels for a CPU or a GPU."
    )
    check_values: bool = _switch(
        True, "If it is true, NaN, faulty channels and doubtful directions are looked for. A GPU has to wait for that."
    )
    revision: int = _number(
        LATEST,
        1,
        LATEST,
        "Each revision is the method and the defaults of a release. Revision N came with torchgiva 0.N.",
    )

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
