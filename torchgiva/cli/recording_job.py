"""One recording from the command line's options to its files. `separate` and `transcribe` share this."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from torchgiva.cli.options import take_directions, take_settings
from torchgiva.dataset.planning import Job, plan_job
from torchgiva.dataset.reading.corpus import RTTM_AND_DOA, as_meeting
from torchgiva.dataset.reading.item import Item, run_defaults
from torchgiva.dataset.reading.matching import turns_of_one
from torchgiva.dataset.running.devices import resolve_devices
from torchgiva.dataset.running.meeting_job import separate_meeting
from torchgiva.dataset.running.on_device import Processor, directions_per_output
from torchgiva.diarization.enrolled import Voices
from torchgiva.errors import InputError, printable
from torchgiva.io.labels import audacity_lines
from torchgiva.io.output import require_no_input, require_writable, warn_about_stale, write_talkers
from torchgiva.io.track import read_track
from torchgiva.io.turns import Turn
from torchgiva.machine.workers import WorkerPools, count_workers
from torchgiva.meeting.files import earlier_tracks, rest_path, stored_span, write_editable, write_meeting
from torchgiva.meeting.separator_spec import SeparatorSpec
from torchgiva.meeting.summary import Summary
from torchgiva.meeting.tracks import REST
from torchgiva.settings import AUTO
from torchgiva.spatial.locate import azimuth_text

_WORTH_COMPILING = 4_000_000  # samples of all channels, below which the CPU's kernels save a second or two
_NEEDING_TURNS = ("plot", "rest", "labels", "voices")


def item_of(audio: tuple[Path, ...], options: dict[str, Any]) -> Item:
    given = {name: options[name] for name in ("mics", "unit", "elevation", "doa_std", "sources", "channels")}
    item, rttm = run_defaults(doa=take_directions(dict(options)), **given), options["rttm"]
    item = replace(item, id=audio[0].stem, audio=audio, is_joined=options["join"] or None)
    rttm = AUTO if rttm is None and item.mics is None and item.doa is None else rttm
    if rttm is not None and item.doa is not None:
        raise InputError(RTTM_AND_DOA)
    for name in (name for name in _NEEDING_TURNS if options[name] and rttm is None):
        raise InputError(f"--{name} needs to know who spoke when: pass --rttm, with a file or auto")
    if rttm is None or rttm == AUTO:
        return replace(item, finds_turns=True if rttm else None)
    item = as_meeting(item, turns_of_one(Path(rttm), item)[1], None)
    return replace(item, turns_span=stored_span(Path(rttm)), window=None)


def _by_direction(job: Job, processor: Processor, options: dict[str, Any]) -> tuple[Summary, float, list[str]]:
    output, track, recording = options["output"], options["track"], job.recording
    require_no_input(job.possible_outputs(output), {path.resolve() for path in job.item.audio}.__contains__)
    pieces, doa = processor.separate_in_blocks(job)
    paths, gain = write_talkers(pieces, output, job.item.id, recording.sample_rate, options["sample_format"])
    warn_about_stale(earlier_tracks(output, job.item.id, job.item.audio), paths)
    columns = iter(read_track(Path(track)).names if track and track != AUTO else map(str, range(len(paths))))
    labels = [
        "unguided" if at is None else f"tracked: {next(columns)}" if isinstance(at, str) else f"{at:g}°"
        for at in directions_per_output(doa, len(paths))
    ]
    speakers = [f"speaker{number}" for number in range(len(paths))]
    return Summary.without_turns(recording, speakers, [path.name for path in paths]), gain, labels


def _by_speaker(job: Job, processor: Processor, options: dict[str, Any]) -> tuple[Summary, float, list[str]]:
    output, name, recording = options["output"], job.item.id, job.recording
    voices = options["voices"] and Voices.load(options["voices"])
    with recording.noting():
        result = separate_meeting(job, processor, voices)
        result.warn(str(rest_path(output, name)))
    summary = Summary.of(result, bool(job.item.finds_turns), recording, recording.notes)
    if options["plot"] is not None:
        from torchgiva.cli.pictures import draw_turns

        draw_turns(options["plot"], [Turn(*turn) for turn in summary.turns], summary.seconds)
    pieces = result.whole([*range(len(summary.speakers)), REST])
    summary, gain = write_meeting(summary, pieces, output, name, options["sample_format"], options["rest"])
    if options["labels"]:
        write_editable(output / f"{name}.labels.txt", list(audacity_lines(summary.turns)))
    labels = [
        f"{speaker}{'' if doa is None else f' at {azimuth_text(doa)}'}, as channel {mic} hears them"
        for speaker, doa, mic in zip(summary.speakers, summary.doa, summary.ref_mic, strict=True)
    ]
    return summary, gain, labels


def separate_recording(item: Item, options: dict[str, Any], lists_to_errors: bool = False) -> Summary:
    """Write its tracks, list them, and print the warnings."""
    settings, job = take_settings(dict(options)), plan_job(item, options["block_seconds"])
    require_writable(options["output"])
    device, recording = resolve_devices(options["device"])[0], job.recording
    if device.type == "cpu" and recording.n_samples * len(recording.channels) < _WORTH_COMPILING:
        settings = {"backend": "torch"} | settings
    n_workers = count_workers(len(recording.channels) * recording.sample_rate)
    with WorkerPools(device, False, n_workers) as pools, recording.noting():
        processor = Processor(SeparatorSpec(settings, options["model"]), pools, options["block_seconds"])
        summary, gain, labels = (_by_speaker if item.is_meeting else _by_direction)(job, processor, options)
    for note in recording.notes:
        note.warn()
    for track, label in zip(summary.tracks, labels, strict=True):
        click.echo(f"{printable(str(options['output'] / track))}\t{printable(label)}", err=lists_to_errors)
    if gain < 1:
        click.echo(f"the outputs were scaled by {gain:.3g}, so that they do not clip", err=True)
    return summary
