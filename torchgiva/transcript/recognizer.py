"""A speech recogniser from Hugging Face, by its name or from a folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchgiva.errors import InputError, warn

RATE = 16_000
# The first is the most accurate that a GPU runs quickly. On a CPU it would take several times the recording's length.
DEFAULTS = {"cuda": "openai/whisper-large-v3-turbo", "cpu": "openai/whisper-small"}
_TOKENS_PER_SECOND = 12  # more than anybody says, so that a model that repeats itself soon stops


def source_of(name: str) -> str:
    """A sentence on where the model comes from."""
    if Path(name).is_dir():
        return f"the recogniser is loaded from the folder {name}"
    return f"the recogniser is {name}, which is downloaded from Hugging Face unless it is in the cache"


class Recognizer:
    """`language` is a code or a name, or "auto"."""

    def __init__(self, name: str, device: torch.device, language: str = "auto") -> None:
        try:
            import transformers
        except ImportError as error:
            raise InputError("transcribing needs a recogniser: install torchgiva's 'speech' extra") from error
        transformers.logging.set_verbosity_error()
        try:
            self._pipeline: Any = transformers.pipeline("automatic-speech-recognition", name, device=device)
        except (OSError, ValueError) as error:
            cause = str(error).splitlines()[0][:200]
            raise InputError(
                f"the recogniser {name} cannot be loaded ({cause}): check its name and the network"
            ) from error
        self._is_whisper = self._pipeline.model.config.model_type == "whisper"
        self._config = self._pipeline.model.generation_config if self._is_whisper else None
        self.language = self._code(name, language.lower())

    def _code(self, name: str, language: str) -> str | None:
        """None for a model that takes no language."""
        from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

        code = TO_LANGUAGE_CODE.get(language, language)
        if getattr(self._config, "is_multilingual", False):
            if code != "auto" and f"<|{code}|>" not in self._config.lang_to_id:  # type: ignore[union-attr]
                raise InputError(f"{name} does not know the language {language!r}: give a code such as en or es")
            return code
        if self._is_whisper and code not in ("auto", "en"):
            raise InputError(f"{name} knows only English: for {language}, take a model without .en")
        if self._is_whisper and code == "auto":
            warn("language", f"{name} writes everything as English: for another --language, take a model without .en")
        return None

    def language_of(self, clips: Sequence[np.ndarray]) -> str | None:
        """Of one speaker, from up to 30 s, since a single short clip is often taken for another language."""
        if self.language != "auto":
            return self.language
        heard = self._pipeline.feature_extractor(np.concatenate(clips), sampling_rate=RATE, return_tensors="pt")
        model = self._pipeline.model
        token = int(model.detect_language(heard.input_features.to(model.device, model.dtype))[0])
        return next(name[2:-2] for name, own in model.generation_config.lang_to_id.items() if own == token)

    def words(self, clip: np.ndarray, language: str | None) -> str:
        """Of up to 30 s at 16 kHz."""
        how: dict[str, Any] = {"num_beams": 1, "max_new_tokens": 12 + int(_TOKENS_PER_SECOND * len(clip) / RATE)}
        how |= {"task": "transcribe", "language": language} if language else {}
        clip = np.pad(clip, (0, max(0, RATE // 4 - len(clip))))
        return " ".join(self._pipeline(clip, **({"generate_kwargs": how} if self._is_whisper else {}))["text"].split())
