"""`torchgiva batch`."""

import re
from pathlib import Path
from typing import Any

import click

from torchgiva.cli.options import (
    ENGINE_NAMES,
    EXPORT_NAMES,
    PATH,
    array_options,
    choice,
    separation_options,
    take_directions,
    take_settings,
)
from torchgiva.errors import InputError, printable
from torchgiva.settings import CONTEXT_SECONDS


@click.command()
@click.argument("source", type=PATH)
@array_options(required=False)
@separation_options
@click.option("--supervisions", type=PATH, help="Lhotse's supervisions, for a SOURCE of its recordings.")
@click.option(
    "--context",
    type=float,
    metavar="SECONDS",
    help=f"Observation on each side of a row's span.  [default: {CONTEXT_SECONDS:g}]",
)
@click.option(
    "--export", "exports", type=choice(EXPORT_NAMES), multiple=True, help="Also write these manifests. Repeatable."
)
@click.option(
    "--speakers",
    type=choice(("auto", "corpus", "recording", "voice")),
    default="auto",
    help="Where a speaker's name means one person. voice links numbered speakers by their voices.  "
    "[default: auto, the recording for an RTTM's numbered speakers]",
)
@click.option("--encoding", help="Code page of a manifest that is not Unicode.  [default: cp1252]")
@click.option("--engine", type=choice(ENGINE_NAMES), default="local", show_default=True, help="ray reads RAY_ADDRESS.")
@click.option(
    "--shard", metavar="I/N", help="Do only every N-th item, from item I (0 to N-1).  [default: torchrun's rank]"
)
@click.option(
    "--memory", "memory_mb", type=float, metavar="MIB", help="Per batch.  [default: 256, or a quarter of the GPU]"
)
@click.option("--overwrite", is_flag=True, help="Redo every item, even if DIR holds results with other settings.")
def batch(source: Path, shard: str | None, **options: Any) -> None:
    """Separate a whole dataset. The same command again resumes it.

    SOURCE is a folder, a quoted glob, a JSON Lines, CSV or TSV manifest, a Kaldi data folder or its wav.scp, or Lhotse
    recordings or cuts. A row's own values override the options. With turns and no directions, each turn gives a file.

    \b
      {"id": "a", "audio": "a.wav", "doa": [45, 135]}
      gives DIR/a_0.wav and DIR/a_1.wav, listed in DIR/separated.jsonl
    """
    from torchgiva.dataset import separate_dataset
    from torchgiva.dataset.running.ranks import wait_for_other_ranks

    numbers = None if shard is None else re.fullmatch(r"(\d{1,9})/(\d{1,9})", shard.strip())
    if shard is not None and numbers is None:
        raise InputError(f"the shard is {shard!r}: write I/N, such as 0/4")
    settings, doa = take_settings(options), take_directions(options)
    own_shard = None if numbers is None else (int(numbers[1]), int(numbers[2]))
    summary = separate_dataset(source, settings=settings, doa=doa, shard=own_shard, **options)
    click.echo(f"{summary.done} separated, {summary.skipped} already done, {summary.failed} failed")
    if summary.blind:
        click.echo(
            f"{summary.blind} had no directions or turns and were separated blindly, so their order is arbitrary"
        )
    click.echo(f"{summary.audio_seconds:.1f} s of audio in {summary.wall_seconds:.1f} s")
    click.echo(f"results: {printable(str(summary.manifest))}")
    if summary.failures:
        click.echo(f"failures: {printable(str(summary.failures))}")
    wait_for_other_ranks()
    if summary.failures:
        raise SystemExit(1)
