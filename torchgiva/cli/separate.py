"""`torchgiva separate`."""

from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from torchgiva.cli.options import PATH, array_options, separation_options, take_directions, take_settings
from torchgiva.errors import InputError, printable
from torchgiva.settings import AUTO

if TYPE_CHECKING:
    from torchgiva.dataset.planning import Job
    from torchgiva.dataset.running.on_device import Processor

_WORTH_COMPILING = 4_000_000  # samples of all channels, below which the CPU's kernels save a second or two

Written = tuple[list[Path], float, list[str]]  # the files, their gain, and what to say of each


def _by_direction(job: "Job", processor: "Processor", output: Path, sample_format: str, track: str | None) -> Written:
    from torchgiva.dataset.running.on_device import directions_per_output
    from torchgiva.io.output import require_no_input, warn_about_stale, write_talkers
    from torchgiva.io.track import read_track
    from torchgiva.meeting.files import earlier_tracks

    require_no_input(job.possible_outputs(output), {path.resolve() for path in job.item.audio}.__contains__)
    pieces, doa = processor.separate_in_blocks(job)
    paths, gain = write_talkers(pieces, output, job.item.id, job.recording.sample_rate, sample_format)
    warn_about_stale(earlier_tracks(output, job.item.id, job.item.audio), paths)
    columns = iter(read_track(Path(track)).names if track and track != AUTO else map(str, count()))
    labels = [
        "unguided"
        if direction is None
        else f"tracked: {next(columns)}"
        if isinstance(direction, str)
        else f"{direction:g}°"
        for direction in directions_per_output(doa, len(paths))
    ]
    return paths, gain, labels


def _by_speaker(
    job: "Job", processor: "Processor", output: Path, sample_format: str, plot: Path | None, rest: bool
) -> Written:
    from torchgiva.dataset.running.meeting_job import separate_meeting, turns_with_files
    from torchgiva.meeting.files import keep_turns, rest_path, write_tracks
    from torchgiva.meeting.tracks import REST
    from torchgiva.spatial.locate import azimuth_text

    result, name, recording = separate_meeting(job, processor), job.item.id, job.recording
    speakers, with_rest = result.turns.speakers, rest or bool(result.left)
    if plot is not None:
        from torchgiva.cli.pictures import draw_turns

        draw_turns(plot, turns_with_files(job, result)[0], result.channels.n_samples / recording.sample_rate)
    result.warn(str(rest_path(output, name)))
    pieces = result.whole([*range(len(speakers)), *[REST] * with_rest])
    paths, gain = write_tracks(
        pieces, output, name, speakers, with_rest, recording.sample_rate, sample_format, job.item.audio
    )
    if job.item.finds_turns:
        keep_turns(output / f"{name}.found.rttm", name, result.listed, result.channels.timeline.is_shifted)
    labels = []
    for index, speaker in enumerate(speakers):
        report = result.report_for(index)
        seat = f" at {azimuth_text(report.doa[index])}" if index in report.doa else ""
        labels.append(f"{speaker}{seat}, as channel {recording.channels[report.ref_mic[index]]} hears them")
    return paths, gain, labels


@click.command()
@click.argument("audio", type=PATH, nargs=-1, required=True)
@array_options(required=False)
@separation_options
@click.option("--join", is_flag=True, help="The files follow each other in time, as the parts of one long take do.")
@click.option("--labels", is_flag=True, help="Also write who spoke when as Audacity's labels.")
@click.option("--plot", type=PATH, metavar="PICTURE", help="Draw who spoke when, as PNG, SVG or PDF.")
def separate(
    audio: tuple[Path, ...],
    output: Path,
    block_seconds: float | None,
    rttm: str | None,
    plot: Path | None,
    **options: Any,
) -> None:
    """Separate one recording.

    AUDIO is one file, or one for each microphone or recorder. Given nothing else, it finds the speakers.

    \b
      torchgiva separate IN.wav -o DIR
      writes DIR/IN_speaker0.wav and so on, and their turns to DIR/IN.found.rttm
      torchgiva separate IN.wav --rttm IN.rttm -o DIR
      takes your turns, and writes DIR/IN_SPEAKER.wav for each speaker
      torchgiva separate IN.wav --mics linear:2:0.21 --doa 45,135 -o DIR
      writes DIR/IN_0.wav and DIR/IN_1.wav, in the order of the directions
    """
    from torchgiva.dataset.planning import plan_job
    from torchgiva.dataset.reading.corpus import RTTM_AND_DOA, as_meeting
    from torchgiva.dataset.reading.item import run_defaults
    from torchgiva.dataset.reading.matching import turns_of_one
    from torchgiva.dataset.running.devices import resolve_devices
    from torchgiva.dataset.running.on_device import Processor
    from torchgiva.io.output import require_writable
    from torchgiva.machine.workers import Crew
    from torchgiva.meeting.files import stored_span
    from torchgiva.meeting.separator_spec import SeparatorSpec

    settings, track = take_settings(options), options["track"]
    given = {name: options[name] for name in ("mics", "unit", "elevation", "doa_std", "sources", "channels")}
    item = replace(
        run_defaults(doa=take_directions(options), **given),
        id=audio[0].stem,
        audio=audio,
        is_joined=options["join"] or None,
    )
    rttm = AUTO if rttm is None and item.mics is None and item.doa is None else rttm
    if rttm is not None and item.doa is not None:
        raise InputError(RTTM_AND_DOA)
    if (plot is not None or options["rest"]) and rttm is None:
        raise InputError(
            f"{'--plot' if plot else '--rest'} needs to know who spoke when: pass --rttm, with a file or auto"
        )
    if rttm == AUTO:
        item = replace(item, finds_turns=True)
    elif rttm is not None:
        item = as_meeting(item, turns_of_one(Path(rttm), item)[1], None)
        item = replace(item, turns_span=stored_span(Path(rttm)))
    job = plan_job(item, block_seconds)
    require_writable(output)
    device = resolve_devices(options["device"])[0]
    if device.type == "cpu" and job.recording.n_samples * len(job.recording.channels) < _WORTH_COMPILING:
        settings = {"backend": "torch"} | settings
    spec = SeparatorSpec(settings, options["model"])
    with Crew(device, False, len(job.recording.channels) * job.recording.sample_rate) as crew, job.recording.noting():
        work = job, Processor(spec, crew, block_seconds), output, options["sample_format"]
        paths, gain, labels = _by_direction(*work, track) if rttm is None else _by_speaker(*work, plot, options["rest"])
    for note in job.recording.notes:
        note.warn()
    for path, label in zip(paths, labels, strict=True):
        click.echo(f"{printable(str(path))}\t{printable(label)}")
    if gain < 1:
        click.echo(f"the outputs were scaled by {gain:.3g}, so that they do not clip", err=True)
