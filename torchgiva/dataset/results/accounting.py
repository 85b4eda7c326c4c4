"""The bookkeeping of a run: what is skipped, done and failed."""

import json
from collections.abc import Callable
from pathlib import Path

from torchgiva.dataset.planning import Job
from torchgiva.dataset.reading.item import Item, item_id
from torchgiva.dataset.reading.manifest import Row
from torchgiva.dataset.results.console import Console
from torchgiva.dataset.results.resume_log import ResumeLog, digest
from torchgiva.dataset.results.row_table import RowTable
from torchgiva.dataset.running.disk_to_disk import Outcome, Record
from torchgiva.errors import InputError, describe_error
from torchgiva.io.output import require_no_input


def _files_of(record: Record) -> set[str]:
    return {entry["audio"] for entry in (*record["outputs"], record.get("rest")) if entry}


class Accounts:
    """Decides which rows need work, and accounts for each one's outcome."""

    def __init__(self, index: RowTable, progress: ResumeLog, report: Console, failures: Path, needs: set[str]) -> None:
        self.needs = needs  # of "heard", "rest" and "voices": what a finished item's record has to have
        self.index, self.progress, self.report, self.failures = index, progress, report, failures
        failures.unlink(missing_ok=True)

    def job_for(self, number: int, item: Item, overwrite: bool, plan: Callable[..., Job]) -> Job | None:
        """None if an earlier run has finished this item, from the same row and the same files."""
        stamps = [(stat.st_size, stat.st_mtime_ns) for stat in (path.stat() for path in item.audio if path.exists())]
        key, record = digest([item.essentials(), stamps]), self.index.record(item.id)
        is_done = not overwrite and record is not None and record["key"] == key and self.progress.is_intact(record)
        if is_done and self.needs & ({"rest", "voices"} if item.is_meeting else {"heard"}) <= set(record or ()):
            self.report.skipped += 1
            self.report.blind += item.doa is None and not item.is_meeting
            self.report.advance()
            return None
        job = plan(item, number=number, key=key)
        require_no_input(job.possible_outputs(self.progress.output), self.index.is_input)
        return job

    def account(self, outcome: Outcome) -> None:
        report, record = self.report, outcome.record
        if record is None:
            report.failed += 1
            self.index.mark_failed(outcome.number)
            with self.failures.open("a") as file:
                file.write(json.dumps({"id": outcome.id, "error": outcome.error}) + "\n")
            report.say(f"failed: {outcome.id}: {outcome.error}")
        else:
            self.progress.add(record)
            earlier = self.index.record(outcome.id)
            for name in _files_of(earlier) - _files_of(record) if earlier else ():
                path = (self.progress.output / name).resolve()
                if path.is_relative_to(self.progress.output.resolve()) and not self.index.is_input(path):
                    path.unlink(missing_ok=True)
            report.done += 1
            report.blind += record.get("is_blind", False)
            report.audio_seconds += record["samples"] / record["sample_rate"]
            for note in record["warnings"]:
                report.say(f"warning: {outcome.id}: {note}")
        report.advance()

    def reject(self, number: int, row: Row, error: Exception) -> None:
        try:
            name = item_id(row.fields)
        except InputError:
            name = row.place
        cause = describe_error(error)
        self.account(Outcome(number, name, error=cause if row.place in cause else f"{row.place}: {cause}"))
