"""`torchgiva separate`."""

import re
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from torchgiva.cli.options import PATH, array_options, separation_options, take_directions, take_settings
from torchgiva.errors import InputError, printable, warn
from torchgiva.settings import AUTO

if TYPE_CHECKING:
    from torchgiva.dataset.planning import Job
    from torchgiva.dataset.running.on_device import Processor
    from torchgiva.io.turns import Turn

_WORTH_COMPILING = 4_000_000  # samples of all channels, below which the CPU's kernels save a second or two

Written = tuple[list[Path], float, list[str]]  # the files, their gain, and what to say of each


def _by_direction(job: "Job", processor: "Processor", output: Path, sample_format: str, track: str | None) -> Written:
    from torchgiva.dataset.running.on_device import directions_per_output
    from torchgiva.io.output import require_no_input, write_talkers
    from torchgiva.io.track import read_track

    require_no_input(job.possible_outputs(output), {path.resolve() for path in job.item.audio}.__contains__)
    pieces, doa = processor.separate_in_blocks(job)
    paths, gain = write_talkers(pieces, output, job.item.id, job.recording.sample_rate, sample_format)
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


def _keep_turns(path: Path, name: str, turns: list["Turn"]) -> None:
    """Write found turns. Other ones that are there may have been corrected by hand, so they are kept."""
    from torchgiva.io.atomic import atomic_path
    from torchgiva.io.output import set_aside
    from torchgiva.io.turns import write_rttm

    if turns or path.exists():
        with atomic_path(path) as fresh:
            write_rttm(fresh, name, turns)
            if path.exists() and path.read_bytes() != fresh.read_bytes():
                warn(f"{path} held other turns, now kept as {set_aside(path).name}: pass that to --rttm to use them")


def _earlier_tracks(job: "Job", output: Path) -> list[Path]:
    """Those named NAME_LABEL.wav. With a further underscore they may be another recording's."""
    named, inputs = re.compile(re.escape(job.item.id) + r"_[^_]+\.wav"), {path.resolve() for path in job.item.audio}
    return [path for path in output.glob("*.wav") if named.fullmatch(path.name) and path.resolve() not in inputs]


def _by_speaker(job: "Job", processor: "Processor", output: Path, sample_format: str, plot: Path | None) -> Written:
    from torchgiva.dataset.running.meeting_job import MeetingJob
    from torchgiva.io.output import distinct_file_names, require_no_input, talker_path, write_talkers
    from torchgiva.spatial.locate import azimuth_text

    ready, name, recording = MeetingJob(job, processor), job.item.id, job.recording
    meeting, speakers = ready.meeting, ready.speakers
    names = distinct_file_names(speakers, max(32, 240 - len(name.encode(errors="replace"))))
    require_no_input(
        (talker_path(output, name, label) for label in names), {p.resolve() for p in job.item.audio}.__contains__
    )
    if plot is not None:
        from torchgiva.cli.pictures import draw_turns

        draw_turns(plot, ready.turns, ready.in_step.n_samples / recording.sample_rate)
    if meeting is None:
        _keep_turns(output / f"{name}.found.rttm", name, [])
        return [], 1, []
    paths, gain = write_talkers(ready.whole_tracks(), output, name, recording.sample_rate, sample_format, labels=names)
    if job.item.finds_turns:
        _keep_turns(output / f"{name}.found.rttm", name, ready.turns)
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
    from torchgiva.dataset.running.separator_spec import SeparatorSpec
    from torchgiva.io.output import stale_note
    from torchgiva.machine.workers import Crew

    settings, track = take_settings(options), options["track"]
    given = {name: options[name] for name in ("mics", "unit", "elevation", "doa_std", "sources", "channels")}
    item = replace(run_defaults(doa=take_directions(options), **given), id=audio[0].stem, audio=audio)
    rttm = AUTO if rttm is None and item.mics is None and item.doa is None else rttm
    if rttm is not None and item.doa is not None:
        raise InputError(RTTM_AND_DOA)
    if plot is not None and rttm is None:
        raise InputError("--plot draws who spoke when: pass --rttm, with a file or auto")
    if rttm == AUTO:
        item = replace(item, finds_turns=True)
    elif rttm is not None:
        item = as_meeting(item, turns_of_one(Path(rttm), item)[1], None)
    job = plan_job(item, block_seconds)
    if output.exists() and not output.is_dir():
        raise InputError(f"{output} is a file: give -o a folder")
    device = resolve_devices(options["device"])[0]
    if device.type == "cpu" and job.recording.n_samples * len(job.recording.channels) < _WORTH_COMPILING:
        settings = {"backend": "torch"} | settings
    spec = SeparatorSpec(settings, options["model"])
    if item.finds_turns:
        spec.describe()  # refuses bad settings before the turns are sought
    with Crew(device) as crew:
        work = job, Processor(spec, crew, block_seconds), output, options["sample_format"]
        paths, gain, labels = _by_direction(*work, track) if rttm is None else _by_speaker(*work, plot)
    for note in (*job.recording.notes, *stale_note(_earlier_tracks(job, output), paths)):
        warn(note)
    for path, label in zip(paths, labels, strict=True):
        click.echo(f"{printable(str(path))}\t{printable(label)}")
    if gain < 1:
        click.echo(f"the outputs were scaled by {gain:.3g}, so that they do not clip", err=True)
