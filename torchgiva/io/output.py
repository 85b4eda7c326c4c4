"""Writing talkers: atomically, and never clipped."""

import errno
import hashlib
import re
import shutil
import tempfile
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import soundfile

from torchgiva.errors import InputError, warn
from torchgiva.io.atomic import atomic_path
from torchgiva.io.audio import native_path
from torchgiva.io.scratch import naming_full_folder

if TYPE_CHECKING:
    from torch import Tensor

SAMPLE_FORMATS = {"float32": "FLOAT", "pcm16": "PCM_16", "pcm24": "PCM_24"}
_NAMED = 8
_CEILING = 0.999
_LONGEST_NAME = 240  # bytes: file systems allow 255
_UNSAFE = re.compile(r'^[.-]|[\x00-\x1f\x7f-\x9f\ud800-\udfff%/\\:*?"<>|~]|[^\S ]')
_SPOOL_IN_MEMORY = 8 << 20  # bytes
_COPY_SAMPLES = 1 << 20
_LARGEST_WAV_SAMPLES = 10**9  # beyond this a float WAV passes 4 GiB


def talker_path(folder: Path, name: str, index: int | str) -> Path:
    return folder / f"{name}_{index}.wav"


def as_file_name(text: str, limit: int = _LONGEST_NAME) -> str:
    """Any text as one part of a path, of at most `limit` bytes. Different texts give different names."""
    name = _UNSAFE.sub(lambda match: "".join(f"%{byte:02X}" for byte in match[0].encode(errors="surrogatepass")), text)
    if len(name.encode()) <= limit:
        return name
    return f"{name.encode()[: limit - 13].decode(errors='ignore')}~{hashlib.sha256(name.encode()).hexdigest()[:12]}"


def distinct_file_names(texts: Sequence[str], limit: int = _LONGEST_NAME) -> list[str]:
    """`as_file_name` of each, which also differ on a file system that ignores case and how accents are composed."""
    names, taken = [], set()
    for text in texts:
        name = as_file_name(text, limit)
        if unicodedata.normalize("NFC", name).casefold() in taken:
            name = f"{as_file_name(text, limit - 7)}~{hashlib.sha256(name.encode()).hexdigest()[:6]}"
        names.append(name)
        taken.add(unicodedata.normalize("NFC", name).casefold())
    return names


def require_no_input(outputs: Iterable[Path], is_input: Callable[[Path], bool]) -> None:
    """`is_input` is asked about resolved paths."""
    for path in outputs:
        if is_input(path.resolve()):
            raise InputError(f"the output {path} would replace an input: write to another folder")


def require_writable(folder: Path) -> None:
    """Before any work is done. The folder need not exist yet."""
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file: give -o a folder")
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
            raise
        raise InputError(
            f"the folder {nearest} is read-only, so nothing can be written there: give -o another"
        ) from error


def warn_about_stale(found: Iterable[Path], written: Iterable[Path]) -> None:
    """About the files that could pass for this run's."""
    stale = sorted(set(found) - set(written))
    names = ", ".join(path.name for path in stale[:_NAMED]) + f" and {len(stale) - _NAMED} more" * (len(stale) > _NAMED)
    if stale:
        warn("stale", f"{stale[0].parent} still holds {names} from an earlier run: delete what you do not need")


def set_aside(path: Path) -> Path:
    """Rename a file that may hold somebody's work, to NAME.old1 or the next free number."""
    return path.rename(next(old for n in count(1) if not (old := path.with_name(f"{path.name}.old{n}")).exists()))


class Spool(ExitStack):
    """Talkers that arrive piece by piece. Their gain is known only at the end, so long ones wait in temporary files."""

    def __init__(self, scratch: Path) -> None:
        super().__init__()
        self.scratch, self.peak, self.n_samples = scratch, 0.0, 0
        self._files: list[tempfile.SpooledTemporaryFile[bytes]] = []

    def __len__(self) -> int:
        return len(self._files)

    def add(self, piece: "Tensor") -> None:
        """(talkers, samples)."""
        # NumPy copies on this thread alone, where torch would wake a thread pool to compete with the separation.
        talkers = np.ascontiguousarray(piece.numpy(force=True), np.float32)
        top = float(np.maximum(talkers.max(initial=0), -talkers.min(initial=0)))
        if not np.isfinite(top):
            raise InputError("the result is not finite: check the recording's level and the model's weights")
        self.peak, self.n_samples = max(self.peak, top), self.n_samples + talkers.shape[1]
        self._files = self._files or [
            self.enter_context(tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY, dir=str(self.scratch)))  # noqa: SIM115
            for _ in talkers
        ]
        with naming_full_folder(self.scratch):
            for file, talker in zip(self._files, talkers, strict=True):
                file.write(talker.data)

    def save(self, paths: Sequence[Path], sample_rate: int, sample_format: str) -> float:
        """Write one file per talker. Returns the gain applied, which is 1 unless a talker would clip."""
        gain = _CEILING / max(self.peak, _CEILING)
        container = "WAV" if self.n_samples <= _LARGEST_WAV_SAMPLES else "RF64"
        with ExitStack() as stack:  # all are moved into place together, at the end
            for spooled, path in zip(self._files, paths, strict=True):
                partial = stack.enter_context(atomic_path(path, self.scratch))
                partial.touch()  # so that a refusal comes as an OSError that names its cause
                spooled.seek(0)
                try:
                    with soundfile.SoundFile(
                        native_path(partial), "w", sample_rate, 1, SAMPLE_FORMATS[sample_format], format=container
                    ) as file:
                        while chunk := spooled.read(4 * _COPY_SAMPLES):
                            file.write(np.frombuffer(chunk, np.float32) * np.float32(gain))
                except (soundfile.SoundFileError, AssertionError) as error:  # soundfile asserts on a short write
                    if shutil.disk_usage(self.scratch).free < 4 * _COPY_SAMPLES:
                        raise OSError(errno.ENOSPC, "No space left on device", str(path)) from error
                    raise OSError(errno.EIO, "Writing failed; check the disk and its quota", str(path)) from error
        return gain


def write_talkers(
    pieces: Iterable["Tensor"],
    folder: Path,
    name: str,
    sample_rate: int,
    sample_format: str = "float32",
    scratch: Path | None = None,
    labels: Sequence[str] = (),
) -> tuple[list[Path], float]:
    """Write consecutive pieces (talkers, samples) to NAME_0.wav and so on, or to NAME_LABEL.wav.

    Returns the paths and the gain applied.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with Spool(scratch or folder) as spool:
        for piece in pieces:
            spool.add(piece)
        paths = [talker_path(folder, name, label) for label in labels or map(str, range(len(spool)))]
        return paths, spool.save(paths, sample_rate, sample_format)
