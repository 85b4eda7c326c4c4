"""The manifests of a finished run: our own, Lhotse's and Kaldi's."""

import gzip
import json
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

from torchgiva.dataset.results.row_table import Record, RowTable
from torchgiva.errors import InputError
from torchgiva.io.atomic import atomic_path

MANIFEST_NAME = "separated.jsonl"
MANIFEST_FORMAT = 1

Records = Callable[[], Iterator[Record]]


def write_lines(path: Path, lines: Iterable[str], scratch: Path) -> None:
    opener: Any = gzip.open if path.suffix == ".gz" else open
    with atomic_path(path, scratch) as partial, opener(partial, "wt", encoding="utf-8", newline="\n") as file:
        file.writelines(line + "\n" for line in lines)


def write_manifest(records: Records, output: Path, scratch: Path, index: RowTable) -> None:
    def row(record: Record) -> str:
        outputs = [{"audio": entry["audio"], "doa": entry["doa"]} for entry in record["outputs"]]
        shared = {name: record[name] for name in ("sample_rate", "samples", "gain", "warnings")}
        return json.dumps({"format": MANIFEST_FORMAT, "id": record["id"], "outputs": outputs} | shared)

    write_lines(output / MANIFEST_NAME, map(row, records()), scratch)


def _talkers(records: Records, output: Path) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Each output file as a Lhotse recording, and where it came from."""
    for record in records():
        for number, entry in enumerate(record["outputs"]):
            recording = {
                "id": f"{record['id']}_{number}",
                "sources": [{"type": "file", "channels": [0], "source": str(output / entry["audio"])}],
                "sampling_rate": record["sample_rate"],
                "num_samples": record["samples"],
                "duration": record["samples"] / record["sample_rate"],
                "channel_ids": [0],
            }
            yield recording, {"mixture": record["id"], "doa": entry["doa"]}


def write_lhotse(records: Records, output: Path, scratch: Path, index: RowTable) -> None:
    def cut(recording: dict[str, Any], origin: dict[str, Any]) -> str:
        span = {"id": recording["id"], "start": 0.0, "duration": recording["duration"], "channel": 0}
        return json.dumps(span | {"supervisions": [], "recording": recording, "custom": origin, "type": "MonoCut"})

    recordings = (json.dumps(recording) for recording, _ in _talkers(records, output))
    write_lines(output / "lhotse" / "recordings.jsonl.gz", recordings, scratch)
    write_lines(output / "lhotse" / "cuts.jsonl.gz", (cut(*talker) for talker in _talkers(records, output)), scratch)


def write_kaldi(records: Records, output: Path, scratch: Path, index: RowTable) -> None:
    """Paths are absolute and end in .wav, so Kaldi cannot take one for a command."""
    if re.search(r"[\r\n]", str(output)):
        raise InputError("Kaldi's lists cannot hold a path with a line break: rename the output folder")

    def key(recording: dict[str, Any]) -> str:  # Kaldi's keys end at white space
        return re.sub(r"[\s%]", lambda match: quote(match[0]), recording["id"])

    columns: dict[str, Callable[[dict[str, Any]], object]] = {
        "wav.scp": lambda recording: recording["sources"][0]["source"],
        "reco2dur": lambda recording: recording["duration"],
        "utt2spk": key,
        "spk2utt": key,
    }
    for name, value in columns.items():
        lines = (f"{key(recording)} {value(recording)}" for recording, _ in _talkers(records, output))
        write_lines(output / "kaldi" / name, index.sorted_lines(lines), scratch)


EXPORTS = {"lhotse": write_lhotse, "kaldi": write_kaldi}
