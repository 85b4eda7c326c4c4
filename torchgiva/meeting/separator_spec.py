"""How a run builds its separators."""

import hashlib
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from torch import nn

from torchgiva.separator import GuidedIVA
from torchgiva.settings import BEST_MIC, MOVING
from torchgiva.spatial.array import MicArray

_NO_EFFECT_ON_RESULTS = ("backend", "backward", "grad_iters", "check_values")


@dataclass(frozen=True)
class SeparatorSpec:
    """How to build a separator once the array and the rate are known."""

    settings: dict[str, Any] = field(default_factory=dict)
    model: Path | GuidedIVA | None = None

    @property
    def chooses_mics(self) -> bool:
        return self.settings.get("ref_mic") == BEST_MIC

    @property
    def has_own_stages(self) -> bool:
        """Whether the caller's model or modules run, and not only ours."""
        has_modules = any(isinstance(value, nn.Module | list | tuple) for value in self.settings.values())
        return has_modules or self.model is not None

    @property
    def _own_settings(self) -> dict[str, Any]:
        return self.settings | ({"ref_mic": None} if self.chooses_mics else {})

    def build(
        self, mics: MicArray | None, sample_rate: int, n_sources: int | None = None, moving: bool = False, **more: Any
    ) -> GuidedIVA:
        keywords: dict[str, Any] = {"sample_rate": sample_rate} | ({"n_sources": n_sources} if n_sources else {}) | more
        keywords = (MOVING if moving and self.model is None else {}) | self._own_settings | keywords
        return self._built(mics, keywords).eval()

    def _built(self, mics: MicArray | None, keywords: dict[str, Any]) -> GuidedIVA:
        if isinstance(self.model, GuidedIVA):
            return self.model._variant(mics, **keywords)
        return GuidedIVA(mics, **keywords) if self.model is None else GuidedIVA.load(self.model, mics, **keywords)

    def check(self) -> None:
        """Refuse settings that suit no array, before any work is done."""
        self._built(None, self._own_settings)

    def describe(self) -> dict[str, Any]:
        """Everything that changes the result, with the defaults filled in. Refuses settings that suit no array."""
        assert not isinstance(self.model, GuidedIVA)
        built = self._built(MicArray.circular(64, 1.0), self._own_settings)
        described = {name: value for name, value in asdict(built.settings).items() if name not in _NO_EFFECT_ON_RESULTS}
        if built.settings.method.array_defaults and self.model is None:
            described["n_iter"] = self.settings.get("n_iter")  # its default depends on the array
        return described | {
            "ref_mic": BEST_MIC if self.chooses_mics else built.settings.ref_mic,
            "source_model": built.source_model if isinstance(built.source_model, str) else "saved",
            "prior_strength": built.prior_strength.tolist(),
            "model": self.model and hashlib.sha256(self.model.read_bytes()).hexdigest(),
        }
