"""The manifests of a finished run: our own, Lhotse's, Kaldi's, NeMo's, and an RTTM."""

import gzip
import json
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from torchgiva.dataset.results.row_table import Record, RowTable
from torchgiva.dataset.results.speech_times import speech_times
from torchgiva.errors import InputError
from torchgiva.io.atomic import atomic_path
from torchgiva.io.turns import Turn

MANIFEST_NAME = "separated.jsonl"
MANIFEST_FORMAT = 1

Records = Callable[[], Iterator[Record]]


def write_lines(path: Path, lines: Iterable[str], scratch: Path) -> None:
    opener: Any = gzip.open if path.suffix == ".gz" else open
    with atomic_path(path, scratch) as partial, opener(partial, "wt", encoding="utf-8", newline="\n") as file:
        file.writelines(line + "\n" for line in lines)


def _has_turns(record: Record) -> bool:
    return any("turn" in entry for entry in record["outputs"])


def _manifest_rows(record: Record) -> Iterator[dict[str, Any]]:
    def listed(entries: list[Record]) -> dict[str, Any]:
        return {"outputs": [{"audio": entry["audio"], "doa": entry["doa"]} for entry in entries]}

    shared = {name: record.get(name) for name in ("sample_rate", "samples", "gain", "warnings")}
    if not _has_turns(record):
        yield {"id": record["id"]} | listed(record["outputs"]) | shared
        return
    for entry in record["outputs"]:
        turn = Turn(**entry["turn"])
        row = {"id": turn.id, "recording": record["id"], "speaker": turn.speaker, "offset": turn.start}
        row |= {"duration": entry["samples"] / record["sample_rate"]} | (
            {} if turn.text is None else {"text": turn.text}
        )
        yield (
            row | listed([entry]) | shared | {name: entry[name] for name in ("samples", "gain", "ref_mic", "left_out")}
        )


def write_manifest(records: Records, output: Path, scratch: Path, index: RowTable) -> None:
    rows = ({"format": MANIFEST_FORMAT} | row for record in records() for row in _manifest_rows(record))
    write_lines(output / MANIFEST_NAME, map(json.dumps, rows), scratch)


class _File(NamedTuple):
    id: str
    path: str
    sample_rate: int
    samples: int
    said: list[Turn]  # timed from the file's start
    origin: dict[str, Any]

    @property
    def duration(self) -> float:
        return self.samples / self.sample_rate

    @property
    def text(self) -> str | None:
        texts = [turn.text for turn in self.said if turn.text is not None]
        return " ".join(texts) if texts else None

    @property
    def speaker(self) -> str | None:
        speakers = {turn.speaker for turn in self.said}
        return speakers.pop() if len(speakers) == 1 else None


def _files(records: Records, output: Path) -> Iterator[_File]:
    for record in records():
        rate = record["sample_rate"]
        for number, entry in enumerate(record["outputs"]):
            origin, path = {"mixture": record["id"], "doa": entry["doa"]}, str(output / entry["audio"])
            if turn := entry.get("turn"):
                whole = Turn(**(turn | {"start": 0.0, "end": entry["samples"] / rate}))
                yield _File(
                    turn["id"], path, rate, entry["samples"], [whole], origin | {"mixture_start": turn["start"]}
                )
            else:
                own = (dict(turn) for turn in record.get("said", ()))
                said = [Turn(**turn) for turn in own if turn.pop("output") == number]
                yield _File(f"{record['id']}_{number}", path, rate, record["samples"], said, origin)


def _lhotse_recording(file: _File) -> dict[str, Any]:
    return {
        "id": file.id,
        "sources": [{"type": "file", "channels": [0], "source": file.path}],
        "sampling_rate": file.sample_rate,
        "num_samples": file.samples,
        "duration": file.duration,
        "channel_ids": [0],
    }


def _lhotse_supervisions(file: _File) -> list[dict[str, Any]]:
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


