"""A run's rows and finished items, in a temporary database so that memory does not grow with the manifest."""

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path

from torchgiva.dataset.reading.item import audio_names, item_id
from torchgiva.dataset.reading.manifest import Row
from torchgiva.dataset.running.disk_to_disk import Record
from torchgiva.errors import InputError
from torchgiva.io.values import shown


def _key(text: str | Path) -> bytes:
    return str(text).encode(errors="surrogatepass")


class RowTable:
    def __init__(self) -> None:
        self._db = sqlite3.connect("")  # an empty name gives a file that is deleted on closing
        self._db.executescript("""
            CREATE TABLE rows (number INTEGER PRIMARY KEY, id BLOB UNIQUE, row TEXT, failed INTEGER DEFAULT 0);
            CREATE TABLE inputs (path BLOB PRIMARY KEY);
            CREATE TABLE records (id BLOB PRIMARY KEY, time REAL, record TEXT);
        """)

    def close(self) -> None:
        self._db.close()

    def add_rows(self, rows: Iterable[Row], folder: Path) -> int:
        """Store every row, refusing duplicate ids. Returns their number."""
        count = 0
        for count, row in enumerate(rows, 1):
            name = None
            try:
                name = _key(item_id(row.fields))
                paths = [
                    os.path.abspath(start / path) for path in audio_names(row.fields) for start in (folder, Path())
                ]
                self._db.executemany("INSERT OR IGNORE INTO inputs VALUES (?)", [(_key(path),) for path in paths])
            except InputError:
                pass  # reported as that row's failure when its turn comes
            try:
                values = (count - 1, name, json.dumps(vars(row)))
                self._db.execute("INSERT INTO rows (number, id, row) VALUES (?, ?, ?)", values)
            except sqlite3.IntegrityError:
                (earlier,) = self._db.execute("SELECT row FROM rows WHERE id = ?", (name,)).fetchone()
                places = f"{json.loads(earlier)['place']} and {row.place}"
                raise InputError(
                    f"duplicate id {shown(item_id(row.fields))} ({places}): give each item its own"
                ) from None
        return count

    def rows(self, shard: int, n_shards: int) -> Iterator[tuple[int, Row]]:
        query = "SELECT number, row FROM rows WHERE number % ? = ? ORDER BY number"
        return ((number, Row(**json.loads(row))) for number, row in self._db.execute(query, (n_shards, shard)))

    def is_input(self, path: Path) -> bool:
        return self._db.execute("SELECT 1 FROM inputs WHERE path = ?", (_key(path),)).fetchone() is not None

    def mark_failed(self, number: int) -> None:
        self._db.execute("UPDATE rows SET failed = 1 WHERE number = ?", (number,))

    def add_records(self, records: Iterable[Record]) -> None:
        """Keep each id's latest record, which is the one that describes the files on disk."""
        self._db.executemany(
            "INSERT INTO records VALUES (?, ?, ?) ON CONFLICT (id) "
            "DO UPDATE SET time = excluded.time, record = excluded.record WHERE excluded.time >= time",
            ((_key(record["id"]), record["time"], json.dumps(record)) for record in records),
        )

    def record(self, name: str) -> Record | None:
        found = self._db.execute("SELECT record FROM records WHERE id = ?", (_key(name),)).fetchone()
        return None if found is None else json.loads(found[0])

    def finished(self) -> Iterator[Record]:
        """The records of the manifest's items, in its order."""
        query = "SELECT record FROM rows JOIN records USING (id) WHERE NOT failed ORDER BY number"
        return (json.loads(record) for (record,) in self._db.execute(query))

    def sorted_lines(self, lines: Iterable[str]) -> Iterator[str]:
        """In byte order, as Kaldi requires."""
        self._db.executescript("CREATE TABLE IF NOT EXISTS lines (line TEXT); DELETE FROM lines;")
        self._db.executemany("INSERT INTO lines VALUES (?)", ((line,) for line in lines))
        return (line for (line,) in self._db.execute("SELECT line FROM lines ORDER BY line"))
