"""Tables as spreadsheets and editors save them."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from torchgiva.errors import InputError
from torchgiva.io.structured import normalize_name

DELIMITERS = "\t;,|"
_MOST_TITLE_LINES = 50
COMMENT = re.compile(r"(?:#(?![A-Z/0]+[!?]|N/A)|%|//).*")  # but not a spreadsheet's #REF! and its like


@dataclass(frozen=True)
class Header:
    names: list[str]
    delimiter: str

    @property
    def decimal_comma(self) -> bool:
        return self.delimiter != ","


def is_blank(line: str) -> bool:
    return not line.strip(DELIMITERS + ' \xa0"')


def is_comment(line: str) -> bool:
    return COMMENT.match(line.lstrip()) is not None


def split_cells(line: str, delimiter: str) -> list[str]:
    """Trimmed cells, without the empty ones at the end. A space as the delimiter stands for any white space."""
    try:
        cells = (
            line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        )
    except csv.Error as error:
        raise InputError(f"not a table row ({error}): check its quotes") from error
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def find_header(lines: Iterator[tuple[int, str]], is_header: Callable[[Header], bool]) -> Header | None:
    """Consume `lines` up to the first that satisfies `is_header`, passing over titles."""
    for _, (_, line) in zip(range(_MOST_TITLE_LINES), lines, strict=False):
        # Units in brackets belong to the name before them, even where spaces separate the columns.
        text = re.sub(r"(?<=\w) ([(\[])", r"\1", line.lstrip("#% "))
        for delimiter in [*(mark for mark in DELIMITERS if mark in text), ",", " "]:
            header = Header([normalize_name(cell) for cell in split_cells(text, delimiter)], delimiter)
            if is_header(header):
                return header
    return None


def whole_rows(lines: Iterable[tuple[int, str]], delimiter: str) -> Iterator[tuple[int, str]]:
    """Join the lines of a row that has a line break inside a quoted cell, and drop blank rows."""
    open_quote = re.compile(rf'(?:^|[{re.escape(delimiter)}])"(?:[^"]|"")*+$')
    closed = re.compile(rf'(?:^|(?<=[{re.escape(delimiter)}]))"(?:[^"]|"")*+"')
    first, row = 0, ""
    for number, line in lines:
        first, row = (first, f"{row}\n{line}") if row else (number, line)
        if '"' in row and open_quote.search(closed.sub("x", row)):
            if number - first < _MOST_TITLE_LINES:
                continue
            break
        if not is_blank(row):
            yield first, row
        row = ""
    if row:
        raise InputError(f"line {first}: a quote is never closed; close it")
