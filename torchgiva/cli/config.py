"""The separator's settings, from YAML and the command line."""

from pathlib import Path
from typing import Any

from torchgiva.errors import InputError, naming, require_choice
from torchgiva.io.config import read_mapping
from torchgiva.io.values import parse_number, shown
from torchgiva.revisions import earliest_with
from torchgiva.settings import (
    BEST_MIC,
    DECLARED,
    PAPER,
    PAPER_GRADIENT,
    RECOGNITION,
    SETTING_NAMES,
    of_first_release,
)

PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "recognition": dict(RECOGNITION),
    "paper": PAPER,
    "paper-gradient": PAPER_GRADIENT,
}
_TYPES = {name: entry.type for name, entry in DECLARED.items()} | {"source_model": str, "prior_strength": float}
_TRUTH = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


def parse_setting(name: str, value: Any) -> Any:
    """Convert a value that came as text to the setting's type."""
    require_choice("setting", name, SETTING_NAMES)
    if name == "prior_strength" and isinstance(value, list):
        return [parse_number(entry, name) for entry in value]
    if not isinstance(value, str):
        raise InputError(f"{name} is a list or mapping: give it a single value")
    text = value.strip().lower()
    if _TYPES[name] is str or (name, text) == ("ref_mic", BEST_MIC):
        return text
    if _TYPES[name] is bool:
        if text not in _TRUTH:
            raise InputError(f"{name} is {shown(value)}: set it to true or false")
        return _TRUTH[text]
    if _TYPES[name] in (int, int | None) and "," in text:
        raise InputError(f"{name} is {shown(value)}: write a whole number with digits only")
    return None if text in ("", "null", "none", "~") else parse_number(text, name)


def read_config(path: Path) -> dict[str, Any]:
    """A file that states its format and no revision was written for the first release that knew all its settings."""
    named = read_mapping(path, keeps_format=True)
    is_dated = named.pop("format", None) is not None and "revision" not in named
    with naming(path):
        settings = {name: parse_setting(name, value) for name, value in named.items()}
    if not is_dated:
        return settings
    revision = earliest_with(settings)
    return of_first_release(settings) if revision == 1 else {"revision": revision} | settings
