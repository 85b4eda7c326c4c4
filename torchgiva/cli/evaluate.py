"""`torchgiva evaluate`."""

import json
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

import click

from torchgiva.cli.options import PATH
from torchgiva.errors import InputError, printable
from torchgiva.io.atomic import atomic_path

if TYPE_CHECKING:
    from torch import Tensor


def _audio_by_name(folder: Path) -> dict[str, Path]:
    from torchgiva.io.audio import AUDIO_SUFFIXES

    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder: give the folder that holds the audio")
    files = (path for path in sorted(folder.rglob("*")) if path.suffix.lower() in AUDIO_SUFFIXES)
    return {path.relative_to(folder).with_suffix("").as_posix(): path for path in files}


def _talkers(files: dict[str, Path], name: str) -> tuple["Tensor", int]:
    """From NAME_0, NAME_1 and so on, or from NAME with a channel for each talker."""
    from torchgiva.io.recording import Recording

    paths: list[Path] = []
    while f"{name}_{len(paths)}" in files:
        paths.append(files[f"{name}_{len(paths)}"])
    if not paths and name not in files:
        raise InputError(f"no reference found: add {name}_0.wav and so on, or {name}.wav with one channel per talker")
    recording = Recording(paths or [files[name]])
    return recording.read(), recording.sample_rate


def _score_item(name: str, outputs: dict[str, Path], references: dict[str, Path]) -> dict[str, Any]:
    from torchgiva.signal.scoring import score

    try:
        (estimates, rate), (wanted, wanted_rate) = _talkers(outputs, name), _talkers(references, name)
        if rate != wanted_rate:
            raise InputError(f"the outputs are at {rate} Hz and the references at {wanted_rate} Hz: resample one")
        result = score(wanted, estimates)
    except InputError as error:
        return {"id": name, "error": str(error)}
    return {"id": name, "sdr": result.sdr.tolist(), "sir": result.sir.tolist(), "in_order": result.in_order}


@click.command()
@click.argument("outputs", type=PATH)
@click.argument("references", type=PATH)
@click.option("--json", "json_path", type=PATH, metavar="FILE", help="Also write each talker's scores, as JSON Lines.")
def evaluate(outputs: Path, references: Path, json_path: Path | None) -> None:
    """Score outputs against references: SDR, SIR and order.

    OUTPUTS holds ID_0.wav, ID_1.wav and so on. REFERENCES holds the same names, or ID.wav with one channel per talker.
    """
    found, wanted = _audio_by_name(outputs), _audio_by_name(references)
    names = [name.removesuffix("_0") for name in found if name.endswith("_0")]
    if not names:
        raise InputError(f"{outputs} holds no ID_0.wav: give the folder that separate or batch wrote")
    rows = []
    click.echo("id\tSDR dB\tSIR dB\torder")
    for name in names:
        rows.append(row := _score_item(name, found, wanted))
        if "error" in row:
            click.echo(printable(f"failed: {name}: {row['error']}"), err=True)
        else:
            order = "right" if row["in_order"] else "wrong"
            click.echo(f"{printable(name)}\t{fmean(row['sdr']):.2f}\t{fmean(row['sir']):.2f}\t{order}")
    if scored := [row for row in rows if "error" not in row]:
        sdr, sir = (fmean(fmean(row[measure]) for row in scored) for measure in ("sdr", "sir"))
        click.echo(f"mean\t{sdr:.2f}\t{sir:.2f}\t{sum(row['in_order'] for row in scored)} of {len(scored)} right")
    if json_path is not None:
        with atomic_path(json_path) as partial:
            partial.write_text("".join(json.dumps(row) + "\n" for row in rows))
    if len(scored) < len(rows):
        raise SystemExit(1)
