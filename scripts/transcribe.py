"""Who said what in a multichannel recording, with no labels and no geometry. An example to copy.

It needs the `speech` extra, and downloads Whisper from Hugging Face at its first run.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click
import numpy as np
import soundfile
from scipy.signal import resample_poly
from transformers import pipeline
from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

import torchgiva as tg
from torchgiva.dataset import separate_dataset

WHISPER_RATE = 16_000


def separated_turns(recording: Path, folder: Path, n_speakers: int | None) -> Iterator[dict[str, Any]]:
    """As `torchgiva batch RECORDING --rttm auto --preset recognition`, which writes a file for each turn."""
    done = separate_dataset(recording, folder, rttm="auto", sources=n_speakers, settings=tg.RECOGNITION, progress=False)
    if done.failures:
        raise click.ClickException(json.loads(done.failures.read_text())["error"])
    return (row for row in map(json.loads, done.manifest.read_text().splitlines()) if row["outputs"])


def as_heard(path: Path) -> np.ndarray:
    """At Whisper's rate and level."""
    audio, rate = soundfile.read(path, dtype="float32")
    return resample_poly(audio * (0.5 / (abs(audio).max() + 1e-9)), WHISPER_RATE, rate)


def language_options(config: Any, model: str, language: str) -> dict[str, Any]:
    """For Whisper's `generate`. A model for English alone takes none."""
    code = TO_LANGUAGE_CODE.get(language, language)
    if not getattr(config, "is_multilingual", False):
        if code not in ("auto", "en"):
            raise click.ClickException(f"{model} knows only English: for {language}, take a model without .en")
        click.echo(f"{model} writes everything as English: for another --language, take a model without .en", err=True)
        return {}
    if code != "auto" and f"<|{code}|>" not in config.lang_to_id:
        raise click.ClickException(f"{model} does not know the language {language!r}: give a code such as en or es")
    return {"task": "transcribe"} | ({} if code == "auto" else {"language": code})


def speakers_languages(whisper: Any, speakers: list[str], sounds: list[np.ndarray]) -> dict[str, str]:
    """From up to 30 s of each speaker's longest turns, since a single short one is often taken for another language."""
    codes, languages = {token: name[2:-2] for name, token in whisper.model.generation_config.lang_to_id.items()}, {}
    for speaker in dict.fromkeys(speakers):
        said = sorted((sound for who, sound in zip(speakers, sounds, strict=True) if who == speaker), key=len)
        heard = whisper.feature_extractor(np.concatenate(said[:-9:-1]), sampling_rate=WHISPER_RATE, return_tensors="pt")
        languages[speaker] = codes[int(whisper.model.detect_language(heard.input_features.to(whisper.device))[0])]
    return languages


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
@click.option("--language", default="auto", show_default=True, help="Such as en or spanish. auto detects it.")
def main(recording: Path, output: Path, speakers: int | None, model: str, language: str) -> None:
    whisper: Any = pipeline("automatic-speech-recognition", model)
    segments, languages = [], {}
    how = {"num_beams": 1} | language_options(whisper.model.generation_config, model, language.lower())
    with TemporaryDirectory() as folder:
        try:
            turns = list(separated_turns(recording, Path(folder), speakers))
        except tg.InputError as error:
            raise click.ClickException(str(error)) from error
        sounds = [as_heard(Path(folder, turn["outputs"][0]["audio"])) for turn in turns]
        if "task" in how and "language" not in how:
            languages = speakers_languages(whisper, [turn["speaker"] for turn in turns], sounds)
            click.echo(
                f"detected: {', '.join(sorted(set(languages.values())))}. If that is wrong, pass --language", err=True
            )
        for turn, audio in zip(turns, sounds, strict=True):
            is_long = len(audio) > 30 * WHISPER_RATE  # Whisper hears 30 s at a time, and joins them by timestamps
            spoken = {"language": languages[turn["speaker"]]} if languages else {}
            said = whisper(audio, return_timestamps=is_long, generate_kwargs=how | spoken)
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
