"""A corpus's turns by recording, in a temporary database so that memory does not grow with them."""

import json
import sqlite3
import unicodedata
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from torchgiva.errors import InputError, warn
from torchgiva.io.turns import Line, NumberedSpeakers, Turn, from_word, read_kaldi_table, speaker_name
from torchgiva.io.values import shown
from torchgiva.settings import MOST_TURNS

_SAME_TIME = 0.002  # seconds
_MOST_STRAY_LINES = 1000  # in a row: then the file is something else

Reader = Callable[[Path, str | None, Container[str]], Iterator[Line]]


def as_key(text: object) -> bytes:
    return str(text).encode(errors="surrogatepass")


def _text(key: bytes) -> str:
    return key.decode(errors="surrogatepass")


def _name_key(recording: str) -> bytes:
    return as_key(unicodedata.normalize("NFC", recording))


def _times(turn: Turn) -> str:
    return "-".join(f"{round(1000 * (seconds or 0)):08d}" for seconds in (turn.start, turn.end))


def default_id(turn: Turn, recording: str) -> str:
    """Kaldi wants an id to start with its speaker."""
    return f"{turn.speaker}-{recording}-{_times(turn)}"


def _is_same(one: Turn, other: Turn) -> bool:
    gap = max(abs(one.start - other.start), abs((one.end or 0) - (other.end or 0)))
    return gap <= _SAME_TIME and one.speaker == other.speaker


class Listed(NamedTuple):
    """What a list says of one recording."""

    turns: list[Turn]
    problems: list[str]  # one for each line that was skipped


