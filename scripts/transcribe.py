"""Who said what in a multichannel recording, with no labels and no geometry. An example to copy.

It needs the `speech` extra, and downloads Whisper from Hugging Face at its first run.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click
import soundfile
from scipy.signal import resample_poly
from transformers import pipeline

import torchgiva as tg
from torchgiva.dataset import separate_dataset

WHISPER_RATE = 16_000


def separated_turns(recording: Path, folder: Path, n_speakers: int | None) -> Iterator[dict[str, Any]]:
    """As `torchgiva batch RECORDING --rttm auto --preset recognition`, which writes a file for each turn."""
    done = separate_dataset(recording, folder, rttm="auto", sources=n_speakers, settings=tg.RECOGNITION, progress=False)
    if done.failures:
        raise click.ClickException(json.loads(done.failures.read_text())["error"])
    return (row for row in map(json.loads, done.manifest.read_text().splitlines()) if row["outputs"])


def clock(seconds: float) -> str:
    whole, milliseconds = divmod(round(1000 * seconds), 1000)
    return f"{whole // 3600:02d}:{whole // 60 % 60:02d}:{whole % 60:02d},{milliseconds:03d}"


def write_transcripts(segments: list[dict[str, Any]], folder: Path, name: str) -> str:
    """Returns the plain text."""
    text = "".join(f"[{clock(own['start_time'])[:8]}] {own['speaker']}: {own['words']}\n" for own in segments)
    subtitles = (
        f"{number}\n{clock(own['start_time'])} --> {clock(own['end_time'])}\n{own['speaker']}: {own['words']}\n\n"
        for number, own in enumerate(segments, 1)
    )
    folder.mkdir(parents=True, exist_ok=True)
    for suffix, content in (
        ("txt", text),
        ("srt", "".join(subtitles)),
        ("seglst.json", json.dumps(segments, indent=1)),
    ):
        (folder / f"{name}.{suffix}").write_text(content, encoding="utf-8")
    return text


@click.command(help=__doc__)
@click.argument("recording", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("-o", "--output", type=click.Path(path_type=Path), default="out/transcripts", show_default=True)
@click.option("--speakers", type=int, help="How many there are, if you know.")
@click.option("--model", default="openai/whisper-base", show_default=True)
@click.option("--language", default="en", show_default=True)
def main(recording: Path, output: Path, speakers: int | None, model: str, language: str) -> None:
    segments = []
    with TemporaryDirectory() as folder:
        try:
            turns = list(separated_turns(recording, Path(folder), speakers))
        except tg.InputError as error:
            raise click.ClickException(str(error)) from error
        whisper: Any = pipeline("automatic-speech-recognition", model)
        for turn in turns:
            audio, rate = soundfile.read(Path(folder, turn["outputs"][0]["audio"]), dtype="float32")
            audio = resample_poly(audio * (0.5 / (abs(audio).max() + 1e-9)), WHISPER_RATE, rate)
            is_long = len(audio) > 30 * WHISPER_RATE  # Whisper hears 30 s at a time, and joins them by timestamps
            said = whisper(audio, return_timestamps=is_long, generate_kwargs={"language": language, "num_beams": 1})
            times = {"start_time": turn["offset"], "end_time": round(turn["offset"] + turn["duration"], 3)}
            segments.append(
                {
                    "session_id": recording.stem,
                    "speaker": turn["speaker"],
                    **times,
                    "words": " ".join(said["text"].split()),
                }
            )
    click.echo(write_transcripts(segments, output, recording.stem), nl=False)


if __name__ == "__main__":
    main()
