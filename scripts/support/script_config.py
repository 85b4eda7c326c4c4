"""A script's settings: a YAML file in configs/, whose values a user's file and --set may replace."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click
import yaml

from torchgiva.errors import InputError, require_choice
from torchgiva.io.config import read_mapping
from torchgiva.io.structured import parse_yaml
from torchgiva.io.values import parse_count, parse_number

CONFIGS = Path(__file__).parents[2] / "configs"

config_option = click.option("--config", type=click.Path(path_type=Path), help="YAML file with settings to replace.")
set_option = click.option("--set", "assignments", multiple=True, metavar="NAME=VALUE", help="Replace one setting.")


def _like(example: Any, value: Any, name: str) -> Any:
    if isinstance(example, list):
        return [_like(example[0], entry, name) for entry in (value if isinstance(value, list) else [value])]
    if isinstance(example, str):
        return str(value)
    if isinstance(example, dict):
        if not isinstance(value, dict) or value.keys() != example.keys():
            raise InputError(f"each of {name} needs exactly these keys: {', '.join(example)}")
        return {key: _like(example[key], value[key], key) for key in example}
    return parse_count(value, name) if isinstance(example, int) else parse_number(value, name)


def load_config(
    default_name: str, config: Path | None, assignments: Sequence[str], defaults: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """`defaults` replace those of the file in configs/."""
    settings = yaml.safe_load((CONFIGS / default_name).read_text(encoding="utf-8")) | dict(defaults or {})
    del settings["format"]
    try:
        given = read_mapping(config) if config else {}
        given |= {name: parse_yaml(value) for name, _, value in (entry.partition("=") for entry in assignments)}
        for name, value in given.items():
            require_choice("setting", name, settings)
            settings[name] = _like(settings[name], value, name)
    except InputError as error:
        raise click.ClickException(str(error)) from error
    return settings
