"""A finished run's files, under names that are unique across the run. They wait in a temporary database."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torchgiva.dataset.reading.turn_table import as_key
from torchgiva.dataset.results.row_table import Record
from torchgiva.io.turns import NUMBERED, Turn
from torchgiva.io.values import shown

Records = Callable[[], Iterator[Record]]

SPEAKER_SCOPES = ("auto", "corpus", "recording", "voice")


class File(NamedTuple):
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


def _own_files(record: Record, output: Path) -> Iterator[File]:
    rate = record["sample_rate"]
    for number, entry in enumerate(record["outputs"]):
        origin, path = {"mixture": record["id"], "doa": entry["doa"]}, str(output / entry["audio"])
        if turn := entry.get("turn"):
            whole = Turn(**(turn | {"start": 0.0, "end": entry["samples"] / rate}))
            yield File(turn["id"], path, rate, entry["samples"], [whole], origin | {"mixture_start": turn["start"]})
        else:
            # An earlier release gave every text to an output, certain or not.
            own = (dict(turn) for turn in record.get("said", ()))
            said = [Turn(**turn) for turn in own if (turn.pop("output"), turn.pop("is_sure", False)) == (number, True)]
            yield File(f"{record['id']}_{number}", path, rate, record["samples"], said, origin)


class Catalogue:
    """An id that several recordings use gets the recording's name, and so does a speaker who is local to each.

    `scope` says whether a speaker's name holds across the corpus or within a recording. With auto, numbered names from
    an RTTM hold within theirs.
    """

    def __init__(self, records: Records, output: Path, scratch: Path, scope: str) -> None:
        self.records, self.output, self.scratch, self.scope = records, output, scratch, scope
        self._db = sqlite3.connect("")
        self._db.executescript("""
            CREATE TABLE names (kind TEXT, name BLOB, owner BLOB, recording BLOB, new BLOB,
                                PRIMARY KEY (kind, name, owner));
            CREATE TABLE lines (line TEXT);
        """)
        for record in records():
            for file in _own_files(record, output):
                wanted = [("file", file.id, file.path), *(("turn", turn.id, file.path) for turn in file.said)]
                speakers = (turn.speaker for turn in file.said if turn.speaker is not None)
                wanted += [("speaker", speaker, self._owner(record, speaker)) for speaker in speakers]
                rows = ((kind, *map(as_key, (name, owner, record["id"]))) for kind, name, owner in wanted)
                self._db.executemany("INSERT OR IGNORE INTO names VALUES (?, ?, ?, ?, NULL)", rows)
        self._rename_the_shared()

    def close(self) -> None:
        self._db.close()

    def _owner(self, record: Record, speaker: str) -> str:
        """Within which the name means one person."""
        is_numbered = record.get("labels") is not None and NUMBERED.fullmatch(speaker)
        is_local = self.scope == "recording" or (self.scope != "corpus" and is_numbered)
        return (record.get("labels") or record["id"]) if is_local else ""

    def _rename_the_shared(self) -> None:
        self._db.executescript("""
            UPDATE names SET new = name
                WHERE (kind, name) IN (SELECT kind, name FROM names GROUP BY 1, 2 HAVING count(*) = 1);
            CREATE UNIQUE INDEX by_new ON names (kind, new);
        """)
        for key, kind, name, recording in self._db.execute(
            "SELECT rowid, kind, name, recording FROM names WHERE new IS NULL"
        ).fetchall():
            new = recording + b"-" + name if kind == "speaker" else name + b"-" + recording
            while not self._db.execute("UPDATE OR IGNORE names SET new = ? WHERE rowid = ?", (new, key)).rowcount:
                new += b"+"

    def _new(self, kind: str, name: object, owner: str) -> str:
        query = "SELECT new FROM names WHERE kind = ? AND name = ? AND owner = ?"
        return self._db.execute(query, (kind, as_key(name), as_key(owner))).fetchone()[0].decode(errors="surrogatepass")

    def files_of(self, record: Record) -> Iterator[File]:
        for file in _own_files(record, self.output):
            said = [
                replace(
                    turn,
                    id=self._new("turn", turn.id, file.path),
                    speaker=turn.speaker and self._new("speaker", turn.speaker, self._owner(record, turn.speaker)),
                )
                for turn in file.said
            ]
            yield file._replace(id=self._new("file", file.id, file.path), said=said)

    def files(self) -> Iterator[File]:
        return (file for record in self.records() for file in self.files_of(record))

    def notes(self) -> Iterator[str]:
        """On the names that were changed."""
        query = "SELECT name, new, count(DISTINCT name) FROM names WHERE kind = ? AND new != name"
        for kind, what, remedy in (
            ("file", "ids come in several rows", ""),
            (
                "speaker",
                "speakers' names come in several recordings",
                ". If they are the same people, pass --speakers corpus",
            ),
        ):
            name, new, count = self._db.execute(query, (kind,)).fetchone()
            if count:
                name, new = (shown(key.decode(errors="replace")) for key in (name, new))
                yield f"{count} {what}, and are kept apart in the exports, such as {name} as {new}{remedy}"

    def sorted_lines(self, lines: Iterable[str]) -> Iterator[str]:
        """In byte order, as Kaldi requires."""
        self._db.execute("DELETE FROM lines")
        self._db.executemany("INSERT INTO lines VALUES (?)", ((line,) for line in lines))
        yield from (line for (line,) in self._db.execute("SELECT line FROM lines ORDER BY line"))
