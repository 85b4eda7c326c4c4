"""Writing talkers: atomically, and never clipped."""

import errno
import shutil
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import soundfile
from torch import Tensor

from torchgiva.errors import InputError
from torchgiva.io.atomic import atomic_path
from torchgiva.io.audio import native_path

SAMPLE_FORMATS = {"float32": "FLOAT", "pcm16": "PCM_16", "pcm24": "PCM_24"}
_CEILING = 0.999
_SPOOL_IN_MEMORY = 32 << 20  # bytes
_COPY_SAMPLES = 1 << 20
_LARGEST_WAV_SAMPLES = 10**9  # beyond this a float WAV passes 4 GiB


def talker_path(folder: Path, name: str, index: int) -> Path:
    return folder / f"{name}_{index}.wav"


def write_talkers(
    pieces: Iterable[Tensor],
    folder: Path,
    name: str,
    sample_rate: int,
    sample_format: str = "float32",
    scratch: Path | None = None,
) -> tuple[list[Path], float]:
    """Write consecutive pieces (talkers, samples) to NAME_0.wav and so on. Returns the paths and the gain applied.

    The gain is 1 unless a talker would clip. It is known only at the end, so long results wait in a temporary file.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        spools: list[tempfile.SpooledTemporaryFile[bytes]] = []
        peak, n_samples = 0.0, 0
        for piece in pieces:
            # NumPy copies on this thread alone, where torch would wake a thread pool to compete with the separation.
            talkers = np.ascontiguousarray(piece.numpy(force=True), np.float32)
            top = float(np.maximum(talkers.max(), -talkers.min()))
            if not np.isfinite(top):
                raise InputError("the result is not finite: check the recording's level and the model's weights")
            peak, n_samples = max(peak, top), n_samples + talkers.shape[1]
            spools = spools or [
                stack.enter_context(tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY, dir=str(scratch or folder)))
                for _ in talkers
            ]
            for spool, talker in zip(spools, talkers, strict=True):
                spool.write(talker.data)
        gain = _CEILING / max(peak, _CEILING)
        paths = [talker_path(folder, name, index) for index in range(len(spools))]
        container = "WAV" if n_samples <= _LARGEST_WAV_SAMPLES else "RF64"
        for spool, path in zip(spools, paths, strict=True):
            partial = stack.enter_context(atomic_path(path, scratch))  # all are moved into place together, at the end
            partial.touch()  # so that a refusal comes as an OSError that names its cause
            spool.seek(0)
            try:
                with soundfile.SoundFile(
                    native_path(partial), "w", sample_rate, 1, SAMPLE_FORMATS[sample_format], format=container
                ) as file:
                    while chunk := spool.read(4 * _COPY_SAMPLES):
                        file.write(np.frombuffer(chunk, np.float32) * np.float32(gain))
            except (soundfile.SoundFileError, AssertionError) as error:  # soundfile asserts on a short write
                if shutil.disk_usage(folder).free < 4 * _COPY_SAMPLES:
                    raise OSError(errno.ENOSPC, "No space left on device", str(path)) from error
                raise OSError(errno.EIO, "Writing failed; check the disk and its quota", str(path)) from error
    return paths, gain
