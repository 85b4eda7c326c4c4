"""What the page shows of a recording and of a dataset, as plain values."""

import json
import os
from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any
from urllib.parse import quote

import soundfile

from torchgiva.dataset.results.exports import MANIFEST_NAME
from torchgiva.errors import InputError, warn
from torchgiva.io.atomic import atomic_path
from torchgiva.io.audio import native_path
from torchgiva.io.output import as_file_name
from torchgiva.io.recording import Recording
from torchgiva.io.turns import as_word
from torchgiva.meeting.files import SPAN_COMMENT
from torchgiva.meeting.summary import SUMMARY_SUFFIX, Summary

FILES = "report-files"  # the folder beside the page
_MOST_FAILURES = 1000


def _address(path: str | Path) -> str:
    """Relative to the page, so that the folder can be moved."""
    return Path(path).as_uri() if Path(path).is_absolute() else "./" + quote(os.fsencode(Path(path).as_posix()))


def _original(summary: Summary, channel: int, folder: Path, name: str) -> str:
    """One channel of the recording, in a file that any browser plays."""
    source = Recording(list(map(Path, summary.inputs)), [channel], is_ragged=True, is_joined=summary.is_joined)
    path = Path(FILES, f"{as_file_name(name, 200)}-channel{channel}.flac")
    with atomic_path(folder / path) as partial:
        how = source.sample_rate, 1, "PCM_24"
        with soundfile.SoundFile(native_path(partial), "w", *how, format="FLAC") as file:
            for block in source.blocks():
                file.write(block[0].clamp(-1, 1).numpy())
    return _address(path)


def recording_of(path: Path) -> dict[str, Any]:
    summary, folder, name = Summary.read(path), path.parent, path.name.removesuffix(SUMMARY_SUFFIX)
    originals: dict[int, str] = {}
    try:
        originals = {mic: _original(summary, mic, folder, name) for mic in set(summary.ref_mic) if summary.inputs}
    except InputError as error:
        warn("report", f"the page cannot play the original of {name}, since {error}")
    transcript = folder / f"{name}.seglst.json"
    try:
        rows = json.loads(transcript.read_bytes()) if transcript.exists() else []
        words = [[row["speaker"], float(row["start_time"]), float(row["end_time"]), row["words"]] for row in rows]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{transcript} is damaged: transcribe the recording again, or delete that file") from error
    columns = summary.speakers, summary.tracks, summary.ref_mic, summary.offsets
    return {
        "name": name,
        "id": as_word(name),
        "seconds": summary.seconds,
        "speakers": [
            {"name": speaker, "track": _address(track), "original": originals.get(mic), "offset": offset}
            for speaker, track, mic, offset in zip(*columns, strict=True)
        ],
        "turns": summary.turns,
        "words": words,
        "warnings": summary.warnings,
        "rest": summary.rest and {"track": _address(summary.rest), "speech": summary.rest_speech},
        "comment": summary.span and SPAN_COMMENT.format(*summary.span),
    }


def _rows(path: Path) -> Iterator[dict[str, Any]]:
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            try:
                yield from [dict(json.loads(line))] if line.strip() else []
            except (ValueError, TypeError) as error:
                raise InputError(f"{path}, line {number} is damaged: run the same batch again") from error


def _item(name: str, rows: list[dict[str, Any]]) -> dict[str, Any]:
    """A recording, with a player for each of its outputs or turns."""
    first, players = rows[0], []
    if source := first.get("source"):
        players.append(["original", f"{_address(source['audio'][0])}#t={source['offset']:g}"])
    for row in rows:
        for number, output in enumerate(row["outputs"]):
            where = f"{output['doa']}°" if isinstance(output.get("doa"), int | float) else "no direction"
            label = f"{row['speaker']} at {row['offset']:.1f} s" if "speaker" in row else f"output {number}, {where}"
            players.append([label, _address(output["audio"])])
    left = sum(end - start for start, end in first["rest"]["speech"]) if "rest" in first else 0
    players += [["left over", _address(first["rest"]["audio"])]] if "rest" in first else []
    warnings = first.get("warnings") or []
    doubt = 3 * (not first["outputs"]) + 2 * (left > 0) + min(1, left / 60) + len(warnings)
    return {"id": name, "warnings": warnings, "players": players, "doubt": round(doubt, 3)}


def dataset_of(folder: Path) -> dict[str, Any] | None:
    """None if the folder holds no run of `batch`. The most doubtful items come first."""
    failures = [row for path in sorted(folder.glob("failures*.jsonl")) for row in _rows(path)]
    if not ((folder / MANIFEST_NAME).is_file() or failures):
        return None
    items, totals = [], Counter[str]()
    rows = _rows(folder / MANIFEST_NAME) if (folder / MANIFEST_NAME).is_file() else ()
    try:
        for name, group in groupby(rows, lambda row: row.get("recording", row["id"])):
            items.append(item := _item(name, own := list(group)))
            totals["files"] += sum(len(row["outputs"]) for row in own)
            totals["samples"] += sum(len(row["outputs"]) * row["samples"] * 16_000 // row["sample_rate"] for row in own)
            totals["doubtful"] += item["doubt"] > 0
    except (KeyError, TypeError) as error:
        raise InputError(f"{folder / MANIFEST_NAME} lacks {error}: run the same batch again") from error
    return {
        "totals": [
            ["items separated", f"{len(items):,}"],
            ["with warnings", f"{totals['doubtful']:,}"],
            ["failed", f"{len(failures):,}"],
            ["files written", f"{totals['files']:,}"],
            ["hours in those files", f"{totals['samples'] / 16_000 / 3600:,.2f}"],
        ],
        "failures": [[row.get("id"), row.get("error")] for row in failures[:_MOST_FAILURES]],
        "moreFailures": max(0, len(failures) - _MOST_FAILURES),
        "items": sorted(items, key=lambda item: -item["doubt"]),
    }
