"""Reading recordings: one file, or one per microphone."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor

from torchgiva.errors import SAMPLE_RATES, InputError
from torchgiva.io.text import require_file
from torchgiva.io.values import MAX_CHANNELS
from torchgiva.io.wav_header import PatchedFile, inspect_wav

AUDIO_SUFFIXES = frozenset(
    {
        ".wav",
        ".wave",
        ".bwf",
        ".rf64",
        ".w64",
        ".flac",
        ".ogg",
        ".oga",
        ".opus",
        ".mp3",
        ".sph",
        ".aif",
        ".aiff",
        ".caf",
    }
)
_LENGTH_TOLERANCE = 0.1  # seconds by which files, or a stated duration and its file, may differ
_MP3_LEAD = 1 << 15  # samples decoded and dropped after a seek, because MP3 frames borrow bits from earlier ones
_UNKNOWN_FRAMES = 1 << 60


def native_path(path: Path) -> str | bytes:
    """For soundfile, which cannot encode a name that is not valid in the locale."""
    return str(path) if os.name == "nt" else os.fsencode(path)


@contextmanager
def _opened(path: Path, patches: dict[int, bytes]) -> Iterator[soundfile.SoundFile]:
    try:
        with ExitStack() as stack:
            source = stack.enter_context(PatchedFile(path, patches)) if patches else native_path(path)
            yield stack.enter_context(soundfile.SoundFile(source))
    except (soundfile.SoundFileError, TypeError) as error:
        cause = getattr(error, "error_string", str(error)).rstrip(".")
        raise InputError(
            f"{path} cannot be read as audio ({cause}): repair it, or convert it to WAV or FLAC"
        ) from error


@dataclass(frozen=True)
class AudioFile:
    path: Path
    patches: dict[int, bytes]
    sample_rate: int
    n_channels: int
    n_samples: int
    is_truncated: bool

    @classmethod
    def inspect(cls, path: Path) -> "AudioFile":
        require_file(path)
        header = inspect_wav(path)
        with _opened(path, header.patches) as file:
            rate, n_channels, n_samples = file.samplerate, file.channels, file.frames
            is_truncated = header.missing_bytes > 0 or _is_cut_short(path, file)
        if n_samples >= _UNKNOWN_FRAMES:
            raise InputError(f"{path} does not state its length, so it is cut short or was streamed: encode it again")
        if not n_samples:
            raise InputError(f"{path} holds no samples: drop it, or record it again")
        if not SAMPLE_RATES[0] <= rate <= SAMPLE_RATES[1] or n_channels > MAX_CHANNELS:
            limits = f"{SAMPLE_RATES[0]} to {SAMPLE_RATES[1]} Hz and {MAX_CHANNELS} channels"
            raise InputError(f"{path} has {n_channels} channels at {rate} Hz, past the limits of {limits}: convert it")
        return cls(path, header.patches, rate, n_channels, n_samples, is_truncated)

    def read(self, start: int, stop: int) -> np.ndarray:
        """(channels, samples). It is short if a compressed file ends before its header says."""
        with _opened(self.path, self.patches) as file:
            lead = min(start, _MP3_LEAD) if file.format == "MP3" else 0
            if start > lead:
                file.seek(start - lead)
            return file.read(stop - start + lead, dtype="float32", always_2d=True)[lead:].T


def _is_cut_short(path: Path, file: soundfile.SoundFile) -> bool:
    """For formats other than WAV whose length libsndfile corrects without a word."""
    if file.format != "NIST":
        return bool(re.search(r"SSND : \d+ \(should be", file.extra_info))
    with path.open("rb") as raw:
        count = re.search(rb"sample_count -i (\d+)", raw.read(1024))
    return count is not None and int(count[1]) > file.frames


class Recording:
    """A span of chosen channels, counted through `paths` in order. Only the headers are read until `read` is called."""

    def __init__(
        self,
        paths: Sequence[Path],
        channels: Sequence[int] | None = None,
        offset: float = 0,
        duration: float | None = None,
    ) -> None:
        self.files = [AudioFile.inspect(path) for path in paths]
        self.name = str(paths[0])
        self.sample_rate = rate = self.files[0].sample_rate
        self.notes = [_truncation_note(file) for file in self.files if file.is_truncated]
        lengths = [file.n_samples for file in self.files]
        if (
            any(file.sample_rate != rate for file in self.files)
            or max(lengths) - min(lengths) > _LENGTH_TOLERANCE * rate
        ):
            found = ", ".join(f"{file.n_samples} samples at {file.sample_rate} Hz" for file in self.files)
            raise InputError(f"the microphones' files differ ({found}): give files of one recording")
        available = sum(file.n_channels for file in self.files)
        self.channels = list(range(available) if channels is None else channels)
        if max(self.channels) >= available:
            raise InputError(f"{self.name} has no channel {max(self.channels)}: choose from 0 to {available - 1}")
        seconds = min(lengths) / rate
        if not 0 <= offset < seconds or (
            duration is not None and not 0 < duration <= seconds - offset + _LENGTH_TOLERANCE
        ):
            raise InputError(f"offset {offset} and duration {duration} do not fit the {seconds:g} s of {self.name}")
        self.first = min(round(offset * rate), min(lengths) - 1)
        rest = min(lengths) - self.first
        self.n_samples = rest if duration is None else max(1, min(rest, round(duration * rate)))

    def require_channels(self, n_mics: int) -> None:
        count = len(self.channels)
        if count == 1:
            raise InputError(f"{self.name} is mono: separation needs one channel for each of the {n_mics} microphones")
        if count != n_mics:
            remedy = "pick the microphones with --channels" if count > n_mics else "correct --mics"
            raise InputError(f"{self.name} has {count} channels but the array has {n_mics} microphones: {remedy}")

    def read(self, start: int = 0, stop: int | None = None) -> Tensor:
        """float32 (channels, samples), counted from the span's start."""
        stop = self.n_samples if stop is None else stop
        samples, first_channel = np.zeros((len(self.channels), stop - start), np.float32), 0
        for file in self.files:
            own = range(first_channel, first_channel + file.n_channels)
            first_channel = own.stop
            rows = [row for row, channel in enumerate(self.channels) if channel in own]
            if not rows:
                continue
            part = file.read(self.first + start, self.first + stop)
            if stop - start - part.shape[1] > _LENGTH_TOLERANCE * self.sample_rate and not self.notes:
                self.notes.append(_truncation_note(file))
            for row in rows:
                samples[row, : part.shape[1]] = part[self.channels[row] - own.start]
        if not np.isfinite(samples).all():
            raise InputError(f"{self.name} holds NaN or infinity: repair or drop it")
        return torch.from_numpy(samples)


def _truncation_note(file: AudioFile) -> str:
    return f"{file.path} is truncated: it is shorter than its header says, and only what is there is used"
