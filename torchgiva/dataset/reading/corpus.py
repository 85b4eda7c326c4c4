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
from torchgiva.dataset.reading.matching import Claims, overlap, own_files, turns_of_one, window_of
from torchgiva.dataset.reading.spans import SPAN_FIELDS
from torchgiva.dataset.reading.turn_table import Listed, TurnTable, default_id
from torchgiva.errors import InputError
from torchgiva.io.audio import AUDIO_SUFFIXES
from torchgiva.io.labels import read_turns
from torchgiva.io.turns import Turn, checked_times, read_segments, rttm_files, speaker_name
from torchgiva.io.values import shown
from torchgiva.meeting.files import stored_span
from torchgiva.settings import AUTO
from torchgiva.spatial.array import MicArray
from torchgiva.spatial.array_names import parse_array

RTTM_AND_DOA = "both an RTTM and directions are given: leave the directions out, since the turns give them"
_NO_LABEL = ("-", "infer")  # as NeMo fills an unknown text or speaker
_TURN_FIELDS = (*SPAN_FIELDS, "id", "speaker", "text", "units", "empty_times")


def _kaldi_list(source: Path) -> Path:
    """A Kaldi data folder stands for its wav.scp, unless it is a folder of audio without segments."""
    if not (source / "wav.scp").is_file():
        return source
    has_audio = any(path.suffix.lower() in AUDIO_SUFFIXES for path in source.rglob("*"))
    return source if has_audio and not (source / "segments").is_file() else source / "wav.scp"


def _label(row: Row, name: str) -> str | None:
    value = row.fields.get(name)
    return None if value is None or value in _NO_LABEL else speaker_name(value) if name == "speaker" else str(value)


def _has_span(row: Row) -> bool:
    return bool(row.fields.keys() & {*SPAN_FIELDS, "empty_times"})


def as_meeting(item: Item, listed: Listed, labels: str | None, claims: Claims | None = None) -> Item:
    """`labels` names the list, if a diariser may have numbered its speakers."""
    own, others = (listed.turns, []) if claims is None else claims.split(listed.turns, item)
    if not own and not others:
        raise InputError(
            listed.problems[0] if listed.problems else f"there are no turns in the span of {shown(item.id)}"
        )
    more: dict[str, Any] = {"other_turns": tuple(others) or None, "bad_turns": tuple(listed.problems) or None}
    more["window"] = item.offset, item.duration and item.offset + item.duration
    return replace(item, turns=tuple(own), labels=labels, offset=0.0, duration=None, **more)


