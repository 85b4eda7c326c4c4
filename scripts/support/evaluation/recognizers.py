"""Two pretrained recognisers that fail in different ways, and word errors by them. They need the `speech` extra."""

import hashlib
import os
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from support.evaluation.field_scenes import FieldScene
from support.simulation.rooms import SAMPLE_RATE

JUDGES = ("wav2vec2", "whisper")
CTC_MODEL, WHISPER_MODEL = "facebook/wav2vec2-base-960h", "openai/whisper-base"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchgiva"
_MARGIN = 0.2  # seconds around a turn that was found


def _whisper() -> Callable[[np.ndarray], str]:
    """In 8 bits and greedy. It was trained on noisy speech, and guesses from the context."""
    import ctranslate2
    import faster_whisper

    folder = CACHE / "whisper-base-int8"
    if not (folder / "tokenizer.json").exists():
        converter = ctranslate2.converters.TransformersConverter(WHISPER_MODEL, copy_files=["tokenizer.json"])
        converter.convert(str(folder), quantization="int8", force=True)
    model = faster_whisper.WhisperModel(str(folder), "cpu", compute_type="int8", cpu_threads=torch.get_num_threads())
    options = {"beam_size": 1, "temperature": 0, "without_timestamps": True, "condition_on_previous_text": False}

    def transcribe(audio: np.ndarray) -> str:
        limit = min(10 + 6 * len(audio) // SAMPLE_RATE, 400)  # tokens: it may loop
        return " ".join(own.text for own in model.transcribe(audio, "en", max_new_tokens=limit, **options)[0])

    return transcribe


def _wav2vec2() -> Callable[[np.ndarray], str]:
    """It was trained on clean speech, and has no language model."""
    from transformers import AutoModelForCTC, AutoProcessor

    processor, model = AutoProcessor.from_pretrained(CTC_MODEL), AutoModelForCTC.from_pretrained(CTC_MODEL).eval()

    def transcribe(audio: np.ndarray) -> str:
        with torch.no_grad():
            scores = model(processor(audio, sampling_rate=SAMPLE_RATE, return_tensors="pt").input_values).logits
        return processor.batch_decode(scores.argmax(-1))[0]

    return transcribe


@cache
def _recognizer(judge: str) -> Callable[[np.ndarray], str]:
    return {"wav2vec2": _wav2vec2, "whisper": _whisper}[judge]()


def words(text: str) -> list[str]:
    return re.findall(r"[a-z']+", text.lower().replace("mr.", "mister").replace("mrs.", "missus"))


def heard(audio: Any, judge: str) -> list[str]:
    """Transcripts are kept on disk by their audio, since recognition takes far longer than separation."""
    audio = np.asarray(audio, np.float32)
    audio = audio / (abs(audio).max() + 1e-9) * 0.5
    path = CACHE / "transcripts" / f"{judge}-{hashlib.sha256(audio.tobytes()).hexdigest()[:24]}.txt"
    if not path.exists():
        text = _recognizer(judge)(audio)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    return words(path.read_text(encoding="utf-8"))


def edits(truth: Sequence[str], found: Sequence[str]) -> int:
    """Substitutions, deletions and insertions."""
    import jiwer

    if not (truth and found):
        return len(truth) + len(found)
    counted = jiwer.process_words(" ".join(truth), " ".join(found))
    return counted.substitutions + counted.deletions + counted.insertions


def turn_errors(scene: FieldScene, estimate: np.ndarray, judge: str) -> list[tuple[int, int]]:
    """The errors and the words of each turn."""
    return [(edits(words(text), heard(estimate[k, span], judge)), len(words(text))) for k, span, text in scene.turns]


def speaker_errors(
    texts: Sequence[str], turns: Sequence[tuple[Any, float, float]], tracks: Mapping[Any, Any], judge: str
) -> tuple[int, int]:
    """The errors and the words of each speaker's `texts`, with the speakers matched at best (cpWER)."""
    said: dict[Any, list[str]] = {}
    for name, start, end in sorted(turns, key=lambda turn: turn[1]):
        span = slice(max(0, round((start - _MARGIN) * SAMPLE_RATE)), round((end + _MARGIN) * SAMPLE_RATE))
        said.setdefault(name, []).extend(heard(tracks[name][span], judge))
    size = max(len(texts), len(said))
    truths = [*map(words, texts), *[list[str]()] * size][:size]
    costs = np.array([[edits(truth, own) for own in [*said.values(), *[[]] * size][:size]] for truth in truths])
    return int(costs[linear_sum_assignment(costs)].sum()), sum(map(len, truths))


def paired(errors: Any, rival: Any, sources: Sequence[str] | None = None) -> str:
    """Of (errors, words) for the same items: the rate, and its ratio to the rival's and its difference from that.

    The intervals hold 95% of 2000 resamplings of the items. Items with the same source, such as one utterance in
    several rooms, are resampled together.
    """
    which = np.arange(len(errors)) if sources is None else np.unique(sources, return_inverse=True)[1]
    own, other = (np.eye(which.max() + 1)[which].T @ np.array(counts, float) for counts in (errors, rival))
    draws = np.random.default_rng(0).integers(len(own), size=(2000, len(own)))
    wrong, rival_wrong, total = (values[draws].sum(1) for values in (own[:, 0], other[:, 0], own[:, 1]))
    ratio, gap = (np.quantile(v, [0.025, 0.975]) for v in (wrong / rival_wrong, 100 * (wrong - rival_wrong) / total))
    rate, rival_rate = (100 * values[:, 0].sum() / own[:, 1].sum() for values in (own, other))
    return (
        f"{rate:.1f} | {rate / max(rival_rate, 1e-9):.2f} ({ratio[0]:.2f} to {ratio[1]:.2f}) | "
        f"{rate - rival_rate:+.1f} ({gap[0]:+.1f} to {gap[1]:+.1f})"
    )
