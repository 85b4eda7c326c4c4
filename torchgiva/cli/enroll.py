"""`torchgiva enroll`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from torchgiva.cli.options import PATH
from torchgiva.errors import InputError, printable, warn

_LONGEST_CLIP_SECONDS = 600


def _from_clips(audio: tuple[Path, ...], name: str | None) -> Iterator[tuple[str, Any, int]]:
    from torchgiva.io.recording import Recording

    for path in audio:
        clip = Recording([path])
        yield (
            name or path.stem,
            clip.read(0, min(clip.n_samples, _LONGEST_CLIP_SECONDS * clip.sample_rate)),
            clip.sample_rate,
        )


def _from_turns(audio: tuple[Path, ...], rttm: Path) -> Iterator[tuple[str, Any, int]]:
    import torch

    from torchgiva.dataset.reading.item import Item
    from torchgiva.dataset.reading.matching import turns_of_one
    from torchgiva.io.recording import Recording
    from torchgiva.machine.workers import WorkerPools
    from torchgiva.meeting.files import stored_span
    from torchgiva.meeting.naming import spoken_by_each
    from torchgiva.meeting.pipeline import Pipeline
    from torchgiva.meeting.separator_spec import SeparatorSpec
    from torchgiva.meeting.turns import FoundTurns
    from torchgiva.recorders.timeline import Sound

    recording, listed = Recording(audio, is_ragged=True), turns_of_one(rttm, Item(audio[0].stem, audio))[1]
    turns = FoundTurns([(turn.speaker, turn.start, turn.end) for turn in listed.turns], stored_span(rttm))
    for problem in listed.problems[:3]:
        warn("skipped turns", problem)
    with WorkerPools(torch.device("cpu")) as pools:
        result = Pipeline(Sound.of_files(recording), SeparatorSpec(), pools).run(turns, None, len(listed.problems))
    for speaker, speech in zip(result.turns.speakers, spoken_by_each(result), strict=True):
        yield speaker, speech, recording.sample_rate


@click.command()
@click.argument("audio", type=PATH, nargs=-1, required=True)
@click.option("--voices", "-o", "path", type=PATH, required=True, metavar="FILE", help="It is made, or added to.")
@click.option("--name", help="Whose voice the clips hold.  [default: each file's name]")
@click.option(
    "--rttm", type=PATH, help="The turns of AUDIO, which is then one recording. Its named speakers are added."
)
def enroll(audio: tuple[Path, ...], path: Path, name: str | None, rttm: Path | None) -> None:
    """Add people's voices to a file, so that --voices FILE gives their tracks their names.

    \b
      torchgiva enroll Ada.wav Ben.m4a --voices team.voices
      takes one clip of each person
      torchgiva enroll IN.wav --rttm corrected.rttm --voices team.voices
      takes the people whom you have named in a recording's turns
    """
    from torchgiva.diarization.enrolled import Voices

    if name is not None and rttm is not None:
        raise InputError("both --name and --rttm are given: the turns name the speakers")
    voices, added, n_failed = Voices.load(path) if path.exists() else Voices(), [], 0
    for person, speech, rate in _from_clips(audio, name) if rttm is None else _from_turns(audio, rttm):
        try:
            voices.add(person, speech, rate)
            added.append(person)
        except InputError as error:
            n_failed += 1
            click.echo(f"not added: {printable(str(error))}", err=True)
    if added:
        voices.save(path)
        click.echo(printable(f"added {', '.join(dict.fromkeys(added))}. {path} now holds {', '.join(voices.names)}"))
    if not added or (n_failed and rttm is None):
        raise SystemExit(1)
