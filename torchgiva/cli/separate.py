"""`torchgiva separate`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from torchgiva.cli.options import PATH, array_options, separation_options, take_directions, take_settings
from torchgiva.dataset.planning import plan_job
from torchgiva.dataset.runner import run_defaults
from torchgiva.dataset.running.on_device import Processor, directions_per_output, resolve_devices
from torchgiva.dataset.running.separator_spec import SeparatorSpec
from torchgiva.errors import InputError, printable, warn
from torchgiva.io.output import talker_path, write_talkers


@click.command()
@click.argument("audio", type=PATH, nargs=-1, required=True)
@array_options(required=True)
@separation_options
def separate(audio: tuple[Path, ...], output: Path, block_seconds: float | None, **options: Any) -> None:
    """Separate one recording.

    AUDIO is one file, or one for each microphone. Output k is the talker at the k-th direction.

    \b
      torchgiva separate IN.wav --mics linear:2:0.21 --doa 45,135 -o DIR
      writes DIR/IN_0.wav and DIR/IN_1.wav
    """
    spec = SeparatorSpec(take_settings(options), options["model"])
    given = {name: options[name] for name in ("mics", "unit", "elevation", "doa_std", "sources", "channels")}
    item = replace(run_defaults(doa=take_directions(options), **given), id=audio[0].stem, audio=audio)
    job = plan_job(item, block_seconds)
    if output.exists() and not output.is_dir():
        raise InputError(f"{output} is a file: give -o a folder")
    inputs = {path.resolve() for path in audio}
    if any(talker_path(output, item.id, index).resolve() in inputs for index in range(len(job.recording.channels))):
        raise InputError(f"an output in {output} would replace an input: write to another folder")

    pieces, doa = Processor(spec, resolve_devices(options["device"])[0], block_seconds).separate_in_blocks(job)
    paths, gain = write_talkers(pieces, output, item.id, job.recording.sample_rate, options["sample_format"])
    for note in job.recording.notes:
        warn(note)
    for path, direction in zip(paths, directions_per_output(doa, len(paths)), strict=True):
        label = "unguided" if direction is None else "tracked" if isinstance(direction, str) else f"{direction:g}°"
        click.echo(f"{printable(str(path))}\t{label}")
    if gain < 1:
        click.echo(f"the outputs were scaled by {gain:.3g}, so that they do not clip", err=True)
