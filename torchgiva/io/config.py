"""Files of settings."""

from pathlib import Path
from typing import Any

from torchgiva.errors import InputError
from torchgiva.io.structured import normalize_name, parse_yaml
from torchgiva.io.text import read_small
from torchgiva.io.values import parse_number

CONFIG_FORMAT = 1


def read_mapping(path: Path, keeps_format: bool = False) -> dict[str, Any]:
    """A YAML or JSON file of names and values, all as text. Its `format` is checked."""
    text = read_small(path)
    try:
        content = parse_yaml(text) or {}
        if not isinstance(content, dict):
            raise InputError("not a list of settings: write one 'name: value' per line")
        named = {normalize_name(key): value for key, value in content.items()}
        if parse_number((named.get if keeps_format else named.pop)("format", CONFIG_FORMAT), "format") != CONFIG_FORMAT:
            raise InputError(f"its format is not {CONFIG_FORMAT}, the one that this release reads: upgrade torchgiva")
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return named
