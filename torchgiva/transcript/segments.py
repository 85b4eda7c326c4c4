"""Who said what: the turns of each track, as a recogniser hears them."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgiva.diarization.speakers import Stretch, united
from torchgiva.io.readers import at_rate
from torchgiva.io.recording import Recording
from torchgiva.signal.runs import runs
from torchgiva.signal.speech import frame_size, speech_logits
from torchgiva.transcript.recognizer import RATE, Recognizer

_LONGEST_SECONDS = 25.0  # Whisper hears 30
_JOINED_SECONDS = 1.0  # a recogniser does better on a sentence than on its pieces
_MARGIN_SECONDS = 0.15
_STEP = RATE // 50


class Clip(NamedTuple):
    speaker: str | None
    track: Path
    start: float
    end: float

    def read(self) -> np.ndarray:
        """At the recogniser's rate and level."""
        source = Recording([self.track])
        first, last = (
            round(at * source.sample_rate) for at in (self.start - _MARGIN_SECONDS, self.end + _MARGIN_SECONDS)
        )
        audio = at_rate(source.read(max(0, first), min(last, source.n_samples))[0], source.sample_rate, RATE)
        return (audio * (0.5 / (audio.abs().max() + 1e-20))).numpy()


class Segment(NamedTuple):
    speaker: str | None
    start: float
    end: float
    words: str
    progress: np.ndarray  # at even steps from its start to its end, the share of its speech that has been said


def speech_stretches(blocks: Iterable[Tensor], sample_rate: int) -> list[Stretch]:
    """Of consecutive (samples,)."""
    stretches, done, size = [], 0, frame_size(sample_rate)
    for block in blocks:
        marks = runs((speech_logits(block[None], sample_rate)[0] > 0).numpy())
        stretches += [
            ((done + a * size) / sample_rate, (done + min(b * size, len(block))) / sample_rate) for a, b in marks
        ]
        done += len(block)
    return [(start, end) for start, end in united(stretches, 0.3) if end - start > 0.15]


def _steps(audio: np.ndarray) -> np.ndarray:
    return np.square(np.pad(audio, (0, -len(audio) % _STEP)).reshape(-1, _STEP)).mean(1)


def _cut_at_pauses(clip: Clip) -> Iterator[Clip]:
    while clip.end - clip.start > _LONGEST_SECONDS:
        window = clip._replace(
            start=clip.start + _LONGEST_SECONDS / 3, end=min(clip.start + _LONGEST_SECONDS, clip.end - 1)
        )
        power = np.convolve(_steps(window.read()), np.ones(15), "valid")
        cut = round(window.start + int(power.argmin()) * _STEP / RATE, 3)
        yield clip._replace(end=cut)
        clip = clip._replace(start=cut)
    yield clip


def clips_of(turns: Sequence[tuple[Any, float, float]], tracks: dict[Any, Path]) -> list[Clip]:
    """By rising start. A speaker's turns are joined across a short pause, unless somebody else begins in it."""
    clips, starts = [], np.array([start for _, start, _ in turns])
    for speaker, track in tracks.items():
        own: list[Stretch] = []
        for start, end in united([turn[1:] for turn in turns if turn[0] == speaker]):
            paused = own[-1][1] if own else -np.inf
            if start - paused < _JOINED_SECONDS and not ((starts > paused - 0.3) & (starts < start)).any():
                start = own.pop()[0]
            own.append((start, end))
        clips += [part for span in own for part in _cut_at_pauses(Clip(speaker, track, *span))]
    return sorted(clips, key=lambda clip: clip.start)


def languages_of(clips: Sequence[Clip], recognizer: Recognizer) -> dict[str | None, str | None]:
    """Each speaker's, from their longest clips. One who says too little to tell is given the main speaker's."""
    said = {clip.speaker: sum(c.end - c.start for c in clips if c.speaker == clip.speaker) for clip in clips}
    longest, languages = sorted(clips, key=lambda clip: clip.start - clip.end), dict[str | None, str | None]()
    for speaker in sorted(said, key=lambda speaker: -said[speaker]):
        own = [clip.read() for clip in [clip for clip in longest if clip.speaker == speaker][:8]]
        languages[speaker] = (
            next(iter(languages.values())) if languages and said[speaker] < 3 else recognizer.language_of(own)
        )
    return languages


@torch.no_grad()
def transcribed(clip: Clip, recognizer: Recognizer, language: str | None) -> Segment:
    power = _steps(audio := clip.read())
    spoken = np.cumsum([0, *(0.05 + (power > 0.02 * power.mean()))])
    words = recognizer.words(audio, language) if audio.any() else ""
    return Segment(clip.speaker, clip.start, clip.end, words, spoken / spoken[-1])
