"""`torchgiva evaluate`."""

import json
import re
from importlib.util import find_spec
from itertools import accumulate, count, takewhile
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

import click

from torchgiva.cli.options import PATH
from torchgiva.errors import InputError, printable
from torchgiva.io.atomic import atomic_path

if TYPE_CHECKING:
    import numpy as np


def _audio_by_name(folder: Path) -> dict[str, Path]:
    from torchgiva.io.audio import AUDIO_SUFFIXES

    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder: give the folder that holds the audio")
    files = (path for path in sorted(folder.rglob("*")) if path.suffix.lower() in AUDIO_SUFFIXES)
    return {path.relative_to(folder).with_suffix("").as_posix(): path for path in files}


def _paths_of(files: dict[str, Path], name: str) -> list[Path]:
    """One for each talker: NAME_0, NAME_speaker0 or s1/NAME, and so on."""
    for pattern, first in (("{name}_{n}", 0), ("{name}_speaker{n}", 0), ("s{n}/{name}", 1), ("spk{n}/{name}", 1)):
        if paths := list(takewhile(bool, (files.get(pattern.format(name=name, n=n)) for n in count(first)))):
            return paths  # type: ignore[return-value]
    return []


def _ids(files: dict[str, Path]) -> list[str]:
    matches = (re.fullmatch(r"s(?:pk)?1/(.+)|(.+)_(?:speaker)?0", name, re.DOTALL) for name in files)
    return list(dict.fromkeys(match[1] or match[2] for match in matches if match))


def _talkers(files: dict[str, Path], name: str) -> tuple["np.ndarray", int]:
    """Of a talker's file with several microphones, the first counts. NAME alone has a channel for each talker."""
    from torchgiva.io.recording import Recording

    if not (paths := _paths_of(files, name)) and name not in files:
        raise InputError(f"no reference found: add {name}_0.wav and so on, or {name}.wav with one channel per talker")
    firsts = accumulate((len(Recording([path]).channels) for path in paths[:-1]), initial=0)
    recording = Recording(paths, list(firsts)) if paths else Recording([files[name]])
    return recording.read().double().numpy(), recording.sample_rate


def _score_item(name: str, outputs: dict[str, Path], references: dict[str, Path], metrics: bool) -> dict[str, Any]:
    from torchgiva.signal.scoring import listening_scores, matched, score

    try:
        (estimates, rate), (wanted, wanted_rate) = _talkers(outputs, name), _talkers(references, name)
        if rate != wanted_rate:
            raise InputError(f"the outputs are at {rate} Hz and the references at {wanted_rate} Hz: resample one")
        is_comparable = len(estimates) >= len(wanted) and estimates.shape[1] == wanted.shape[1] and wanted.any(1).all()
        order = matched(wanted, estimates) if is_comparable else list(range(len(estimates)))
        result = score(wanted, estimates[sorted(order)])
    except InputError as error:
        return {"id": name, "error": str(error)}
    row = {"id": name, "sdr": result.sdr.tolist(), "sir": result.sir.tolist(), "in_order": result.in_order}
    each = [listening_scores(own, estimates[k], rate) for own, k in zip(wanted, order, strict=True)] if metrics else []
    return row | {"order": order} | {measure: [own[measure] for own in each] for measure in (each[0] if each else ())}


def _mean(rows: list[dict[str, Any]], measure: str) -> str:
    values = [value for row in rows for value in row[measure] if value is not None]
    return f"{fmean(values):.{3 if measure == 'estoi' else 2}f}" if values else "-"


@click.command()
@click.argument("outputs", type=PATH)
@click.argument("references", type=PATH)
@click.option("--json", "json_path", type=PATH, metavar="FILE", help="Also write each talker's scores, as JSON Lines.")
@click.option(
    "--metrics/--no-metrics",
    default=None,
    help="Add SI-SDR, PESQ and eSTOI, which need the metrics extra.  [default: with it, for references in s1/, s2/]",
)
def evaluate(outputs: Path, references: Path, json_path: Path | None, metrics: bool | None) -> None:
    """Score outputs against references, in their best order: SDR, SIR, and whether that is the order given.

    Each folder holds ID_0.wav, ID_1.wav and so on, or ID_speaker0.wav, or the folders s1/, s2/ with ID.wav in each.
    REFERENCES may also hold ID.wav with one channel per talker. Outputs beyond the references' number are passed over.
    """
    found, wanted = _audio_by_name(outputs), _audio_by_name(references)
    if not (names := _ids(found)):
        raise InputError(f"{outputs} holds no ID_0.wav and no s1/: give the folder that separate or batch wrote")
    if metrics is None:
        metrics = (references / "s1").is_dir() and all(map(find_spec, ("pesq", "pystoi")))
    rows, more = [], ("si_sdr", "pesq", "estoi") if metrics else ()
    click.echo("id\tSDR dB\tSIR dB\torder" + "\tSI-SDR dB\tPESQ\teSTOI" * metrics)

    def show(name: str, rows: list[dict[str, Any]], order: str) -> None:
        click.echo(
            "\t".join([name, _mean(rows, "sdr"), _mean(rows, "sir"), order, *(_mean(rows, own) for own in more)])
        )

    for name in names:
        rows.append(row := _score_item(name, found, wanted, metrics))
        if "error" in row:
            click.echo(printable(f"failed: {name}: {row['error']}"), err=True)
        else:
            show(printable(name), [row], "right" if row["in_order"] else "wrong")
    if scored := [row for row in rows if "error" not in row]:
        show("mean", scored, f"{sum(row['in_order'] for row in scored)} of {len(scored)} right")
    if json_path is not None:
        with atomic_path(json_path) as partial:
            partial.write_text("".join(json.dumps(row) + "\n" for row in rows))
    if len(scored) < len(rows):
        raise SystemExit(1)
