"""`torchgiva separate`."""

from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from torchgiva.cli.options import PATH, array_options, separation_options, take_directions, take_settings
from torchgiva.errors import InputError, printable, warn
from torchgiva.settings import AUTO

if TYPE_CHECKING:
    from torchgiva.dataset.planning import Job
    from torchgiva.dataset.running.on_device import Processor

Written = tuple[list[Path], float, list[str]]  # the files, their gain, and what to say of each


def _by_direction(job: "Job", processor: "Processor", output: Path, sample_format: str, track: str | None) -> Written:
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


def _by_speaker(job: "Job", processor: "Processor", output: Path, sample_format: str, plot: Path | None) -> Written:
    from torchgiva.dataset.running.meeting_job import MeetingJob
    from torchgiva.io.output import distinct_file_names, require_no_input, talker_path, write_talkers
    from torchgiva.io.turns import write_rttm
    from torchgiva.spatial.locate import azimuth_text

    ready, name, recording = MeetingJob(job, processor), job.item.id, job.recording
    meeting, speakers = ready.meeting, ready.speakers
    names = distinct_file_names(speakers, max(32, 240 - len(name.encode(errors="replace"))))
    require_no_input(
        (talker_path(output, name, own) for own in names), {p.resolve() for p in job.item.audio}.__contains__
    )
    if plot is not None:
        from torchgiva.cli.pictures import draw_turns

        draw_turns(plot, ready.turns, recording.n_samples / recording.sample_rate)
    if meeting is None:
        return [], 1, []
    paths, gain = write_talkers(ready.whole_tracks(), output, name, recording.sample_rate, sample_format, labels=names)
    if job.item.finds_turns:
        write_rttm(output / f"{name}.found.rttm", name, ready.turns)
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
@click.option("--plot", type=PATH, metavar="PICTURE", help="With --rttm, draw who spoke when, as PNG, SVG or PDF.")
def separate(
    audio: tuple[Path, ...],
    output: Path,
    block_seconds: float | None,
    rttm: str | None,
    plot: Path | None,
    **options: Any,
) -> None:
    """Separate one recording.

    AUDIO is one file, or one for each microphone. Output k is the talker at the k-th direction.

    \b
      torchgiva separate IN.wav --mics linear:2:0.21 --doa 45,135 -o DIR
      writes DIR/IN_0.wav and DIR/IN_1.wav
      torchgiva separate IN.wav --rttm IN.rttm -o DIR
      writes DIR/IN_SPEAKER.wav for each speaker
      torchgiva separate IN.wav --rttm auto -o DIR
      finds the speakers too, and writes their turns to DIR/IN.found.rttm
    """
    from torchgiva.dataset.planning import plan_job
    from torchgiva.dataset.reading.corpus import RTTM_AND_DOA, as_meeting
    from torchgiva.dataset.reading.item import run_defaults
    from torchgiva.dataset.reading.matching import turns_of_one
    from torchgiva.dataset.running.on_device import Processor, resolve_devices
    from torchgiva.dataset.running.separator_spec import SeparatorSpec

    spec, track = SeparatorSpec(take_settings(options), options["model"]), options["track"]
    given = {name: options[name] for name in ("mics", "unit", "elevation", "doa_std", "sources", "channels")}
    item = replace(run_defaults(doa=take_directions(options), **given), id=audio[0].stem, audio=audio)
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
    work = job, Processor(spec, resolve_devices(options["device"])[0], block_seconds), output, options["sample_format"]
    paths, gain, labels = _by_direction(*work, track) if rttm is None else _by_speaker(*work, plot)
    for note in job.recording.notes:
        warn(note)
    for path, label in zip(paths, labels, strict=True):
        click.echo(f"{printable(str(path))}\t{printable(label)}")
    if gain < 1:
        click.echo(f"the outputs were scaled by {gain:.3g}, so that they do not clip", err=True)
