"""The manifests of a finished run: our own, Lhotse's, Kaldi's, NeMo's, and an RTTM."""

import json
from collections.abc import Iterator
from typing import Any

from torchgiva.dataset.results.catalogue import Catalogue, File
from torchgiva.dataset.results.kaldi import write_kaldi
from torchgiva.dataset.results.row_table import Record
from torchgiva.io.atomic import write_lines
from torchgiva.io.turns import Turn, rttm_line

MANIFEST_NAME = "separated.jsonl"
MANIFEST_FORMAT = 1


def _has_turns(record: Record) -> bool:
    return any("turn" in entry for entry in record["outputs"])


def _manifest_rows(record: Record, catalogue: Catalogue) -> Iterator[dict[str, Any]]:
    def listed(entries: list[Record]) -> dict[str, Any]:
        return {"outputs": [{"audio": entry["audio"], "doa": entry["doa"]} for entry in entries]}

    shared = {name: record.get(name) for name in ("sample_rate", "samples", "gain", "warnings")}
    shared |= {name: record[name] for name in ("recorders", "rest", "source") if name in record}
    if not _has_turns(record):
        yield {"id": record["id"]} | listed(record["outputs"]) | shared
        return
    for entry, file in zip(record["outputs"], catalogue.files_of(record), strict=True):
        turn = Turn(**entry["turn"])
        row = {"id": file.id, "recording": record["id"], "speaker": turn.speaker, "offset": turn.start}
        row |= {"duration": entry["samples"] / record["sample_rate"]} | (
            {} if turn.text is None else {"text": turn.text}
        )
        yield (
            row | listed([entry]) | shared | {name: entry[name] for name in ("samples", "gain", "ref_mic", "left_out")}
        )


def write_manifest(catalogue: Catalogue) -> None:
    rows = (row for record in catalogue.records() for row in _manifest_rows(record, catalogue))
    lines = (json.dumps({"format": MANIFEST_FORMAT} | row) for row in rows)
    write_lines(catalogue.output / MANIFEST_NAME, lines, catalogue.scratch)


def _lhotse_recording(file: File) -> dict[str, Any]:
    return {
        "id": file.id,
        "sources": [{"type": "file", "channels": [0], "source": file.path}],
        "sampling_rate": file.sample_rate,
        "num_samples": file.samples,
        "duration": file.duration,
        "channel_ids": [0],
    }


def _lhotse_supervisions(file: File) -> list[dict[str, Any]]:
    return [
        {
            "id": turn.id,
            "recording_id": file.id,
            "start": turn.start,
            "duration": (turn.end or 0) - turn.start,
            "channel": 0,
        }
        | {name: value for name, value in (("text", turn.text), ("speaker", turn.speaker)) if value is not None}
        | (turn.details or {})
        for turn in file.said
    ]


def write_lhotse(catalogue: Catalogue) -> None:
    def cut(file: File) -> list[dict[str, Any]]:
        span = {"id": file.id, "start": 0.0, "duration": file.duration, "channel": 0}
        parts = {"supervisions": _lhotse_supervisions(file), "recording": _lhotse_recording(file)}
        return [span | parts | {"custom": file.origin, "type": "MonoCut"}]

    kinds = {"recordings": lambda file: [_lhotse_recording(file)], "supervisions": _lhotse_supervisions, "cuts": cut}
    for name, entries in kinds.items():
        lines = (json.dumps(entry) for file in catalogue.files() for entry in entries(file))
        write_lines(catalogue.output / "lhotse" / f"{name}.jsonl.gz", lines, catalogue.scratch)


def write_nemo(catalogue: Catalogue) -> None:
    def row(file: File) -> str:
        known = {"id": file.id, "audio_filepath": file.path, "duration": file.duration, "text": file.text or ""}
        return json.dumps(known | ({} if file.speaker is None else {"speaker": file.speaker}))

    write_lines(catalogue.output / "nemo/manifest.json", map(row, catalogue.files()), catalogue.scratch)


def _rttm_lines(record: Record) -> Iterator[str]:
    """The turns that were separated, or else those that were heard in a separation by directions."""
    entries, rate = record["outputs"], record["sample_rate"]
    if _has_turns(record):
        turns = [(entry["turn"]["start"], entry["samples"] / rate, entry["turn"]["speaker"]) for entry in entries]
    else:
        turns = [(start, end - start, f"{record['id']}_{talker}") for talker, start, end in record.get("heard", ())]
    return (rttm_line(record["id"], speaker, start, duration) for start, duration, speaker in sorted(turns))


def write_rttm(catalogue: Catalogue) -> None:
    lines = (line for record in catalogue.records() for line in _rttm_lines(record))
    write_lines(catalogue.output / "rttm/separated.rttm", lines, catalogue.scratch)


EXPORTS = {"lhotse": write_lhotse, "kaldi": write_kaldi, "nemo": write_nemo, "rttm": write_rttm}
