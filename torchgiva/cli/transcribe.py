"""`torchgiva transcribe`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from torchgiva.cli.options import recording_options
from torchgiva.errors import InputError, printable

if TYPE_CHECKING:
    from torchgiva.dataset.reading.item import Item
    from torchgiva.meeting.summary import Summary


def _unseparated(item: "Item", output: Path) -> "Summary | None":
    """For a recording with only one sound in its channels, that sound as the one track. For any other, None."""
    from torchgiva.inputs.channels import Channels
    from torchgiva.io.output import require_no_input, talker_path, write_talkers
    from torchgiva.io.recording import Recording
    from torchgiva.meeting.summary import Summary
    from torchgiva.recorders.timeline import Sound, Timeline

    recording = Recording(item.audio, item.channels, is_ragged=True, is_joined=bool(item.is_joined))
    if len(recording.channels) > 1:
        is_stereo = len(recording.channels) == 2 and item.finds_turns
        if not (is_stereo and Channels(Timeline(Sound.of_files(recording), aligns=False)).are_copies):
            return None
    require_no_input([talker_path(output, item.id, "all")], {path.resolve() for path in item.audio}.__contains__)
    (path,), _ = write_talkers(
        (block[:1] for block in recording.blocks()), output, item.id, recording.sample_rate, labels=["all"]
    )
    for note in recording.notes:
        note.warn()
    if not item.turns:
        click.echo(
            "The recording is mono, and speakers are told apart by where they are. So the transcript names none.",
            err=True,
        )
    names = list(dict.fromkeys(turn.speaker for turn in item.turns or ())) or [None]
    summary = Summary.without_turns(recording, names, [path.name] * len(names))
    return replace(
        summary,
        turns=[
            (t.speaker, t.start, min(t.end or summary.seconds, summary.seconds))
            for t in item.turns or ()
            if t.start < summary.seconds
        ],
    )


def _with_turns(summary: "Summary", output: Path) -> "Summary":
    """Tracks that came without turns are listened to."""
    from torchgiva.io.recording import Recording
    from torchgiva.transcript.segments import speech_stretches

    turns = [
        (speaker, round(start, 3), round(end, 3))
        for speaker, track in zip(summary.speakers, summary.tracks, strict=True)
        for start, end in speech_stretches(
            (block[0] for block in Recording([output / track]).blocks()), summary.sample_rate
        )
    ]
    return replace(summary, turns=sorted(turns, key=lambda turn: turn[1]))


@click.command()
@recording_options
@click.option(
    "--recognizer",
    metavar="NAME",
    help="A model on Hugging Face, or a folder.  [default: openai/whisper-small, and whisper-large-v3-turbo on a GPU]",
)
@click.option(
    "--language", default="auto", show_default=True, help="Such as en or spanish. auto detects each speaker's."
)
def transcribe(audio: tuple[Path, ...], recognizer: str | None, language: str, **options: Any) -> None:
    """Separate one recording, and write who said what.

    It takes what separate takes, and starts from --preset recognition. Beside the tracks it writes DIR/IN.txt, IN.srt,
    IN.vtt, IN.seglst.json, and report.html, a page for checking them by ear. It needs the speech extra.
    """
    from tqdm import tqdm

    from torchgiva.cli.recording_job import item_of, separate_recording
    from torchgiva.dataset.running.devices import resolve_devices
    from torchgiva.io.output import require_no_input, require_writable
    from torchgiva.io.text import require_file
    from torchgiva.report.page import write_report
    from torchgiva.transcript.files import SUFFIXES, text_lines, write_transcript
    from torchgiva.transcript.recognizer import DEFAULTS, Recognizer, source_of
    from torchgiva.transcript.segments import clips_of, languages_of, transcribed

    output, device = options["output"], resolve_devices(options["device"])[0]
    options["preset"] = options["preset"] or (None if options["model"] else "recognition")
    item, name = item_of(audio, options), recognizer or DEFAULTS.get(device.type, DEFAULTS["cpu"])
    for path in audio:
        require_file(path)
    require_writable(output)
    try:
        given = {Path(options["rttm"] or "").resolve()}
        require_no_input((output / f"{item.id}{suffix}" for suffix in SUFFIXES), given.__contains__)
    except InputError as error:
        raise InputError(f"{error}, or rename the turns that you have corrected") from error
    click.echo(printable(source_of(name)), err=True)
    listener = Recognizer(name, device, language)
    click.echo("separating", err=True)
    summary = _unseparated(item, output) or separate_recording(item, options, lists_to_errors=True)
    summary = summary if summary.turns else _with_turns(summary, output)
    summary.write(output, item.id)
    clips = clips_of(
        summary.turns, {who: output / track for who, track in zip(summary.speakers, summary.tracks, strict=True)}
    )
    languages = languages_of(clips, listener)
    if listener.language == "auto" and languages:
        click.echo(
            f"detected: {', '.join(sorted(set(map(str, languages.values()))))}. If that is wrong, pass --language",
            err=True,
        )
    heard = (
        transcribed(clip, listener, languages[clip.speaker])
        for clip in tqdm(clips, "transcribing", unit="turn", mininterval=1)
    )
    segments = [segment for segment in heard if segment.words]
    write_transcript(segments, output, item.id)
    click.echo("\n".join(text_lines(segments)))
    click.echo(f"to check it by ear, open {printable(str(write_report(output)))}", err=True)
