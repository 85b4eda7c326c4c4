"""The utterances of a folder of speech, or of a Lhotse or Kaldi set."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import click
import numpy as np
from torch import Tensor
from torchaudio.functional import resample

from support.simulation.corpus import find_talkers, read_speech, read_transcripts
from support.simulation.rooms import SAMPLE_RATE
from torchgiva.cut_batch import HeardCut
from torchgiva.dataset.reading.corpus import Corpus
from torchgiva.dataset.reading.item import Item
from torchgiva.dataset.reading.rendered import is_shar
from torchgiva.errors import InputError
from torchgiva.io.recording import LENGTH_TOLERANCE, Recording
from torchgiva.io.turns import Turn

_PAUSE_SAMPLES = 1600


@dataclass(frozen=True, eq=False)
class Utterance:
    files: tuple[Path, ...]
    channels: tuple[int, ...]
    start: float  # seconds
    end: float
    speaker: str
    text: str | None  # without one, the recogniser labels the clean audio
    turns: tuple[Turn, ...] = ()  # all of its recording's

    def read(self, context: float = 0) -> tuple[Tensor, float]:
        """(channels, samples) at 16 kHz with up to `context` seconds on each side, and its first second."""
        source = Recording(self.files, self.channels, self.start, self.end - self.start, context=context)
        return resample(source.read(), source.sample_rate, SAMPLE_RATE), source.first / source.sample_rate

    def heard(self, context: float) -> HeardCut:
        sound, first = self.read(context)
        turns = [(turn.start, turn.end or 0, turn.speaker or self.speaker) for turn in self.turns]
        turns = [(a - first, b - first, who) for a, b, who in [(self.start, self.end, self.speaker), *turns]]
        return HeardCut(sound, turns, (round(turns[0][0] * SAMPLE_RATE), round(turns[0][1] * SAMPLE_RATE)), "")


def _cut_at_pauses(whole: Utterance, seconds: float) -> Iterator[Utterance]:
    """Into pieces of half to all of `seconds`, which have no text."""
    power = np.r_[0, np.cumsum(read_speech(whole.files[0]) ** 2)]
    power, start, most = power[_PAUSE_SAMPLES:] - power[:-_PAUSE_SAMPLES], 0, round(seconds * SAMPLE_RATE)
    while len(choices := power[start + most // 2 : start + most - _PAUSE_SAMPLES // 2]):
        stop = start + most // 2 + int(choices.argmin()) + _PAUSE_SAMPLES // 2
        yield replace(whole, start=start / SAMPLE_RATE, end=stop / SAMPLE_RATE, text=None)
        start = stop


def _of_folder(folder: Path, seconds: float) -> Iterator[Utterance]:
    texts = read_transcripts(folder)
    for talker, paths in find_talkers(folder).items():
        for path in paths:
            source = Recording([path], [0])
            whole = Utterance((path,), (0,), 0, source.n_samples / source.sample_rate, talker, texts.get(path.stem))
            yield from [whole] if whole.end <= seconds else _cut_at_pauses(whole, seconds)


def _of_item(item: Item) -> Iterator[Utterance]:
    source, own = Recording(item.audio, item.channels), item.turns or item.said or ()
    length = source.n_samples / source.sample_rate
    window_end = length if item.duration is None else min(length, item.offset + item.duration)
    turns = tuple(
        replace(turn, start=max(turn.start, 0), end=window_end if turn.end is None else turn.end)
        for turn in (*own, *(item.other_turns or ()))
    )
    for turn in turns[: len(own)]:
        if turn.text and turn.end is not None and turn.end <= length + LENGTH_TOLERANCE:
            speaker = turn.speaker or item.id
            yield Utterance(item.audio, tuple(source.channels), turn.start, turn.end, speaker, turn.text, turns)


def _of_corpus(source: Path, supervisions: Path | None, output: Path) -> Iterator[Utterance]:
    seen = set()  # each cut of a recording stands for all of it
    with Corpus(source, Item(), None, None, None, supervisions, reads_turns=True) as corpus:
        for row in list(corpus.rows(output)):
            if (key := repr((row.fields, row.recording, row.error))) not in seen:
                seen.add(key)
                try:
                    yield from _of_item(corpus.item(row))
                except (InputError, OSError) as error:
                    click.echo(f"warning: {row.place} is left out: {error}", err=True)


def find_utterances(source: Path, supervisions: Path | None, seconds: float, output: Path) -> list[Utterance]:
    """Those of at most `seconds`. Longer files of a plain folder are cut into pieces."""
    is_plain = source.is_dir() and not ((source / "wav.scp").exists() or is_shar(source)) and supervisions is None
    try:
        found = list(_of_folder(source, seconds) if is_plain else _of_corpus(source, supervisions, output))
    except InputError as error:
        raise click.ClickException(str(error)) from error
    if not (fitting := [own for own in found if own.end - own.start <= seconds]):
        raise click.ClickException(
            f"{source} has no transcribed utterance of at most {seconds:g} s: give transcripts, or raise `seconds`"
        )
    if len(fitting) < len(found):
        click.echo(
            f"{len(found) - len(fitting)} of {len(found)} utterances are left out, for lasting over {seconds:g} s"
        )
    return fitting
