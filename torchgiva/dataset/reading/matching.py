"""Which turns belong to which row, where names or spans alone would give them to several."""

import sqlite3
from contextlib import closing
from pathlib import Path

from torchgiva.dataset.reading.item import Item
from torchgiva.dataset.reading.turn_table import Listed, TurnTable, as_key
from torchgiva.errors import InputError
from torchgiva.io.labels import read_turns
from torchgiva.io.turns import Turn, rttm_files
from torchgiva.io.values import shown


def _is_its_own(file: Path, item: Item) -> bool:
    """Whether the list lies beside the recording, or its path repeats the recording's folder."""
    folders = tuple(item.id.split("/")[:-1])
    places = file.parent.parts, (*file.parent.parts, file.name.partition(".")[0])
    return file.parent == item.audio[0].parent or any(
        folders and candidate[-len(folders) :] == folders for candidate in places
    )


def own_files(files: list[str], item: Item, name: str, has_namesake: bool) -> list[str]:
    """Of the `files` that list turns under `name`, those that mean this recording. Another may have the same name."""
    if not has_namesake and len({Path(file).parent for file in files}) < 2:
        return files
    if own := [file for file in files if _is_its_own(Path(file), item)]:
        return own
    raise InputError(
        f"the turns of {shown(name)} in {files[0]} could be another recording's: put each recording's RTTM beside it, "
        f"name it {shown(item.id)} in the second column, or give its row an 'rttm' column"
    )


def turns_of_one(path: Path, item: Item, encoding: str | None = None) -> tuple[str, Listed]:
    """From an RTTM or a folder of them, the item's turns or those of the only recording, and that one's name."""
    with closing(TurnTable()) as table:
        table.add_files(read_turns, rttm_files(path), encoding)
        every = table.recordings()
        names = [item.id, item.id.rpartition("/")[2], item.audio[0].stem, *(every if len(every) == 1 else ())]
        for name in names:
            if files := table.files_of(name):
                return name, table.of(name, own_files(files, item, name, has_namesake=False))
    raise InputError(f"{path} has no turns for {shown(item.id)}: name the recording so in its second column")


def overlap(turn: Turn, start: float, end: float) -> float:
    return min(end, float("inf") if turn.end is None else turn.end) - max(start, turn.start)


def window_of(item: Item) -> tuple[float, float]:
    return item.offset, float("inf") if item.duration is None else item.offset + item.duration


class Claims:
    """What the rows of a corpus lay claim to. Every shard lists all rows, so they all decide alike."""

    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._db.executescript("""
            CREATE TABLE names (name BLOB, id BLOB, PRIMARY KEY (name, id));
            CREATE TABLE windows (sound BLOB, start REAL, end REAL, PRIMARY KEY (sound, start, end));
        """)

    def close(self) -> None:
        self._db.close()

    def add_name(self, name: str, row_id: str) -> None:
        self._db.execute("INSERT OR IGNORE INTO names VALUES (?, ?)", (as_key(name), as_key(row_id)))

    def has_namesake(self, name: str) -> bool:
        return len(self._db.execute("SELECT 1 FROM names WHERE name = ? LIMIT 2", (as_key(name),)).fetchall()) > 1

    def add_window(self, item: Item) -> None:
        sound = as_key((item.audio, item.channels))
        self._db.execute("INSERT OR IGNORE INTO windows VALUES (?, ?, ?)", (sound, *window_of(item)))

    def split(self, turns: list[Turn], item: Item) -> tuple[list[Turn], list[Turn]]:
        """The turns in the item's window that it holds most of, and those that another window of its sound does."""
        query = "SELECT start, end FROM windows WHERE sound = ? ORDER BY start, end"
        own = window_of(item)
        rivals = self._db.execute(query, (as_key((item.audio, item.channels)),)).fetchall()
        if own not in rivals:  # the whole recording, whose turns are checked against its length later
            return turns, []
        heard = [turn for turn in turns if overlap(turn, *own) > 0]
        is_own = [max(rivals, key=lambda window: overlap(turn, *window)) == own for turn in heard]
        kept, others = (
            [turn for turn, mark in zip(heard, is_own, strict=True) if mark == side] for side in (True, False)
        )
        return kept, others
