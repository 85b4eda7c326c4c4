"""Reading one audio file."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

from torchgiva.errors import SAMPLE_RATES, InputError
from torchgiva.io.compressed import ffmpeg_places, mend_mp3
from torchgiva.io.media import MEDIA_SUFFIXES, MediaTrack, container_of, media_tracks
from torchgiva.io.mended import Mend, MendedFile
from torchgiva.io.plain_wav import PlainSamples
from torchgiva.io.text import require_file
from torchgiva.io.values import ALL, MAX_CHANNELS, Picked
from torchgiva.io.wav_header import inspect_wav

_OPEN_SUFFIXES = ".wav .wave .bwf .rf64 .w64 .flac .ogg .oga .opus .mp3 .sph .aif .aiff .caf"
AUDIO_SUFFIXES = frozenset(_OPEN_SUFFIXES.split()) | MEDIA_SUFFIXES
_COMPRESSED = ("FLAC", "OGG", "MP3")
_PIECE_SAMPLES = 1 << 18
_MP3_LEAD = 1 << 15  # samples decoded and dropped after a seek, because MP3 frames borrow bits from earlier ones
_UNKNOWN_FRAMES = 1 << 60


def native_path(path: Path) -> str | bytes:
    """For soundfile, which cannot encode a name that is not valid in the locale."""
    return str(path) if os.name == "nt" else os.fsencode(path)


@contextmanager
def _opened(path: Path, mend: Mend | None) -> Iterator[soundfile.SoundFile]:
    try:
        with ExitStack() as stack:
            source = stack.enter_context(MendedFile(path, mend)) if mend else native_path(path)
            yield stack.enter_context(soundfile.SoundFile(source))
    except (soundfile.SoundFileError, TypeError) as error:
        cause = getattr(error, "error_string", str(error)).rstrip(".")
        raise InputError(
            f"{path} cannot be read as audio ({cause}): repair it, or convert it to WAV with FFmpeg"
        ) from error


@dataclass(frozen=True)
class AudioFile:
    path: Path
    mend: Mend | None
    sample_rate: int
    n_channels: int
    n_samples: int
    is_truncated: bool
    unread_bytes: int
    original_order: tuple[int, ...] | None  # the channels that undo an encoder's reordering
    plain: PlainSamples | None
    is_compressed: bool = False

    @classmethod
    def inspect(cls, path: Path) -> "AudioFile":
        require_file(path)
        header = inspect_wav(path)
        with _opened(path, header.mend) as file:
            rate, n_channels, n_samples, kind = file.samplerate, file.channels, file.frames, file.format
            is_truncated = header.missing_bytes > 0 or _is_cut_short(path, file)
            plain = PlainSamples.of(header, file)
        mend = mend_mp3(path) if kind == "MP3" else header.mend
        if mend is not header.mend:
            with _opened(path, mend) as file:
                n_samples = file.frames
        if n_samples >= _UNKNOWN_FRAMES:
            raise InputError(f"{path} does not state its length, so it is cut short or was streamed: encode it again")
        _require_limits(path, rate, n_channels, n_samples)
        order = ffmpeg_places(path, n_channels) if kind == "OGG" else None
        doubts = is_truncated, header.unread_bytes, order
        return cls(path, mend, rate, n_channels, n_samples, *doubts, plain, kind in _COMPRESSED)

    def pieces(self) -> Iterator[np.ndarray]:
        """All of it, as consecutive (channels, samples)."""
        for start in range(0, self.n_samples, _PIECE_SAMPLES):
            yield (piece := self.read(start, min(start + _PIECE_SAMPLES, self.n_samples)))
            if piece.shape[1] < _PIECE_SAMPLES:
                return

    def read(self, start: int, stop: int, channels: Picked = ALL) -> np.ndarray:
        """(channels, samples). It is short if a compressed file ends before its header says."""
        if self.plain is not None:
            return self.plain.read(self.path, start, min(stop, self.n_samples), channels)
        with _opened(self.path, self.mend) as file:
            lead = min(start, _MP3_LEAD) if file.format == "MP3" else 0
            if start > lead:
                file.seek(start - lead)
            return file.read(stop - start + lead, dtype="float32", always_2d=True)[lead:, channels].T


@dataclass(frozen=True)
class JoinedSound:
    """Parts that follow each other."""

    parts: tuple[AudioFile | MediaTrack, ...]
    path: Path
    sample_rate: int
    n_channels: int
    n_samples: int
    is_truncated: bool

    def pieces(self) -> Iterator[np.ndarray]:
        for part in self.parts:
            left = part.n_samples
            for piece in part.pieces():
                yield piece[:, :left]
                left = max(0, left - piece.shape[1])
            yield np.zeros((self.n_channels, left), np.float32)


Sound = AudioFile | MediaTrack | JoinedSound


def sounds_in(path: Path) -> list[AudioFile | MediaTrack]:
    """A file's audio tracks, of which most have one."""
    require_file(path)
    if (container := container_of(path)) is None:
        return [AudioFile.inspect(path)]
    tracks = media_tracks(path, container)
    for track in tracks:
        _require_limits(path, track.sample_rate, track.n_channels, track.n_samples)
    return list(tracks)


def joined_sounds(paths: Sequence[Path]) -> list[Sound | None]:
    """Each audio track of files that follow each other."""
    files = [sounds_in(path) for path in paths]
    forms = [[(sound.n_channels, sound.sample_rate) for sound in sounds] for sounds in files]
    for path, form in zip(paths, forms, strict=True):
        if form != forms[0]:
            raise InputError(f"{path} has other channels or another rate than {paths[0]}: join only parts of one take")
    return [
        JoinedSound(parts, paths[0], rate, count, sum(p.n_samples for p in parts), any(p.is_truncated for p in parts))
        for parts, (count, rate) in zip(zip(*files, strict=True), forms[0], strict=True)
    ]


def _require_limits(path: Path, rate: int, n_channels: int, n_samples: int) -> None:
    if n_samples <= 0:
        raise InputError(f"{path} holds no samples: drop it, or record it again")
    if not SAMPLE_RATES[0] <= rate <= SAMPLE_RATES[1] or n_channels > MAX_CHANNELS:
        limits = f"{SAMPLE_RATES[0]} to {SAMPLE_RATES[1]} Hz and {MAX_CHANNELS} channels"
        raise InputError(f"{path} has {n_channels} channels at {rate} Hz, past the limits of {limits}: convert it")


def _is_cut_short(path: Path, file: soundfile.SoundFile) -> bool:
    """For formats other than WAV whose length libsndfile corrects without a word."""
    if file.format != "NIST":
        return bool(re.search(r"SSND : \d+ \(should be", file.extra_info))
    with path.open("rb") as raw:
        count = re.search(rb"sample_count -i (\d+)", raw.read(1024))
    return count is not None and int(count[1]) > file.frames
