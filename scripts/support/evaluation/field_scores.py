"""Scores without any permutation: output k counts as the talker at `doa[k]`."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.signal import fftconvolve

from support.evaluation.field_scenes import FieldScene
from support.simulation.rooms import SAMPLE_RATE

_TAPS = 512
_GOOD_ENOUGH_DB = 19


def filtered_sdr(truth: np.ndarray, found: np.ndarray) -> float:
    """BSS Eval's SDR for one signal: what a filter of 512 taps on `truth` explains, against the rest."""
    found = found.astype(float) + 1e-12
    own, cross = (fftconvolve(signal, truth[::-1])[len(truth) - 1 :][:_TAPS] for signal in (truth, found))
    own[0] *= 1 + 1e-9
    explained = cross @ solve_toeplitz(own, cross) / (found @ found)
    return float(10 * np.log10(explained / max(1 - explained, 1e-12)))


def _pairs(scene: FieldScene, estimate: np.ndarray, within: slice) -> list[tuple[np.ndarray, np.ndarray]]:
    return [(scene.images[k, span][within], estimate[k, span][within]) for k, span, _ in scene.turns]


def sdr(scene: FieldScene, estimate: np.ndarray, within: slice = slice(None)) -> float:
    """In dB, averaged over the turns."""
    return float(np.mean([filtered_sdr(*pair) for pair in _pairs(scene, estimate, within)]))


def microphone(scene: FieldScene) -> np.ndarray:
    return scene.mixture[:1].repeat(len(scene.doa), 0)


def is_harmed(scene: FieldScene, sdr_db: float, within: slice = slice(None)) -> bool:
    return sdr_db < min(_GOOD_ENOUGH_DB, sdr(scene, microphone(scene), within) - 1)


def level(scene: FieldScene, estimate: np.ndarray) -> float:
    """The gain in dB of the talker who loses most on their own output."""
    gains = (abs(truth @ found) / (truth @ truth) for truth, found in _pairs(scene, estimate, slice(None)))
    return float(20 * np.log10(min(gains) + 1e-8))


def leak(scene: FieldScene, estimate: np.ndarray) -> float:
    """The outputs' level in dB against the microphone's, more than half a second from their talkers' turns."""
    is_silent = np.ones(scene.images.shape, bool)
    for talker, span, _ in scene.turns:
        is_silent[talker, max(0, span.start - SAMPLE_RATE // 2) : span.stop + SAMPLE_RATE // 2] = False
    heard, left = ((signal**2 * is_silent).sum() for signal in (scene.mixture[0], estimate))
    return float(10 * np.log10(left / heard + 1e-8))


def _words(text: str) -> str:
    return " ".join(re.findall(r"[a-z']+", text.lower().replace("mr.", "mister").replace("mrs.", "missus")))


def word_error_rate(whisper: Any, results: Iterable[tuple[FieldScene, np.ndarray]]) -> float:
    """In percent, by a faster-whisper model with greedy decoding. A turn counts at most 150% of its words."""
    import jiwer

    options = {"beam_size": 1, "temperature": 0, "without_timestamps": True, "condition_on_previous_text": False}
    errors = total = 0
    for scene, estimate in results:
        for talker, span, text in scene.turns:
            audio = estimate[talker, span].astype(np.float32)
            segments = whisper.transcribe(0.5 * audio / (abs(audio).max() + 1e-9), max_new_tokens=60, **options)[0]
            counts = jiwer.process_words(_words(text), _words(" ".join(part.text for part in segments)) or "x")
            n_words = len(_words(text).split())
            errors += min(counts.substitutions + counts.deletions + counts.insertions, int(1.5 * n_words))
            total += n_words
    return 100 * errors / total
