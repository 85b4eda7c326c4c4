"""Reading a WAV file's plain samples. libsndfile converts every channel, however few are wanted, and does so slowly."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

from torchgiva.io.pcm import PcmFormat
from torchgiva.io.values import Picked
from torchgiva.io.wav_header import WavHeader

_ENCODINGS = {"PCM_16": "s16le", "PCM_24": "s24le", "PCM_32": "s32le", "FLOAT": "f32le"}  # by libsndfile's names
_CACHED_BYTES = 1 << 18


@dataclass(frozen=True)
class PlainSamples:
    format: PcmFormat
    offset: int  # in bytes

    @classmethod
    def of(cls, header: WavHeader, file: soundfile.SoundFile) -> "PlainSamples | None":
        """None unless libsndfile has found the same samples as the `header`."""
        encoding = "s24-32le" if header.is_low_aligned else _ENCODINGS.get(file.subtype)
        if encoding is None:
            return None
        found = PcmFormat(encoding, file.samplerate, file.channels)
        agrees = len(header.sample_bytes) // found.frame_bytes == file.frames
        return cls(found, header.sample_bytes.start) if agrees else None

    def read(self, path: Path, start: int, stop: int, channels: Picked) -> np.ndarray:
        """float32 (channels, samples). It is short if the file has been cut since."""
        size, done = self.format.frame_bytes, 0
        samples = np.empty((len(self.format.decode(b"", channels)), max(0, stop - start)), np.float32)
        with path.open("rb") as file:
            file.seek(self.offset + start * size)
            while len(data := file.read(min(_CACHED_BYTES // size, samples.shape[1] - done) * size)) >= size:
                piece = self.format.decode(data, channels)
                samples[:, done : done + piece.shape[1]] = piece
                done += piece.shape[1]
        return samples[:, :done]
