"""A Kaldi data folder that passes the rules of `validate_data_dir.sh`."""

import re
from collections.abc import Callable, Iterator
from itertools import groupby, pairwise

from torchgiva.dataset.results.catalogue import Catalogue, File
from torchgiva.errors import InputError
from torchgiva.io.atomic import write_lines
from torchgiva.io.turns import as_word

_RESERVED = re.compile(r"<(?=/?s>)|#(?=0\b)")  # symbols of Kaldi's own, which a text may not hold


def _speaker(file: File) -> str:
    """A file without one is a speaker of its own."""
    return as_word(file.speaker or file.id, "!")


def _prefixed(file: File) -> str:
    name, prefix = as_word(file.id), f"{_speaker(file)}-"
    return name if name.startswith(prefix) or not file.speaker else prefix + name


# Kaldi needs the order of the keys to be that of their speakers too. The first form that gives that is taken. The last
# always does, since "!" sorts before anything in a speaker's name.
_KEYS: tuple[Callable[[File], str], ...] = (
    lambda file: as_word(file.id),
    _prefixed,
    lambda file: f"{_speaker(file)}!{as_word(file.id)}",
)


def _text(file: File) -> str:
    words = "".join(letter if letter.isprintable() else " " for letter in file.text or "").split()
    return _RESERVED.sub(lambda match: f"%{ord(match[0]):02X}", " ".join(words))


def write_kaldi(catalogue: Catalogue) -> None:
    """Paths are absolute and end in .wav, so Kaldi cannot take one for a command."""
    folder = catalogue.output / "kaldi"
    if re.search(r"[\r\n]", str(folder)):
        raise InputError("Kaldi's lists cannot hold a path with a line break: rename the output folder")

    def lines(key: Callable[[File], str], value: Callable[[File], object]) -> Iterator[str]:
        return catalogue.sorted_lines(f"{key(file)} {value(file)}".rstrip() for file in catalogue.files())

    def is_in_order(key: Callable[[File], str]) -> bool:
        rows = (line.encode().split() for line in lines(key, _speaker))
        return all([one[0] != other[0] and one[1] <= other[1] for one, other in pairwise(rows)])  # noqa: C419 - read to the end

    key = next(filter(is_in_order, _KEYS))
    columns: dict[str, Callable[[File], object] | None] = {
        "wav.scp": lambda file: file.path,
        "reco2dur": lambda file: file.duration,
        "utt2spk": _speaker,
        "utt2orig": None if key is _KEYS[0] else lambda file: as_word(file.id),
        "text": _text if any(file.text is not None for file in catalogue.files()) else None,
    }
    for name, value in columns.items():
        if value is None:
            (folder / name).unlink(missing_ok=True)
        else:
            write_lines(folder / name, lines(key, value), catalogue.scratch)
    pairs = (line.split(" ") for line in lines(_speaker, key))
    by_speaker = (
        " ".join([name, *(pair[1] for pair in members)]) for name, members in groupby(pairs, lambda pair: pair[0])
    )
    write_lines(folder / "spk2utt", by_speaker, catalogue.scratch)
