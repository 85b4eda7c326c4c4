"""Putting the page together. Whatever the user wrote reaches it as JSON, and the script shows that only as text."""

import json
from pathlib import Path
from typing import Any

from torchgiva.errors import InputError, warn
from torchgiva.io.atomic import write_lines
from torchgiva.io.output import require_writable
from torchgiva.meeting.summary import SUMMARY_SUFFIX
from torchgiva.report.contents import FILES, dataset_of, recording_of

_HERE = Path(__file__).parent
_ITEMS_PER_FILE = 500  # only the first are in the page itself, so that it opens at once


def _as_script(value: Any) -> str:
    return json.dumps(value, separators=(",", ":")).replace("<", "\\u003c")


def write_report(folder: Path) -> Path:
    if not folder.is_dir():
        raise InputError(f"{folder} is no folder: give the one that separate, transcribe or batch wrote to")
    require_writable(folder)
    recordings, dataset = [], dataset_of(folder)
    for path in sorted(folder.glob(f"*{SUMMARY_SUFFIX}")):
        try:
            recordings.append(recording_of(path))
        except InputError as error:
            warn("report", str(error))
    if not (recordings or dataset):
        raise InputError(
            f"{folder} holds nothing to report: give a folder of batch, transcribe, or separate without directions"
        )
    if dataset:
        items = dataset.pop("items")
        parts = [items[first : first + _ITEMS_PER_FILE] for first in range(0, len(items), _ITEMS_PER_FILE)]
        for number, part in enumerate(parts[1:], 1):
            write_lines(folder / FILES / f"items-{number}.js", [f"addItems({number},{_as_script(part)})"])
        dataset |= {"first": items[:_ITEMS_PER_FILE], "count": len(items), "perFile": _ITEMS_PER_FILE, "files": FILES}
    style, script, frame = ((_HERE / f"page.{kind}").read_text(encoding="utf-8") for kind in ("css", "js", "html"))
    data = _as_script({"recordings": recordings, "dataset": dataset})
    write_lines(page := folder / "report.html", [frame.format(style=style, script=script, data=data)])
    return page
