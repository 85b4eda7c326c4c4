"""A source's rows together with their turns. Rows with turns and no directions are meetings."""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from torchgiva.dataset.reading.item import Item, item_id, locate_file, parse_item
from torchgiva.dataset.reading.lhotse import read_supervisions
from torchgiva.dataset.reading.manifest import Row, read_rows
from torchgiva.dataset.reading.spans import SPAN_FIELDS
from torchgiva.dataset.reading.turn_table import TurnTable, with_id
from torchgiva.errors import InputError
from torchgiva.io.audio import AUDIO_SUFFIXES
from torchgiva.io.turns import Turn, read_rttm
from torchgiva.io.values import shown
from torchgiva.spatial.array import MicArray
from torchgiva.spatial.array_names import parse_array

RTTM_AND_DOA = "both an RTTM and directions are given: leave the directions out, since the turns give them"
_NO_LABEL = ("-", "infer")  # as NeMo fills an unknown text or speaker


def turns_of_one(path: Path, name: str, encoding: str | None = None) -> list[Turn]:
    """From an RTTM, the turns of the recording `name`, or of the only one that it has."""
    found: dict[str, list[Turn]] = {}
    for recording, turn in read_rttm(path, encoding):
        found.setdefault(recording, []).append(with_id(turn, recording))
    if len(found) != 1 and name not in found:
        raise InputError(f"{path} has no turns for {shown(name)}: name the recording so in its second column")
    return list({turn.id: turn for turn in found.get(name) or found.popitem()[1]}.values())


def _kaldi_list(source: Path) -> Path:
    """A Kaldi data folder stands for its wav.scp, unless it is a folder of audio without segments."""
    if not (source / "wav.scp").is_file():
        return source
    has_audio = any(path.suffix.lower() in AUDIO_SUFFIXES for path in source.rglob("*"))
    return source if has_audio and not (source / "segments").is_file() else source / "wav.scp"


def _within(turns: list[Turn], item: Item) -> tuple[Turn, ...]:
    end = float("inf") if item.duration is None else item.offset + item.duration
    return tuple(turn for turn in turns if turn.start < end and (turn.end is None or turn.end > item.offset))


