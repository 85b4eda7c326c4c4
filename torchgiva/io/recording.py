"""A recording: a span of chosen channels, in one file or in one per microphone."""

import re
import threading
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgiva.errors import Doubt, InputError, collected_warnings, naming
from torchgiva.io.audio import AudioFile, Sound, joined_sounds, sounds_in
from torchgiva.io.readers import Decoded, Reader, resampled
from torchgiva.io.values import ALL, Wiring, channels_in_use

LENGTH_TOLERANCE = 0.1  # seconds by which files, or a stated duration and its file, may differ
_CACHED_SAMPLES = 1 << 14  # of all channels, which stay in the cache while each is picked out
_BLOCK_SECONDS = 30
_opening = threading.Lock()


def _inspect(paths: Sequence[Path], channels: Sequence[int] | None) -> list[Sound | None]:
    """None for an absent file that is not in use. That is known only where each file is one channel."""
    is_spare = [
        channels is not None and index not in channels and not path.exists() for index, path in enumerate(paths)
    ]
    found = [None if spare else sounds_in(path) for path, spare in zip(paths, is_spare, strict=True)]
    if not any(found) or any(sum(sound.n_channels for sound in sounds) > 1 for sounds in found if sounds):
        return [sound for sounds, path in zip(found, paths, strict=True) for sound in sounds or sounds_in(path)]
    return [sounds[0] if sounds else None for sounds in found]


def _by_number(path: Path) -> list[str | int]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", str(path)))]


def _truncation_note(file: Sound) -> Doubt:
    cause = "it is shorter than its header says, and only what is there is used"
    return Doubt.of("truncated", f"{file.path} is truncated: {cause}")


