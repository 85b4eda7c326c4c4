"""`torchgiva batch`."""

import re
from pathlib import Path
from typing import Any

import click

from torchgiva.cli.options import PATH, array_options, choice, separation_options, take_directions, take_settings
from torchgiva.dataset import separate_dataset
from torchgiva.dataset.results.exports import EXPORTS
from torchgiva.dataset.running.scheduling import ENGINES
from torchgiva.errors import InputError, printable


@click.command()
@click.argument("source", type=PATH)
@array_options(required=False)
@separation_options
@click.option(
    "--export", "exports", type=choice(EXPORTS), multiple=True, help="Also write these manifests. Repeatable."
)
@click.option("--encoding", help="Code page of a manifest that is not Unicode.  [default: cp1252]")
@click.option("--engine", type=choice(ENGINES), default="local", show_default=True, help="ray reads RAY_ADDRESS.")
@click.option(
    "--shard", metavar="I/N", help="Do only every N-th item, from item I (0 to N-1).  [default: torchrun's rank]"
)
@click.option(
    "--memory", "memory_mb", type=float, metavar="MIB", help="Per batch.  [default: 256, or a quarter of the GPU]"
)
@click.option("--overwrite", is_flag=True, help="Redo every item, even if DIR holds results with other settings.")
def batch(source: Path, shard: str | None, **options: Any) -> None:
    """Separate a whole dataset. The same command again resumes it.

    SOURCE is a folder, a quoted glob, a JSON Lines, CSV or TSV manifest, Kaldi's wav.scp, or Lhotse recordings or
    cuts. A row's own values override the options.

    \b
      {"id": "a", "audio": "a.wav", "doa": [45, 135]}
      gives DIR/a_0.wav and DIR/a_1.wav, listed in DIR/separated.jsonl
    """
    numbers = None if shard is None else re.fullmatch(r"(\d{1,9})/(\d{1,9})", shard.strip())
    if shard is not None and numbers is None:
        raise InputError(f"the shard is {shard!r}: write I/N, such as 0/4")
    settings, doa = take_settings(options), take_directions(options)
    own_shard = None if numbers is None else (int(numbers[1]), int(numbers[2]))
    summary = separate_dataset(source, settings=settings, doa=doa, shard=own_shard, **options)
    click.echo(f"{summary.done} separated, {summary.skipped} already done, {summary.failed} failed")
    click.echo(f"{summary.audio_seconds:.1f} s of audio in {summary.wall_seconds:.1f} s")
    click.echo(f"results: {printable(str(summary.manifest))}")
    if summary.failures:
        click.echo(f"failures: {printable(str(summary.failures))}")
        raise SystemExit(1)
