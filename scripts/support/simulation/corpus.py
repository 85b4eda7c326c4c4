"""Speech from a LibriSpeech-style folder, whose files are named TALKER-CHAPTER-NUMBER.flac."""

import csv
import os
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
import soundfile
from scipy.signal import resample_poly

from support.simulation.rooms import SAMPLE_RATE
from torchgiva.io.audio import AUDIO_SUFFIXES
from torchgiva.io.text import numbered_lines

Talkers = dict[str, list[Path]]


def data_folder() -> Path | None:
    """The evaluation data, if TORCHGIVA_DATA names it."""
    return Path(os.environ["TORCHGIVA_DATA"]) if os.environ.get("TORCHGIVA_DATA") else None


def find_talkers(folder: Path) -> Talkers:
    """In a folder that is gathered from several corpora, and so has a credits.tsv, each file is a talker."""
    talkers: Talkers = {}
    is_gathered = (folder / "credits.tsv").exists()
    for path in sorted(folder.rglob("*")):
        if path.suffix.lower() in AUDIO_SUFFIXES:
            talkers.setdefault(path.stem if is_gathered else path.stem.split("-")[0], []).append(path)
    if len(talkers) < 2:
        raise click.ClickException(f"{folder} holds fewer than two talkers: give it files named TALKER-*.flac")
    return talkers


def read_speech(path: Path) -> np.ndarray:
    """The first channel, at 16 kHz."""
    speech, rate = soundfile.read(path, always_2d=True)
    return resample_poly(speech[:, 0], SAMPLE_RATE, rate)


def draw_speech(paths: list[Path], n_samples: int, rng: np.random.Generator) -> np.ndarray:
    """A random excerpt of one talker, whose utterances are joined, and repeated if they are too short."""
    speech = np.zeros(0)
    for index in rng.permutation(len(paths)):
        speech = np.concatenate([speech, read_speech(paths[index])])
        if len(speech) >= n_samples:
            break
    return np.resize(speech[rng.integers(max(1, len(speech) - n_samples)) :], n_samples)


def _table_rows(folder: Path) -> Iterator[dict[str, str]]:
    for path in sorted(folder.rglob("transcripts.tsv")):
        yield from csv.DictReader((line for _, line in numbered_lines(path)), delimiter="\t", quoting=csv.QUOTE_NONE)


def read_transcripts(folder: Path) -> dict[str, str]:
    """Text by file stem, from LibriSpeech's *.trans.txt or a transcripts.tsv with `file` and `text` columns."""
    lines = (line.partition(" ") for path in folder.rglob("*.trans.txt") for _, line in numbered_lines(path))
    return {name: text for name, _, text in lines} | {
        Path(row["file"]).stem: row["text"] for row in _table_rows(folder)
    }


def read_sexes(folder: Path) -> dict[str, str]:
    """F or M by talker, from LibriSpeech's SPEAKERS.TXT or a transcripts.tsv with `talker` and `sex` columns."""
    lists = [path for path in (folder / "SPEAKERS.TXT", folder.parent / "SPEAKERS.TXT") if path.exists()]
    rows = (line.split("|") for path in lists for _, line in numbered_lines(path) if "|" in line and line[0] != ";")
    listed = {row[0].strip(): row[1].strip() for row in rows}
    return listed | {row["talker"]: row["sex"] for row in _table_rows(folder) if "sex" in row}