class Recording:
    """Channels are counted through `paths` in order. Only the headers are read until `read` is called.

    context: seconds that are read on each side of the span, where there are any. `kept` is the span within that.
    wiring: the channels to use if none are chosen and the files have them.
    is_ragged: the files are a meeting's. They may differ in length and rate, and are silent after their ends.
    is_joined: the files follow each other in time, and each has all channels.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        channels: Sequence[int] | None = None,
        offset: float = 0,
        duration: float | None = None,
        *,
        context: float = 0,
        wiring: Wiring | None = None,
        is_ragged: bool = False,
        is_joined: bool = False,
    ) -> None:
        self.name, self.paths, self.is_joined = str(paths[0]), tuple(paths), is_joined
        with collected_warnings() as passed_over:
            sounds = joined_sounds(paths) if is_joined else _inspect(paths, channels)
        stored = [(file, index) for file in sounds for index in range(file.n_channels if file else 1)]
        with naming(self.name):
            self.channels = channels_in_use(channels, wiring or Wiring(), len(stored))
        if max(self.channels) >= len(stored):
            raise InputError(f"{self.name} has no channel {max(self.channels)}: choose from 0 to {len(stored) - 1}")
        self._sources = [(file, index) for file, index in map(stored.__getitem__, self.channels) if file]
        self.files = list(dict.fromkeys(file for file, _ in self._sources))
        self.sample_rate = rate = max(file.sample_rate for file in self.files)
        self._is_reread, self._readers = is_ragged, dict[Sound, Reader]()
        self.notes = [*(doubt for _, doubt in passed_over), *self._doubts()]
        lengths = list(map(self.length_of, self.files))
        length = max(lengths) if is_ragged else min(lengths)
        is_uneven = duration is None and max(lengths) - length > LENGTH_TOLERANCE * rate
        has_two_rates = not is_ragged and any(file.sample_rate != rate for file in self.files)
        if is_uneven or has_two_rates:
            found = ", ".join(f"{file.n_samples} samples at {file.sample_rate} Hz" for file in self.files)
            raise InputError(
                f"the microphones' files differ ({found}): give files of one recorder{', or a duration' * is_uneven}. "
                "For several recorders, leave the directions out and separate by turns (--rttm auto)"
            )
        seconds = length / rate
        if not 0 <= offset < seconds or (
            duration is not None and not 0 < duration <= seconds - offset + LENGTH_TOLERANCE
        ):
            raise InputError(f"offset {offset} and duration {duration} do not fit the {seconds:g} s of {self.name}")
        start = min(round(offset * rate), length - 1)
        stop = length if duration is None else min(length, start + max(1, round(duration * rate)))
        self.first = max(0, start - round(context * rate))
        self.n_samples = min(length, stop + round(context * rate)) - self.first
        self.kept = slice(start - self.first, stop - self.first)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_readers": {}}  # a worker elsewhere opens its own

    def close(self) -> None:
        """Let go of open files and decoded copies. A later `read` starts afresh."""
        self._readers = {}

    def length_of(self, file: Sound) -> int:
        """In samples at the recording's rate."""
        return file.n_samples * self.sample_rate // file.sample_rate

    def channel_lengths(self) -> list[int]:
        """How much of what `read` gives each channel's file holds."""
        return [min(max(0, self.length_of(file) - self.first), self.n_samples) for file, _ in self._sources]

    def _reader(self, file: Sound) -> Reader:
        with _opening:
            if file not in self._readers:
                first = max(0, self.first * file.sample_rate // self.sample_rate - 2 * file.sample_rate)
                is_direct = isinstance(file, AudioFile) and not (file.is_compressed and self._is_reread and not first)
                read = file.read if is_direct else Decoded(file.pieces(), file.n_channels, first)  # type: ignore[union-attr]
                has_rate = file.sample_rate == self.sample_rate
                self._readers[file] = read if has_rate else resampled(read, file.sample_rate, self.sample_rate)
            return self._readers[file]

    def _doubts(self) -> Iterator[Doubt]:
        for file in self.files:
            if file.is_truncated:
                yield _truncation_note(file)
            if not isinstance(file, AudioFile):
                continue
            if file.unread_bytes:
                yield Doubt.of(
                    "past header",
                    f"{file.path} has {file.unread_bytes} bytes more than its header says, which are not used: "
                    "if they are sound, mend the header",
                )
            own = [index for source, index in self._sources if source == file]
            if file.original_order and own == sorted(own) and own != [file.original_order[index] for index in own]:
                undoing = ",".join(str(file.original_order[index]) for index in own)
                yield Doubt.of(
                    "reordered",
                    f"FFmpeg wrote {file.path}, and it reorders the channels of Ogg and Opus files: "
                    f"--channels {undoing} undoes that",
                )
        paths = list(dict.fromkeys(file.path for file in self.files))
        if paths == sorted(paths, key=str) and paths != sorted(paths, key=_by_number):
            listed = ", ".join(path.name for path in paths[:4])
            cause = f"the numbered files come in alphabetical order ({listed}, ...)"
            yield Doubt.of("file order", f"{cause}: list them in the microphones' order")

    def note(self, doubts: Iterable[Doubt]) -> None:
        """Keep each warning once, with its channels numbered as they are in the files."""
        for doubt in (doubt.renumbered(self.channels) for doubt in doubts):
            self.notes += [] if doubt in self.notes else [doubt]

    @contextmanager
    def noting(self) -> Iterator[None]:
        """`note` the warnings that are given meanwhile."""
        with collected_warnings() as doubts:
            yield
        self.note(doubt for _, doubt in doubts)

    def require_channels(self, n_mics: int | None) -> None:
        """None accepts any array."""
        count = len(self.channels)
        if count == 1:
            raise InputError(
                f"{self.name} is mono, and separation needs a channel for each microphone: pass the other microphones' "
                "files too, or for its words alone, use torchgiva transcribe"
            )
        if n_mics and count != n_mics:
            remedy = "pick the microphones with --channels" if count > n_mics else "correct --mics"
            raise InputError(f"{self.name} has {count} channels but the array has {n_mics} microphones: {remedy}")

    def read(self, start: int = 0, stop: int | None = None, wanted: Container[int] | None = None) -> Tensor:
        """float32 (channels, samples), counted from the start of the context. Rows that are not `wanted` are zeros."""
        start, stop = self.first + start, self.first + (self.n_samples if stop is None else stop)
        samples = np.zeros((len(self.channels), stop - start), np.float32)
        for file in (file for file in self.files if start < self.length_of(file)):
            own = {row: index for row, (source, index) in enumerate(self._sources) if source == file}
            if not (rows := [row for row in own if wanted is None or row in wanted]):
                continue
            indices, end = [own[row] for row in rows], min(stop, self.length_of(file))
            with self.noting():
                part = self._reader(file)(start, end, ALL if indices == [*range(file.n_channels)] else indices)
            if end - start - part.shape[1] > LENGTH_TOLERANCE * self.sample_rate:
                self.note([_truncation_note(file)])
            for first in range(0, part.shape[1], _CACHED_SAMPLES):
                piece = part[:, first : first + _CACHED_SAMPLES]
                if not np.isfinite(piece).all():
                    raise InputError(f"{self.name} holds NaN or infinity: repair or drop it")
                samples[rows, first : first + piece.shape[1]] = piece
        return torch.from_numpy(samples)

    def blocks(self) -> Iterator[Tensor]:
        """The span without its context, in pieces of bounded size."""
        size = _BLOCK_SECONDS * self.sample_rate
        return (self.read(at, min(at + size, self.kept.stop)) for at in range(self.kept.start, self.kept.stop, size))