class TurnTable:
    """Turns are kept by the file that they came from, since two files may use one name for different recordings."""

    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._db.executescript("""
            CREATE TABLE turns (
                recording BLOB, file BLOB, id BLOB, start REAL, turn TEXT, used, PRIMARY KEY (recording, file, id)
            );
            CREATE TABLE problems (recording BLOB, file BLOB, message BLOB, is_fatal);
            CREATE INDEX by_recording ON problems (recording);
            CREATE TABLE labels (id BLOB, name TEXT, value BLOB, PRIMARY KEY (id, name));
        """)

    def close(self) -> None:
        self._db.close()

    def add_problem(self, recording: str, problem: object, file: Path | str = "", is_fatal: bool = False) -> None:
        row = _name_key(recording), as_key(file), as_key(problem), is_fatal
        self._db.execute("INSERT INTO problems VALUES (?, ?, ?, ?)", row)

    def add_turn(self, recording: str, turn: Turn, file: Path | str = "") -> None:
        """The same turn may come again, as in overlapping cuts. Another one under the same id gets an id of its own."""
        turn = turn if turn.id else replace(turn, id=default_id(turn, recording))
        keys = _name_key(recording), as_key(file), as_key(turn.id)
        known = self._db.execute("SELECT turn FROM turns WHERE recording = ? AND file = ? AND id = ?", keys).fetchone()
        if known is None:
            self._db.execute("INSERT INTO turns VALUES (?, ?, ?, ?, ?, 0)", (*keys, turn.start, json.dumps(vars(turn))))
        elif not _is_same(Turn(**json.loads(known[0])), turn):
            if turn.speaker is not None:
                self.add_turn(recording, replace(turn, id=f"{turn.id}-{_times(turn)}"), file)
            else:  # its speaker and its text are looked up by that id, and so are those of the other
                self._db.execute("INSERT OR REPLACE INTO labels VALUES (?, 'speaker', NULL)", keys[2:])
                self._db.execute("INSERT OR REPLACE INTO labels VALUES (?, 'text', NULL)", keys[2:])
                self.add_problem(recording, f"two turns have the id {shown(turn.id)}: give each its own", file)

    def add_files(self, reader: Reader, files: Iterable[Path], encoding: str | None) -> None:
        """A bad line costs itself, and too many turns their recording. Only lists without any turn are refused."""
        strays: list[object] = []
        n_strays = n_named = 0
        for file in files:
            counts, refused, in_a_row = Counter[str](), set[str](), 0
            try:
                for recording, turn in reader(file, encoding, refused):
                    in_a_row = in_a_row + 1 if recording is None else 0
                    if recording is None:
                        strays, n_strays = strays or [turn], n_strays + 1
                        if in_a_row > _MOST_STRAY_LINES:
                            break
                        continue
                    counts[recording], n_named = counts[recording] + 1, n_named + 1
                    if counts[recording] > MOST_TURNS:
                        turn = InputError(f"{file} has more turns for it than the limit of {MOST_TURNS}: split it")
                    if counts[recording] > MOST_TURNS or isinstance(turn, NumberedSpeakers):
                        refused.add(recording)
                    if isinstance(turn, Turn):
                        self.add_turn(recording, turn, file)
                    else:
                        self.add_problem(recording, turn, file, recording in refused)
            except InputError as error:  # the rest of the file is lost, so its recordings may lack turns
                strays, n_strays = strays or [error], n_strays + 1
                for recording in counts:
                    self.add_problem(recording, error, file, is_fatal=True)
        if strays and not n_named:
            raise InputError(str(strays[0]))
        if strays:
            warn(
                "skipped turns",
                f"skipped {n_strays} line{'s' * (n_strays > 1)} that name no recording, such as {strays[0]}",
            )

    def add_kaldi_labels(self, folder: Path, encoding: str | None) -> None:
        """An utterance that is listed twice with different values gets neither."""
        for name, field in (("utt2spk", "speaker"), ("text", "text")):
            for key, given in read_kaldi_table(folder / name, encoding) if (folder / name).is_file() else ():
                value = given if field == "text" else speaker_name(from_word(given))
                self._db.execute(
                    "INSERT INTO labels VALUES (?, ?, ?) "
                    "ON CONFLICT DO UPDATE SET value = NULL WHERE value != excluded.value",
                    (as_key(key), field, None if value is None else as_key(value)),
                )

    def distrust_shared_ids(self) -> None:
        """Kaldi's labels are found by id alone, so an id that two recordings use gets none."""
        self._db.execute(
            "UPDATE labels SET value = NULL WHERE id IN (SELECT id FROM turns GROUP BY id HAVING count(*) > 1)"
        )

    def labels(self, name: object) -> dict[str, str]:
        found = self._db.execute("SELECT name, value FROM labels WHERE id = ? AND value NOT NULL", (as_key(name),))
        return {field: _text(value) for field, value in found}

    def files_of(self, recording: str) -> list[str]:
        """Those that name it. Asking counts as using its turns."""
        key = (_name_key(recording),)
        self._db.execute("UPDATE turns SET used = 1 WHERE recording = ? AND NOT used", key)
        query = "SELECT file FROM turns WHERE recording = ?1 UNION SELECT file FROM problems WHERE recording = ?1"
        return [_text(file) for (file,) in self._db.execute(query, key)]

    def of(self, recording: str, files: Container[str]) -> Listed:
        key = (_name_key(recording),)
        problems = self._db.execute("SELECT file, message, is_fatal FROM problems WHERE recording = ?", key).fetchall()
        if fatal := [message for file, message, is_fatal in problems if is_fatal and _text(file) in files]:
            raise InputError(_text(fatal[0]))
        rows = self._db.execute("SELECT file, id, turn FROM turns WHERE recording = ? ORDER BY start, id", key)
        turns = {name: json.loads(turn) for file, name, turn in rows.fetchall() if _text(file) in files}
        return Listed(
            [Turn(**(fields | self.labels(fields["id"]))) for fields in turns.values()],
            [_text(message) for file, message, _ in problems if _text(file) in files],
        )

    def recordings(self, unused_only: bool = False) -> list[str]:
        """With `unused_only`, those whose turns nobody has asked for."""
        query = (
            "SELECT DISTINCT recording FROM turns WHERE NOT used"
            if unused_only
            else ("SELECT recording FROM turns UNION SELECT recording FROM problems")
        )
        return [_text(name) for (name,) in self._db.execute(query)]
