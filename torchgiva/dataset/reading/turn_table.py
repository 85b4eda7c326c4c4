"""A corpus's turns by recording, in a temporary database so that memory does not grow with them."""

import json
import sqlite3
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from torchgiva.errors import InputError
from torchgiva.io.turns import Turn, read_kaldi_table, read_segments
from torchgiva.io.values import shown

_SAME_TIME = 0.002  # seconds


def as_key(text: object) -> bytes:
    return str(text).encode(errors="surrogatepass")


def with_id(turn: Turn, recording: str) -> Turn:
    """Kaldi wants an id to start with its speaker."""
    times = "-".join(f"{round(1000 * (seconds or 0)):08d}" for seconds in (turn.start, turn.end))
    return turn if turn.id else replace(turn, id=f"{turn.speaker}-{recording}-{times}")


class TurnTable:
    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._db.executescript("""
            CREATE TABLE turns (recording BLOB, id BLOB, start REAL, turn TEXT, used, PRIMARY KEY (recording, id));
            CREATE TABLE labels (id BLOB, name TEXT, value BLOB, PRIMARY KEY (id, name));
        """)

    def close(self) -> None:
        self._db.close()

    def add(self, turns: Iterable[tuple[str, Turn]]) -> None:
        """The same turn may come again, as in overlapping cuts."""
        for recording, given in turns:
            turn = with_id(given, recording)
            keys = as_key(recording), as_key(turn.id)
            if known := self._db.execute("SELECT turn FROM turns WHERE recording = ? AND id = ?", keys).fetchone():
                earlier = Turn(**json.loads(known[0]))
                if (
                    max(abs(earlier.start - turn.start), abs((earlier.end or 0) - (turn.end or 0))) > _SAME_TIME
                    or earlier.speaker != turn.speaker
                ):
                    raise InputError(
                        f"two different turns of {shown(recording)} have the id {shown(turn.id)}: give each its own"
                    )
            else:
                self._db.execute(
                    "INSERT INTO turns VALUES (?, ?, ?, ?, 0)", (*keys, turn.start, json.dumps(vars(turn)))
                )

    def add_kaldi(self, folder: Path, encoding: str | None, with_segments: bool) -> None:
        if with_segments:
            self.add(read_segments(folder / "segments", encoding))
        for name, field in (("utt2spk", "speaker"), ("text", "text")):
            for place, key, value in read_kaldi_table(folder / name, encoding) if (folder / name).is_file() else ():
                if field == "speaker" and len(value.split()) != 1:
                    raise InputError(f"{place}: not an utterance and its speaker: write those two words")
                self._db.execute("INSERT OR REPLACE INTO labels VALUES (?, ?, ?)", (as_key(key), field, as_key(value)))

    def labels(self, name: object) -> dict[str, str]:
        found = self._db.execute("SELECT name, value FROM labels WHERE id = ?", (as_key(name),))
        return {field: value.decode(errors="surrogatepass") for field, value in found}

    def of(self, recording: str) -> list[Turn]:
        key = (as_key(recording),)
        self._db.execute("UPDATE turns SET used = 1 WHERE recording = ?", key)
        rows = self._db.execute("SELECT turn FROM turns WHERE recording = ? ORDER BY start, id", key).fetchall()
        return [Turn(**(fields | self.labels(fields["id"]))) for fields in (json.loads(turn) for (turn,) in rows)]

    def unused(self) -> list[str]:
        """The recordings whose turns nobody has asked for."""
        found = self._db.execute("SELECT DISTINCT recording FROM turns WHERE NOT used")
        return [name.decode(errors="surrogatepass") for (name,) in found]
