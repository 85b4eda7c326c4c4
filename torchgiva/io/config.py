"""The separator's settings, from YAML and the command line."""

import hashlib
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from torchgiva.errors import InputError, require_choice
from torchgiva.io.structured import normalize_name, parse_yaml
from torchgiva.io.text import read_small
from torchgiva.io.values import parse_number, shown
from torchgiva.separator import GuidedIVA
from torchgiva.settings import MOVING, PAPER, PAPER_GRADIENT, SETTING_NAMES, Settings
from torchgiva.spatial.array import MicArray

CONFIG_FORMAT = 1
PRESETS: dict[str, dict[str, Any]] = {"default": {}, "paper": PAPER, "paper-gradient": PAPER_GRADIENT}
_TYPES = {entry.name: entry.type for entry in fields(Settings)} | {"source_model": str, "prior_strength": float}
_TRUTH = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
_NO_EFFECT_ON_RESULTS = ("backend", "backward", "grad_iters", "check_values")


def parse_setting(name: str, value: Any) -> Any:
    """Convert a value that came as text to the setting's type."""
    require_choice("setting", name, SETTING_NAMES)
    if name == "prior_strength" and isinstance(value, list):
        return [parse_number(entry, name) for entry in value]
    if not isinstance(value, str):
        raise InputError(f"{name} is a list or mapping: give it a single value")
    text = value.strip().lower()
    if _TYPES[name] is str:
        return text
    if _TYPES[name] is bool:
        if text not in _TRUTH:
            raise InputError(f"{name} is {shown(value)}: set it to true or false")
        return _TRUTH[text]
    if _TYPES[name] in (int, int | None) and "," in text:
        raise InputError(f"{name} is {shown(value)}: write a whole number with digits only")
    return None if text in ("", "null", "none", "~") else parse_number(text, name)


def read_mapping(path: Path) -> dict[str, Any]:
    """A YAML or JSON file of names and values, all as text. Its `format` is checked and removed."""
    text = read_small(path)
    try:
        content = parse_yaml(text) or {}
        if not isinstance(content, dict):
            raise InputError("not a list of settings: write one 'name: value' per line")
        named = {normalize_name(key): value for key, value in content.items()}
        if parse_number(named.pop("format", CONFIG_FORMAT), "format") != CONFIG_FORMAT:
            raise InputError(f"its format is not {CONFIG_FORMAT}, the one that this release reads: upgrade torchgiva")
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return named


def read_config(path: Path) -> dict[str, Any]:
    named = read_mapping(path)
    try:
        return {name: parse_setting(name, value) for name, value in named.items()}
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


@dataclass(frozen=True)
class SeparatorSpec:
    """How to build a separator once the array and the rate are known."""

    settings: dict[str, Any] = field(default_factory=dict)
    model: Path | None = None

    def build(self, mics: MicArray, sample_rate: int, n_sources: int | None = None, moving: bool = False) -> GuidedIVA:
        keywords: dict[str, Any] = {"sample_rate": sample_rate} | ({"n_sources": n_sources} if n_sources else {})
        keywords = (MOVING if moving and self.model is None else {}) | self.settings | keywords
        separator = GuidedIVA(mics, **keywords) if self.model is None else GuidedIVA.load(self.model, mics, **keywords)
        return separator.eval()

    def describe(self) -> dict[str, Any]:
        """Everything that changes the result, with the defaults filled in. Refuses settings that suit no array."""
        mics = MicArray.circular(64, 1.0)
        built = GuidedIVA.load(self.model, mics, **self.settings) if self.model else GuidedIVA(mics, **self.settings)
        described = {name: value for name, value in asdict(built.settings).items() if name not in _NO_EFFECT_ON_RESULTS}
        return described | {
            "source_model": built.source_model if isinstance(built.source_model, str) else "saved",
            "prior_strength": built.prior_strength.tolist(),
            "model": self.model and hashlib.sha256(self.model.read_bytes()).hexdigest(),
        }
