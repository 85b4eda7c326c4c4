"""`torchgiva separate`."""

from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from torchgiva.cli.options import PATH, array_options, separation_options, take_directions, take_settings
from torchgiva.errors import InputError, printable, warn

if TYPE_CHECKING:
    from torchgiva.dataset.planning import Job
    from torchgiva.dataset.running.on_device import Processor

Written = tuple[list[Path], float, list[str]]  # the files, their gain, and what to say of each


def _by_direction(job: "Job", processor: "Processor", output: Path, sample_format: str, track: Path | None) -> Written:
    from torchgiva.dataset.running.on_device import directions_per_output
    from torchgiva.io.output import require_no_input, talker_path, write_talkers
    from torchgiva.io.track import read_track

    require_no_input(job.possible_outputs(output), {path.resolve() for path in job.item.audio}.__contains__)
    pieces, doa = processor.separate_in_blocks(job)
    paths, gain = write_talkers(pieces, output, job.item.id, job.recording.sample_rate, sample_format)
    further = (talker_path(output, job.item.id, index) for index in count(len(paths)))
    if old := [path.name for path in takewhile(Path.exists, further)]:
        warn(
            f"{output} still holds {', '.join(old)} from an earlier run with more talkers: delete what you do not need"
        )
    columns = iter(read_track(track).names if track else ())
    labels = [
        "unguided"
        if direction is None
        else f"tracked: {next(columns)}"
        if isinstance(direction, str)
        else f"{direction:g}°"
        for direction in directions_per_output(doa, len(paths))
    ]
    return paths, gain, labels


def _by_speaker(job: "Job", processor: "Processor", output: Path, sample_format: str) -> Written:
    from torchgiva.io.output import as_file_name, require_no_input, talker_path, write_talkers
    from torchgiva.spatial.locate import azimuth_text

    (meeting, speakers, _), name, recording = processor.meeting(job), job.item.id, job.recording
    names = [as_file_name(speaker, max(32, 240 - len(name.encode(errors="replace")))) for speaker in speakers]
    require_no_input(
        (talker_path(output, name, own) for own in names), {p.resolve() for p in job.item.audio}.__contains__
    )
    paths, gain = write_talkers(
        meeting.whole_tracks(), output, name, recording.sample_rate, sample_format, labels=names
    )
    recording.notes += meeting.left_out(recording.channels)
    labels = []
    for index, speaker in enumerate(speakers):
        report = meeting.report_for(index)
        seat = f" at {azimuth_text(report.doa[index])}" if index in report.doa else ""
        labels.append(f"{speaker}{seat}, as channel {recording.channels[report.ref_mic[index]]} hears them")
    return paths, gain, labels


@click.command()
@click.argument("audio", type=PATH, nargs=-1, required=True)
@array_options(required=False)
@separation_options
def separate(
    audio: tuple[Path, ...], output: Path, block_seconds: float | None, rttm: Path | None, **options: Any
) -> None:
    """Separate one recording.

    AUDIO is one file, or one for each microphone. Output k is the talker at the k-th direction.

    \b
      torchgiva separate IN.wav --mics linear:2:0.21 --doa 45,135 -o DIR
      writes DIR/IN_0.wav and DIR/IN_1.wav
      torchgiva separate IN.wav --rttm IN.rttm -o DIR
      writes DIR/IN_SPEAKER.wav for each speaker
    """
    from torchgiva.dataset.planning import plan_job
    from torchgiva.dataset.reading.corpus import RTTM_AND_DOA, turns_of_one
    from torchgiva.dataset.reading.item import run_defaults
    from torchgiva.dataset.running.on_device import Processor, resolve_devices
    from torchgiva.dataset.running.separator_spec import SeparatorSpec

    spec, track = SeparatorSpec(take_settings(options), options["model"]), options["track"]
    given = {name: options[name] for name in ("mics", "unit", "elevation", "doa_std", "sources", "channels")}
    item = replace(run_defaults(doa=take_directions(options), **given), id=audio[0].stem, audio=audio)
    if rttm is not None and item.doa is not None:
        raise InputError(RTTM_AND_DOA)
    job = plan_job(item if rttm is None else replace(item, turns=tuple(turns_of_one(rttm, item.id))), block_seconds)
    if output.exists() and not output.is_dir():
        raise InputError(f"{output} is a file: give -o a folder")
    work = job, Processor(spec, resolve_devices(options["device"])[0], block_seconds), output, options["sample_format"]
    paths, gain, labels = _by_direction(*work, track) if rttm is None else _by_speaker(*work)
    for note in job.recording.notes:
        warn(note)
    for path, label in zip(paths, labels, strict=True):
        click.echo(f"{printable(str(path))}\t{printable(label)}")
    if gain < 1:
        click.echo(f"the outputs were scaled by {gain:.3g}, so that they do not clip", err=True)
