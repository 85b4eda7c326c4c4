"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from torchgiva.cli.config import PRESETS, parse_setting, read_config
from torchgiva.errors import InputError
from torchgiva.io.structured import normalize_name
from torchgiva.settings import AUTO, DECLARED, FOLLOWED, SOURCE_MODELS, default_text, is_whole

if TYPE_CHECKING:
    from torchgiva.io.recording import Recording
    from torchgiva.spatial.array import MicArray

PATH = click.Path(path_type=Path)
Decorator = Callable[[Any], Any]
# The modules that define these take long to import, so a test keeps the names the same.
UNIT_NAMES = ("m", "cm", "mm")
SAMPLE_FORMAT_NAMES = ("float32", "pcm16", "pcm24")
EXPORT_NAMES = ("lhotse", "kaldi", "nemo", "rttm")
ENGINE_NAMES = ("local", "ray")
_SETTING_FLAGS = (
    "n_iter",
    "n_fft",
    "hop_length",
    "update",
    "dereverb",
    "beam",
    "postfilter",
    "max_attenuation",
    "backend",
)


def _all_of(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def choice(names: Any) -> click.Choice[str]:
    return click.Choice(list(names), case_sensitive=False)


def setting_option(name: str) -> Decorator:
    """The flag of a declared setting. Its value is None unless it is given."""
    declared, flag = DECLARED[name], name.replace("_", "-")
    text = declared.metadata["meaning"] + ("" if declared.default is None else f"  [default: {default_text(declared)}]")
    if declared.type is bool:
        return click.option(f"--{flag}/--no-{flag}", default=None, help=text)
    kind = (
        choice(declared.metadata["choices"]) if "choices" in declared.metadata else int if is_whole(declared) else float
    )
    return click.option(f"--{flag}", type=kind, help=text)


device_option = click.option("--device", default="auto", show_default=True, help="auto, cpu, cuda or cuda:N.")


def array_options(required: bool) -> Decorator:
    return _all_of(
        click.option(
            "--mics",
            required=required,
            metavar="ARRAY",
            help="linear:N:SPACING, circular:N:RADIUS, a file, or a device: respeaker-usb, respeaker-xvf3800, ...",
        ),
        click.option("--unit", type=choice(UNIT_NAMES), help="Unit of the array's lengths.  [default: m]"),
        click.option("--channels", metavar="LIST", help="The microphones' channels, from 0, such as 0,4 or 1-4."),
        device_option,
    )


separation_options = _all_of(
    click.option("-o", "--output", type=PATH, required=True, metavar="DIR", help="Folder for the results."),
    click.option(
        "--doa", metavar="DEGREES", help="Azimuths such as 45,135, or auto. With --mics alone, it separates blindly."
    ),
    click.option("--track", metavar="PATH", help="Directions over time: a table of time and azimuths, or auto."),
    click.option(
        "--rttm",
        metavar="PATH",
        help="Who speaks when, in place of directions: RTTM, labels, subtitles, a folder, or auto.",
    ),
    click.option("--sources", type=int, metavar="N", help="Number of outputs. Without it, auto counts the talkers."),
    click.option("--elevation", metavar="DEGREES", help="For all talkers, or for each.  [default: 0]"),
    click.option("--doa-std", metavar="DEGREES", help="How far the directions may be off."),
    click.option("--preset", type=choice(PRESETS), help="Settings to start from.  [default: default]"),
    click.option("--config", type=PATH, help="YAML file of settings. It overrides the preset, and flags override it."),
    click.option("--model", type=PATH, help="A trained separator, as written by GuidedIVA.save."),
    *map(setting_option, _SETTING_FLAGS),
    click.option("--source-model", type=choice(SOURCE_MODELS), help="What a talker is assumed to be.  [default: band]"),
    click.option(
        "--ref-mic",
        metavar="N",
        help="The microphone that hears the outputs. Unset, the first live one, or with turns each speaker's best if "
        "they plainly differ. auto takes the best in any case.",
    ),
    click.option("--set", "assignments", multiple=True, metavar="NAME=VALUE", help="Any other setting. Repeatable."),
    click.option(
        "--block-seconds",
        type=float,
        help="Longer input goes in blocks.  [default: 30; less with a track, more with turns]",
    ),
    click.option(
        "--voices", type=PATH, metavar="FILE", help="From enroll. Speakers who are recognised get their names."
    ),
    click.option("--rest", is_flag=True, help="Write what is in no speaker's track, even if it holds no speech."),
    click.option("--sample-format", type=choice(SAMPLE_FORMAT_NAMES), default="float32", show_default=True),
)


recording_options = _all_of(
    click.argument("audio", type=PATH, nargs=-1, required=True),
    array_options(required=False),
    separation_options,
    click.option("--join", is_flag=True, help="The files follow each other in time, as the parts of one long take do."),
    click.option("--labels", is_flag=True, help="Also write who spoke when as Audacity's labels."),
    click.option("--plot", type=PATH, metavar="PICTURE", help="Draw who spoke when, as PNG, SVG or PDF."),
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
    if (ref_mic := options.pop("ref_mic")) is not None:
        settings["ref_mic"] = parse_setting("ref_mic", ref_mic)
    flags = {name: options.pop(name) for name in (*_SETTING_FLAGS, "source_model")}
    return settings | {name: value for name, value in flags.items() if value is not None}


def take_directions(options: dict[str, Any]) -> Any:
    from torchgiva.spatial.track import Track

    doa, track = options.pop("doa"), options.pop("track")
    if doa is not None and track is not None:
        raise InputError("both --doa and --track are given: pass only one")
    return doa if track is None else FOLLOWED if track == AUTO else Track.from_file(track)


def open_recording(
    audio: tuple[Path, ...], channels: str | None, array: "MicArray | None", is_ragged: bool = False
) -> "Recording":
    from torchgiva.io.recording import Recording
    from torchgiva.io.values import Wiring, parse_channels

    wiring = None if array is None else Wiring.of(array)
    chosen = None if channels is None else parse_channels(channels)
    recording = Recording(audio, chosen, wiring=wiring, is_ragged=is_ragged)
    recording.require_channels(None if array is None else len(array))
    return recording