class Corpus(ExitStack):
    """Use as a context. With `reads_turns` off, it reads what torchgiva 0.1 read."""

    def __init__(
        self,
        source: Path,
        defaults: Item,
        unit: str | None,
        encoding: str | None,
        rttm: Path | None,
        supervisions: Path | None,
        reads_turns: bool,
    ) -> None:
        super().__init__()
        self.source, self.defaults, self.encoding = _kaldi_list(source) if reads_turns else source, defaults, encoding
        self.unit, self.rttm, self.reads_turns = unit, rttm, reads_turns
        self.ignored: dict[str, None] = {}
        self.passed_over: Counter[str] = Counter()
        self._named_array = lru_cache(64)(lambda value: parse_array(value, unit, self.source.parent))
        if rttm is not None and (supervisions is not None or defaults.doa is not None):
            raise InputError(
                RTTM_AND_DOA if supervisions is None else "both an RTTM and supervisions are given: pass one"
            )
        is_kaldi = reads_turns and self.source.name == "wav.scp"
        self.turn_file = rttm or supervisions
        self.has_segments = is_kaldi and not self.turn_file and (self.source.parent / "segments").is_file()
        self.turns = self.enter_context(closing(TurnTable()))
        if self.turn_file:
            self.turns.add((read_rttm if rttm else read_supervisions)(self.turn_file, encoding))
        elif is_kaldi:
            self.turns.add_kaldi(self.source.parent, encoding, self.has_segments)
            self.turn_file = self.source.parent / "segments" if self.has_segments else None

    def _listed(self, row: Row) -> list[Turn]:
        """The row's turns in the list of turns."""
        name = row.recording or item_id(row.fields)
        return self.turns.of(name) or self.turns.of(name.rpartition("/")[2])

    def _segments(self, row: Row) -> Iterator[Row]:
        for turn in self._listed(row):
            span = {"offset": turn.start} | ({} if turn.end is None else {"duration": round(turn.end - turn.start, 9)})
            yield replace(row, fields=row.fields | span | {"id": turn.id}, recording=item_id(row.fields))

    def _merged_cut(self, row: Row) -> Row:
        """All cuts of a recording on the same channels become the same row, so that it is separated once."""
        channels = row.fields.get("channels")
        group = repr((row.recording, row.fields["audio"], channels))
        self.turns.add((group, Turn(**turn)) for turn in row.turns)
        fields = {name: value for name, value in row.fields.items() if name not in SPAN_FIELDS}
        return replace(row, fields=fields | {"id": row.recording}, recording=group, turns=(), is_meeting=True)

    def rows(self, output: Path) -> Iterator[Row]:
        for row in read_rows(self.source, output, self.encoding, self.passed_over):
            self.ignored |= dict.fromkeys(row.ignored)
            has_directions = self.defaults.doa is not None or bool(row.fields.keys() & {"doa", "track"})
            if row.error or not self.reads_turns or "audio" not in row.fields:
                yield row
            elif self.has_segments and has_directions and self._listed(row):
                yield from self._segments(row)
            elif row.turns and not has_directions and not self.turn_file:
                yield self._merged_cut(row)
            else:
                with suppress(InputError):  # reported as that row's failure when its turn comes
                    self._listed(row)
                yield replace(row, is_meeting=not has_directions and bool(self.turn_file or "rttm" in row.fields))

    def notes(self) -> Iterator[str]:
        """What was not used, once the rows have been read."""
        if self.ignored:
            yield f"ignored columns: {', '.join(map(shown, list(self.ignored)[:50]))}"
        if count := self.passed_over.total():
            yield f"skipped {count} files that are not audio that we read ({', '.join(sorted(self.passed_over)[:20])})"
        if self.turn_file and (unused := self.turns.unused()):
            yield f"{self.turn_file} has turns of {len(unused)} unlisted recordings, such as {shown(unused[0])}"

    def _read_array(self, value: Any) -> MicArray:
        return self._named_array(value) if isinstance(value, str) else parse_array(value, self.unit)

    def item(self, row: Row) -> Item:
        if row.error:
            raise InputError(row.error)
        folders = (self.source.parent, Path.cwd()) if row.also_from_cwd else (self.source.parent,)
        item = parse_item(row.fields, self.defaults, folders, row.decimal_comma, self._read_array)
        if not self.reads_turns:
            return item
        if item.doa is not None and (self.rttm or "rttm" in row.fields):
            raise InputError(RTTM_AND_DOA)
        if row.is_meeting:
            return replace(item, turns=self._turns(row, item, folders), offset=0.0, duration=None)
        if self.has_segments and row.recording is None:
            raise InputError(f"{self.turn_file} has no turns for {shown(item.id)}: add some, or drop the recording")
        labels = {
            name: str(row.fields[name]) for name in ("speaker", "text") if row.fields.get(name, "-") not in _NO_LABEL
        }
        said = [Turn(**turn) for turn in row.turns] or (
            self._listed(row) if self.turn_file and not self.has_segments else []
        )
        if not said and (labels := self.turns.labels(item.id) | labels):
            said = [Turn(labels.get("speaker"), item.offset, None, item.id, labels.get("text"))]
        return replace(item, said=_within(said, item) or None)

    def _turns(self, row: Row, item: Item, folders: tuple[Path, ...]) -> tuple[Turn, ...]:
        place = locate_file(str(row.fields["rttm"]), folders) if "rttm" in row.fields else self.turn_file
        turns = _within(
            turns_of_one(place, item.id, self.encoding) if place and "rttm" in row.fields else self._listed(row), item
        )
        if not turns:
            raise InputError(
                f"{place} has no turns for {shown(item.id)}: add some under that name, or drop the recording"
            )
        if unnamed := [turn.id for turn in turns if turn.speaker is None]:
            raise InputError(f"the turn {shown(unnamed[0])} has no speaker: name one (Kaldi's utt2spk), or pass --doa")
        return turns
