"""What a run stores so that it can resume: its settings, and a log of finished items for each shard.

Logs are only appended to, and a line is added after its files are in place. A kill or a full disk can therefore
leave only a torn last line, which is ignored. Plain files also work on shared file systems.
"""

import hashlib
import json
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from torchgiva.dataset.results.row_table import Record
from torchgiva.errors import InputError
from torchgiva.io.atomic import atomic_path
from torchgiva.revisions import LATER_SETTINGS
from torchgiva.settings import DECLARED

PROGRESS_FORMAT = 1
_FIRST_RELEASE = {"revision": 1, "postfilter": "auto", "context": 0}  # what a run that names no revision did
_LATER_DEFAULTS = {name: DECLARED[name].default for name in LATER_SETTINGS}


def _set_fields(instance: Any) -> dict[str, Any]:
    """Fields that are None are left out, so that a later release can add one without changing any digest."""
    return {name: value for name, value in vars(instance).items() if value is not None}


def digest(value: Any) -> str:
    """Of dataclasses, and anything that JSON can hold."""
    text = json.dumps(value, sort_keys=True, default=_set_fields)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def begun_revision(output: Path) -> int | None:
    """That of the run in `output`, if there is one. A run has to finish as it began."""
    try:
        return json.loads((output / ".torchgiva/run.json").read_bytes())["settings"].get("revision", 1)
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def is_from_first_release(output: Path) -> bool:
    """Whether `output` holds a run of torchgiva 0.1, which knew no turns and no context."""
    try:
        return "revision" not in json.loads((output / ".torchgiva/run.json").read_bytes())["settings"]
    except (OSError, ValueError, KeyError, TypeError):
        return False


class ResumeLog(ExitStack):
    """Use as a context. It holds the shard's lock, so the same command cannot run twice at once."""

    def __init__(self, output: Path, shard_name: str, settings: dict[str, Any], overwrite: bool) -> None:
        super().__init__()
        self.output, self.folder = output, output / ".torchgiva"
        self.scratch = self.folder / f"partial{shard_name}"
        self.folder.mkdir(parents=True, exist_ok=True)
        self.shared_lock = FileLock(self.folder / "run.lock")
        with ExitStack() as stack:
            try:
                stack.enter_context(FileLock(self.folder / f"shard{shard_name}.lock", timeout=0))
            except Timeout:
                raise InputError(f"another run is writing this shard to {output}: wait for it, or stop it") from None
            with self.shared_lock:
                self.run = self._claim(json.loads(json.dumps(settings)), overwrite)
            shutil.rmtree(self.scratch, ignore_errors=True)
            self.scratch.mkdir(exist_ok=True)
            self._log = stack.enter_context((self.folder / f"done{shard_name}.jsonl").open("ab", buffering=0))
            self.enter_context(stack.pop_all())

    def _claim(self, settings: dict[str, Any], overwrite: bool) -> str:
        """Returns the name of the run that these settings belong to."""
        path = self.folder / "run.json"
        if path.exists():
            try:
                stored = json.loads(path.read_bytes())
                if stored["format"] != PROGRESS_FORMAT:
                    problem = f"progress of format {stored['format']}, and this release reads {PROGRESS_FORMAT}"
                else:
                    before = stored["settings"]
                    if "revision" not in before:  # it wrote a ref_mic of 0 where none was chosen
                        before = (
                            _FIRST_RELEASE
                            | before
                            | ({"ref_mic": settings.get("ref_mic") and 0} if before.get("ref_mic") == 0 else {})
                        )
                    changed = [
                        name for name, value in (_LATER_DEFAULTS | before).items() if settings.get(name) != value
                    ]
                    if not changed:
                        return stored["run"]
                    problem = f"results with other settings ({', '.join(changed)})"
            except (ValueError, KeyError, TypeError, AttributeError):
                problem = "a damaged record of its settings"
            if not overwrite:
                raise InputError(f"{self.output} holds {problem}: use another folder, or --overwrite to start afresh")
        run = digest(settings)
        with atomic_path(path) as partial:
            partial.write_text(json.dumps({"format": PROGRESS_FORMAT, "run": run, "settings": settings}, indent=1))
        return run

    def records(self) -> Iterator[Record]:
        """From the logs of every shard, so that a run can resume with another number of them."""
        for path in sorted(self.folder.glob("done*.jsonl")):
            with path.open("rb") as log:
                for line in log:
                    with suppress(ValueError):
                        record = json.loads(line)
                        if isinstance(record, dict) and record.keys() >= {"id", "run", "key", "time", "outputs"}:
                            yield record

    def is_intact(self, record: Record) -> bool:
        try:
            sizes = all((self.output / entry["audio"]).stat().st_size == entry["bytes"] for entry in record["outputs"])
        except OSError:
            return False
        return sizes and record["run"] == self.run

    def add(self, record: Record) -> None:
        # The newline goes first, so that this line never continues a torn one.
        line = ("\n" + json.dumps(record | {"run": self.run, "time": time.time()})).encode()
        while line:
            line = line[self._log.write(line) :]