def write_lhotse(records: Records, output: Path, scratch: Path, index: RowTable) -> None:
    def cut(file: _File) -> list[dict[str, Any]]:
        span = {"id": file.id, "start": 0.0, "duration": file.duration, "channel": 0}
        parts = {"supervisions": _lhotse_supervisions(file), "recording": _lhotse_recording(file)}
        return [span | parts | {"custom": file.origin, "type": "MonoCut"}]

    kinds = {"recordings": lambda file: [_lhotse_recording(file)], "supervisions": _lhotse_supervisions, "cuts": cut}
    for name, entries in kinds.items():
        lines = (json.dumps(entry) for file in _files(records, output) for entry in entries(file))
        write_lines(output / "lhotse" / f"{name}.jsonl.gz", lines, scratch)


def _word(name: object) -> str:
    """Kaldi's keys and an RTTM's names end at white space."""
    return re.sub(r"[\s%\x00-\x1f]", lambda match: quote(match[0]), str(name))


def write_kaldi(records: Records, output: Path, scratch: Path, index: RowTable) -> None:
    """Paths are absolute and end in .wav, so Kaldi cannot take one for a command."""
    if re.search(r"[\r\n]", str(output)):
        raise InputError("Kaldi's lists cannot hold a path with a line break: rename the output folder")

    def lines(row: Callable[[_File], str]) -> Iterator[str]:
        return index.sorted_lines(row(file) for file in _files(records, output))

    columns: dict[str, Callable[[_File], object]] = {
        "wav.scp": lambda file: file.path,
        "reco2dur": lambda file: file.duration,
        "utt2spk": lambda file: _word(file.speaker or file.id),
        "text": lambda file: " ".join((file.text or "").split()),
    }
    if not any(file.text is not None for file in _files(records, output)):
        del columns["text"]
        (output / "kaldi/text").unlink(missing_ok=True)
    for name, value in columns.items():
        write_lines(output / "kaldi" / name, lines(lambda file: f"{_word(file.id)} {value(file)}"), scratch)  # noqa: B023
    pairs = (line.split() for line in lines(lambda file: f"{_word(file.speaker or file.id)} {_word(file.id)}"))
    by_speaker = (
        " ".join([speaker, *(pair[1] for pair in own)]) for speaker, own in groupby(pairs, lambda pair: pair[0])
    )
    write_lines(output / "kaldi/spk2utt", by_speaker, scratch)


def write_nemo(records: Records, output: Path, scratch: Path, index: RowTable) -> None:
    def row(file: _File) -> str:
        known = {"id": file.id, "audio_filepath": file.path, "duration": file.duration, "text": file.text or ""}
        return json.dumps(known | ({} if file.speaker is None else {"speaker": file.speaker}))

    write_lines(output / "nemo/manifest.json", map(row, _files(records, output)), scratch)


def _rttm_lines(record: Record, output: Path) -> Iterator[str]:
    entries, rate = record["outputs"], record["sample_rate"]
    if _has_turns(record):
        turns = [(entry["turn"]["start"], entry["samples"] / rate, entry["turn"]["speaker"]) for entry in entries]
    else:
        found = speech_times([output / entry["audio"] for entry in entries])
        turns = [(start, end - start, f"{record['id']}_{talker}") for talker, start, end in found]
    for start, duration, speaker in sorted(turns):
        yield f"SPEAKER {_word(record['id'])} 1 {start:.3f} {duration:.3f} <NA> <NA> {_word(speaker)} <NA> <NA>"


def write_rttm(records: Records, output: Path, scratch: Path, index: RowTable) -> None:
    write_lines(
        output / "rttm/separated.rttm", (line for record in records() for line in _rttm_lines(record, output)), scratch
    )


EXPORTS = {"lhotse": write_lhotse, "kaldi": write_kaldi, "nemo": write_nemo, "rttm": write_rttm}
