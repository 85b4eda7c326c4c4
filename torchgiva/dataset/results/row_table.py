"""A run's rows and finished items, in a temporary database so that memory does not grow with the manifest."""

import hashlib
import json
import os
import re
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from torchgiva.dataset.reading.item import audio_names, item_id
from torchgiva.dataset.reading.manifest import Row
from torchgiva.dataset.reading.spans import SPAN_FIELDS
from torchgiva.dataset.reading.turn_table import as_key
from torchgiva.dataset.running.disk_to_disk import Record
from torchgiva.errors import InputError
from torchgiva.io.values import shown


def _is_same_meeting(one: Row, other: Row) -> bool:
    return one.recording == other.recording and one.fields.get("mics") == other.fields.get("mics")


class RowTable:
    def __init__(self) -> None:
        self._db = sqlite3.connect("")  # an empty name gives a file that is deleted on closing
        self._db.executescript("""
            CREATE TABLE rows (number INTEGER PRIMARY KEY, id BLOB UNIQUE, stem BLOB, row TEXT, failed INTEGER);
            CREATE TABLE inputs (path BLOB PRIMARY KEY);
            CREATE TABLE records (id BLOB PRIMARY KEY, time REAL, record TEXT);
        """)

    def close(self) -> None:
        self._db.close()

    def _insert(self, number: int, name: str | None, stem: str | None, row: Row) -> Row | None:
        """Returns the earlier row if the name is taken."""
        keys = [None if text is None else as_key(text) for text in (name, stem)]
        try:
            self._db.execute("INSERT INTO rows VALUES (?, ?, ?, ?, 0)", (number, *keys, json.dumps(vars(row))))
        except sqlite3.IntegrityError:
            return Row(**json.loads(self._db.execute("SELECT row FROM rows WHERE id = ?", keys[:1]).fetchone()[0]))
        return None

    def add_rows(self, rows: Iterable[Row], folder: Path) -> int:
        """Store every row, refusing duplicate ids. Returns their number.

        Rows without an id that share a file, as NeMo's do, are named after their spans.
        """
        count = 0
        for row in rows:
            name = stem = None
            with suppress(InputError):  # reported as that row's failure when its turn comes
                name = item_id(row.fields)
                paths = {
                    os.path.realpath(start / path)
                    for path in audio_names(row.fields)
                    for start in (folder, Path())
                    if "\0" not in path
                }
                self._db.executemany("INSERT OR IGNORE INTO inputs VALUES (?)", [(as_key(path),) for path in paths])
            if (
                name
                and "id" not in row.fields
                and (span := [str(row.fields[f]) for f in SPAN_FIELDS if f in row.fields])
            ):
                name, stem = "-".join([name, *(re.sub(r"[^\w.]", "_", part) for part in span)]), name
            earlier = self._insert(count, name, stem, row)
            if earlier and row.is_meeting and row.recording and earlier.recording not in (None, row.recording):
                # Cuts of one recording on other channels, or files of one name in other folders.
                earlier = self._insert(
                    count, f"{name}-{hashlib.sha256(as_key(row.recording)).hexdigest()[:6]}", None, row
                )
            if earlier and not (row.is_meeting and row.recording and _is_same_meeting(earlier, row)):
                raise InputError(
                    f"duplicate id {shown(name)} ({earlier.place} and {row.place}): give each item its own"
                )
            count += earlier is None
        self._db.execute(
            "UPDATE OR IGNORE rows SET id = stem "
            "WHERE stem IN (SELECT stem FROM rows GROUP BY stem HAVING count(*) = 1)"
        )
        return count

    def rows(self, shard: int, n_shards: int) -> Iterator[tuple[int, Row]]:
        query = "SELECT number, id, row FROM rows WHERE number % ? = ? ORDER BY number"
        for number, name, stored in self._db.execute(query, (n_shards, shard)):
            row = Row(**json.loads(stored))
            yield number, replace(row, fields=row.fields | {"id": name.decode(errors="surrogatepass")}) if name else row

    def is_input(self, path: Path) -> bool:
        return self._db.execute("SELECT 1 FROM inputs WHERE path = ?", (as_key(path),)).fetchone() is not None

    def mark_failed(self, number: int) -> None:
        self._db.execute("UPDATE rows SET failed = 1 WHERE number = ?", (number,))

    def add_records(self, records: Iterable[Record]) -> None:
        """Keep each id's latest record, which is the one that describes the files on disk."""
        self._db.executemany(
            "INSERT INTO records VALUES (?, ?, ?) ON CONFLICT (id) "
            "DO UPDATE SET time = excluded.time, record = excluded.record WHERE excluded.time >= time",
            ((as_key(record["id"]), record["time"], json.dumps(record)) for record in records),
        )

    def record(self, name: str) -> Record | None:
        found = self._db.execute("SELECT record FROM records WHERE id = ?", (as_key(name),)).fetchone()
        return None if found is None else json.loads(found[0])

    def finished(self) -> Iterator[Record]:
        """The records of the manifest's items, in its order."""
        query = "SELECT record FROM rows JOIN records USING (id) WHERE NOT failed ORDER BY number"
        return (json.loads(record) for (record,) in self._db.execute(query))