class Corpus(ExitStack):
    """Use as a context. With `reads_turns` off, it reads what torchgiva 0.1 read. An `rttm` of AUTO finds the turns."""

    def __init__(
        self,
        source: Path,
        defaults: Item,
        unit: str | None,
        encoding: str | None,
        rttm: Path | str | None,
        supervisions: Path | None,
        reads_turns: bool,
    ) -> None:
        super().__init__()
        self.source, self.defaults, self.encoding = _kaldi_list(source) if reads_turns else source, defaults, encoding
        self.unit, self.rttm, self.reads_turns = unit, rttm, reads_turns
        self._has_speakers = False
        self.ignored: dict[str, None] = {}
        self.passed_over: Counter[str] = Counter()
        self._named_array = lru_cache(64)(lambda value: parse_array(value, unit, self.source.parent))
        if rttm is not None and (supervisions is not None or defaults.doa is not None):
            raise InputError(
                RTTM_AND_DOA if supervisions is None else "both an RTTM and supervisions are given: pass one"
            )
        is_kaldi, segments = reads_turns and self.source.name == "wav.scp", self.source.parent / "segments"
        self.has_segments = is_kaldi and not (rttm or supervisions) and segments.is_file()
        self.turn_file = rttm if isinstance(rttm, Path) else segments if self.has_segments else supervisions
        self.turns, self.claims = self.enter_context(closing(TurnTable())), self.enter_context(closing(Claims()))
        if isinstance(rttm, Path):
            self.turns.add_files(read_turns, rttm_files(rttm), encoding)
        elif self.turn_file:
            self.turns.add_files(read_segments if self.has_segments else read_supervisions, [self.turn_file], encoding)
        if is_kaldi and not (rttm or supervisions):
            self.turns.add_kaldi_labels(self.source.parent, encoding)
            self.turns.distrust_shared_ids()

    def _name(self, row: Row) -> str | None:
        """Under which the list of turns has the row."""
        name = row.recording or item_id(row.fields)
        return next(
            (candidate for candidate in (name, name.rpartition("/")[2]) if self.turns.files_of(candidate)), None
        )

    def _listed(self, row: Row, item: Item) -> tuple[str, Listed]:
        """Also a name for the part of the list that it is from."""
        if (name := self._name(row)) is None:
            return "", Listed([], [])
        has_namesake = name != (row.recording or item.id) and self.claims.has_namesake(name)
        files = own_files(self.turns.files_of(name), item, name, has_namesake)
        return item.id if has_namesake else name, self.turns.of(name, files)

    def _segments(self, row: Row, name: str) -> Iterator[Row]:
        try:
            turns, problems = self.turns.of(name, self.turns.files_of(name))
        except InputError as error:
            turns, problems = [], [str(error)]
        for turn in turns:
            span = {"offset": turn.start} | ({} if turn.end is None else {"duration": round(turn.end - turn.start, 9)})
            yield replace(row, fields=row.fields | span | {"id": turn.id}, recording=name)
        yield from (Row(row.place, {}, problem) for problem in problems)

    def _as_one_meeting(self, row: Row, name: str) -> Row:
        """All rows of a recording on the same channels become the same row, so that it is separated once."""
        group = repr((name, row.fields["audio"], row.fields.get("channels")))
        for turn in row.turns:
            self.turns.add_turn(group, Turn(**turn))
        for problem in row.bad_turns:
            self.turns.add_problem(group, problem)
        fields = {key: value for key, value in row.fields.items() if key not in _TURN_FIELDS} | {"id": name}
        return replace(row, fields=fields, recording=group, turns=(), bad_turns=(), is_meeting=True)

    def _table_turn(self, row: Row) -> Row:
        """A row with a speaker and a span is a turn."""
        audio = self._parse(replace(row, fields={"audio": row.fields["audio"]}))
        try:
            if row.fields.get("empty_times") and len(row.fields.keys() & set(SPAN_FIELDS)) < 2:
                raise InputError(f"the turn's {row.fields['empty_times'][0]} is empty: give it")
            span = self._parse(replace(row, fields={key: value for key, value in row.fields.items() if key != "id"}))
            times = (
                checked_times(span.offset, None, span.duration) if span.duration is not None else (span.offset, None)
            )
            start, end = times
            turn = Turn(_label(row, "speaker"), start, end, text=_label(row, "text"))
            name = item_id(row.fields) if "id" in row.fields else default_id(turn, audio.id)
            row = replace(row, turns=[vars(replace(turn, id=name))])
        except InputError as error:
            row = replace(row, bad_turns=[f"{row.place}: {error}"])
        return self._as_one_meeting(replace(row, fields=row.fields | {"audio": list(map(str, audio.audio))}), audio.id)

    def _with_turns(self, row: Row) -> Iterator[Row]:
        is_guided = self.defaults.doa is not None or bool(row.fields.keys() & {"doa", "track"})
        is_free = not (is_guided or self.turn_file or self.rttm or "rttm" in row.fields)
        name = self._name(row)
        if self.has_segments and is_guided and name:
            yield from self._segments(row, name)
        elif is_free and (row.turns or row.bad_turns):
            yield self._as_one_meeting(row, str(row.recording))
        elif is_free and _has_span(row) and self._is_turn(row):
            yield self._table_turn(row)
        else:
            row = replace(row, is_meeting=not is_guided and not is_free)
            if name is not None and name != (row.recording or item_id(row.fields)):
                self.claims.add_name(name, item_id(row.fields))
            if row.is_meeting and _has_span(row):
                with suppress(InputError):  # reported as that row's failure when its turn comes
                    self.claims.add_window(self._parse(row))
            yield row

    def _is_turn(self, row: Row) -> bool:
        """A row whose speaker is missing is still a turn, if earlier rows had one."""
        if self.defaults.sources or "sources" in row.fields:
            return False
        self._has_speakers = self._has_speakers or _label(row, "speaker") is not None
        return self._has_speakers

    def rows(self, output: Path) -> Iterator[Row]:
        for row in read_rows(self.source, output, self.encoding, self.passed_over):
            self.ignored |= dict.fromkeys(row.ignored)
            try:
                is_plain = row.error or not self.reads_turns or "audio" not in row.fields
                yield from [row] if is_plain else self._with_turns(row)
            except InputError as error:
                yield replace(row, error=str(error))

    def notes(self) -> Iterator[str]:
        """What was not used, once the rows have been read."""
        if self.ignored:
            yield f"ignored columns: {', '.join(map(shown, list(self.ignored)[:50]))}"
        if count := self.passed_over.total():
            yield f"skipped {count} files that are not audio that we read ({', '.join(sorted(self.passed_over)[:20])})"
        if self.turn_file and (unused := self.turns.recordings(unused_only=True)):
            yield f"{self.turn_file} has turns of {len(unused)} unlisted recordings, such as {shown(unused[0])}"

    def _read_array(self, value: Any) -> MicArray:
        return self._named_array(value) if isinstance(value, str) else parse_array(value, self.unit)

    def _folders(self, row: Row) -> tuple[Path, ...]:
        return (self.source.parent, Path.cwd()) if row.also_from_cwd else (self.source.parent,)

    def _parse(self, row: Row) -> Item:
        return parse_item(row.fields, self.defaults, self._folders(row), row.decimal_comma, self._read_array)

    def item(self, row: Row) -> Item:
        if row.error:
            raise InputError(row.error)
        item = self._parse(row)
        if not self.reads_turns:
            return item
        if item.doa is not None and (self.rttm or "rttm" in row.fields):
            raise InputError(RTTM_AND_DOA)
        if row.is_meeting:
            return self._meeting(row, item)
        if self.has_segments and row.recording is None:
            raise InputError(f"{self.turn_file} has no turns for {shown(item.id)}: add some, or drop the recording")
        said, problems = [Turn(**turn) for turn in row.turns], list(row.bad_turns)
        if self.turn_file and not said:
            said, problems = self._listed(row, item)[1]
        own = {name: label for name in ("speaker", "text") if (label := _label(row, name)) is not None}
        if not said and (labels := self.turns.labels(item.id) | own):
            said = [Turn(labels.get("speaker"), item.offset, None, item.id, labels.get("text"))]
        said = [turn for turn in said if overlap(turn, *window_of(item)) > 0]
        if self.has_segments:  # the row is one of them, and the others say who else speaks meanwhile
            said, others, problems = [t for t in said if t.id == item.id], [t for t in said if t.id != item.id], []
            item = replace(item, other_turns=tuple(others) or None)
        if item.mics is None and item.doa is None:  # nothing is known, so the speakers are found
            return replace(item, finds_turns=True, labels=item.id)
        return replace(item, said=tuple(said) or None, bad_turns=tuple(problems) or None)

    def _meeting(self, row: Row, item: Item) -> Item:
        own = row.fields.get("rttm")
        if (self.rttm if own is None else str(own).strip().lower()) == AUTO:
            return replace(item, finds_turns=True, labels=item.id)
        if own is not None:
            name, listed = turns_of_one(path := locate_file(str(own), self._folders(row)), item, self.encoding)
            name, item = f"{path}\0{name}", replace(item, turns_span=stored_span(path))
        else:
            name, listed = self._listed(row, item)
        if not listed.turns and not listed.problems:
            raise InputError(
                f"{self.turn_file} has no turns for {shown(item.id)}: add some under that name, or drop the recording"
            )
        if listed.turns and all(turn.speaker is None for turn in listed.turns):
            first = shown(listed.turns[0].id)
            raise InputError(f"the turn {first} has no speaker: name one (Kaldi's utt2spk), or pass --doa")
        return as_meeting(item, listed, name if own is not None or self.rttm else None, self.claims)
