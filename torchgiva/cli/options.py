"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from torchgiva.backends import BACKENDS
from torchgiva.cli.config import PRESETS, parse_setting, read_config
from torchgiva.errors import InputError
from torchgiva.io.geometry import UNITS
from torchgiva.io.output import SAMPLE_FORMATS
from torchgiva.io.structured import normalize_name
from torchgiva.models import NAMED_MODELS
from torchgiva.spatial.track import Track
from torchgiva.updates import UPDATE_RULES

PATH = click.Path(path_type=Path)
Decorator = Callable[[Any], Any]
_SETTING_FLAGS = ("n_iter", "n_fft", "hop_length", "source_model", "update", "dereverb", "ref_mic", "backend")


def _all_of(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def choice(names: Any) -> click.Choice[str]:
    return click.Choice(list(names), case_sensitive=False)


device_option = click.option("--device", default="auto", show_default=True, help="auto, cpu, cuda or cuda:N.")


def array_options(required: bool) -> Decorator:
    return _all_of(
        click.option(
            "--mics", required=required, metavar="ARRAY", help="linear:N:SPACING, circular:N:RADIUS, or a file."
        ),
        click.option("--unit", type=choice(UNITS), help="Unit of the array's lengths.  [default: m]"),
        click.option("--channels", metavar="LIST", help="The microphones' channels, from 0, such as 0,4 or 1-4."),
        device_option,
    )


separation_options = _all_of(
    click.option("-o", "--output", type=PATH, required=True, metavar="DIR", help="Folder for the results."),
    click.option("--doa", metavar="DEGREES", help="Azimuths such as 45,135, or auto. Leave out to separate blindly."),
    click.option("--track", type=PATH, help="Directions over time: a table of time and one azimuth per talker."),
    click.option("--sources", type=int, metavar="N", help="Number of outputs. Needed with --doa auto."),
    click.option("--elevation", metavar="DEGREES", help="For all talkers, or for each.  [default: 0]"),
    click.option("--doa-std", metavar="DEGREES", help="How far the directions may be off."),
    click.option("--preset", type=choice(PRESETS), help="Settings to start from.  [default: default]"),
    click.option("--config", type=PATH, help="YAML file of settings. It overrides the preset, and flags override it."),
    click.option("--model", type=PATH, help="A trained separator, as written by GuidedIVA.save."),
    click.option("--n-iter", type=int, help="Iterations.  [default: 30, or 4 with a track]"),
    click.option("--n-fft", type=int, help="Window in samples.  [default: 384 ms]"),
    click.option("--hop-length", type=int, help="Hop in samples.  [default: a quarter of the window]"),
    click.option("--source-model", type=choice(NAMED_MODELS), help="[default: band]"),
    click.option("--update", type=choice(UPDATE_RULES), help="[default: ip]"),
    click.option("--dereverb/--no-dereverb", default=None, help="Remove late reverberation first.  [default: off]"),
    click.option("--ref-mic", type=int, help="The microphone at which the talkers are heard.  [default: 0]"),
    click.option("--backend", type=choice(BACKENDS), help="[default: auto]"),
    click.option("--set", "assignments", multiple=True, metavar="NAME=VALUE", help="Any other setting. Repeatable."),
    click.option("--block-seconds", type=float, help="Longer input goes in blocks.  [default: 30, or 4 with a track]"),
    click.option("--sample-format", type=choice(SAMPLE_FORMATS), default="float32", show_default=True),
)


def take_settings(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the separator's settings from `options` and merge them: the preset, then the file, then flags."""
    config = options.pop("config")
    settings = PRESETS[options.pop("preset") or "default"] | (read_config(config) if config else {})
    for assignment in options.pop("assignments"):
        name, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment} has no value: write --set NAME=VALUE")
        settings[normalize_name(name)] = parse_setting(normalize_name(name), value)
    flags = {name: options.pop(name) for name in _SETTING_FLAGS}
    return settings | {name: value for name, value in flags.items() if value is not None}


def take_directions(options: dict[str, Any]) -> Any:
    doa, track = options.pop("doa"), options.pop("track")
    if doa is not None and track is not None:
        raise InputError("both --doa and --track are given: pass only one")
    return doa if track is None else Track.from_file(track)
