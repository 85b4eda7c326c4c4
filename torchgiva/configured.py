"""What a separator holds, and how it keeps that through assignments, pickles and state dicts of any release."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchgiva.errors import InputError, warn
from torchgiva.export.compiled import description_of
from torchgiva.models import ModelChoice
from torchgiva.postfilter.offline import PostFilter
from torchgiva.revisions import LATER_SETTINGS, LATEST, earliest_with
from torchgiva.settings import DECLARED, Settings, of_first_release
from torchgiva.spatial.shape import Shape, shape_of
from torchgiva.tensors.shapes import has_data


class ConfiguredModule(nn.Module):
    """The base of `GuidedIVA`, whose constructor sets these."""

    sample_rate: int
    positions: Any  # (mics, 3) in metres, or None
    prior_strength: Tensor
    prior_log_gain: nn.Parameter | None
    source_model: Any
    own_update: nn.Module | None
    own_postfilter: nn.Module | None
    _keywords: dict[str, Any]
    _shape: Shape | None

    def _configure(self, source_model: ModelChoice) -> None:
        """Derive from the constructor's keywords all that a revision decides."""
        is_named = isinstance(source_model, str)
        self._learns, before = not is_named or self.prior_strength.ndim == 2, getattr(self, "settings", None)
        n_mics = 0 if self.positions is None else len(self.positions)
        self.settings = settings = Settings.from_keywords(self._keywords, self._learns, n_mics)
        self.stft = settings.stft(self.sample_rate)
        self._version = settings.revision  # of the state dict
        suits = is_named and settings.method.auto_postfilter and settings.scale != "none"
        is_wanted = settings.postfilter == "neural" or (settings.postfilter == "auto" and suits)
        if settings.learn_postfilter and not is_wanted:
            raise InputError("learn_postfilter is set, but the post-filter is off: set postfilter to 'neural'")
        has_one = getattr(self, "postfilter", None) is not None
        # Learnt weights stay, since an optimiser may hold them.
        if not (is_wanted and has_one and (settings.learn_postfilter or before == settings)):
            self.postfilter = PostFilter(settings).to(self.prior_strength.device) if is_wanted else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"own_update": None, "own_postfilter": None} | state)
        for name in ("own_update", "own_postfilter"):
            if name in self._modules:
                del self.__dict__[name]
        if "positions" in self._buffers:  # as before release 0.5
            self.__dict__["positions"] = self._buffers.pop("positions")
        self._learns = not isinstance(self.source_model, str) or self.prior_strength.ndim == 2
        if "_keywords" not in state:  # pickled by the first release
            self._keywords, self._shape = of_first_release(asdict(self.settings)), shape_of(self.positions)
            self._configure(self.source_model)
        elif self.settings.revision != LATEST:
            self._keywords = self._keywords | {"revision": self.settings.revision}
        self._description = description_of(self)

    def __setattr__(self, name: str, value: Any) -> None:
        """A setting that is assigned later would be ignored without a word, so it takes effect or is refused."""
        if name == "n_iter":
            if (
                self.prior_log_gain is not None
                or self.prior_strength.ndim == 2
                or isinstance(self.source_model, nn.ModuleList)
            ):
                raise InputError("this separator has weights for each iteration: call separate(..., n_iter=N) instead")
            self.settings = replace(self.settings, n_iter=value)
            self._keywords = self._keywords | {"n_iter": value}
            self._description = description_of(self)
        elif name in DECLARED and not (name == "postfilter" and isinstance(value, nn.Module | None)):
            raise InputError(f"{name} cannot be changed once the separator is built: pass it to the constructor")
        else:
            super().__setattr__(name, value)

    @property
    def n_iter(self) -> int:
        """The number of iterations. It may be assigned."""
        return self.settings.n_iter

    @property
    def _has_default_iterations(self) -> bool:
        """Whether their number follows that of the microphones, since neither the caller nor any weights fixed it."""
        is_fixed = "n_iter" in self._keywords or self._learns or self.settings.learn_prior
        return not is_fixed and "n_iter" in self.settings.method.array_defaults

    def _stored_settings(self) -> dict[str, Any]:
        return asdict(self.settings) | ({"n_iter": None} if self._has_default_iterations else {})

    def _own_stages(self) -> dict[str, nn.Module]:
        """Those of the user's own, by the constructor's keyword."""
        stages = {"update": self.own_update, "postfilter": self.own_postfilter}
        return {name: stage for name, stage in stages.items() if stage is not None}

    def _changed_settings(self) -> list[str]:
        """Settings that differ from their defaults and did not exist in the first revision."""
        names = ("learn_postfilter", *LATER_SETTINGS)
        return [name for name in names if getattr(self.settings, name) != getattr(Settings, name)]

    @property
    def _holds_positions(self) -> bool:
        """Whether it has positions that `nn.Module` does not look after."""
        return self.positions is not None and not isinstance(self.positions, nn.Parameter)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        if self._holds_positions:
            destination[prefix + "positions"] = self.positions if keep_vars else self.positions.detach()
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *more: Any) -> None:
        stored, needed = metadata.get("version"), earliest_with(self._changed_settings())
        if stored in range(needed, LATEST) and "revision" not in self._keywords:
            self._keywords = self._keywords | {"revision": stored}
            self._configure(self.source_model)
            warn(
                "revision",
                f"the state dict is from torchgiva 0.{stored}, so the separator now has revision={stored}, with that "
                f"release's defaults and post-filter: build it with revision={stored} to keep this, or with "
                f"revision={LATEST} for today's",
            )
        if not isinstance(self.positions, nn.Parameter):
            self._load_positions(state.pop(prefix + "positions", None), prefix, more[-1])
        super()._load_from_state_dict(state, prefix, metadata, *more)
        if self.positions is not None and has_data(self.positions):
            self._shape = shape_of(self.positions)
        self._description = description_of(self)

    def _load_positions(self, stored: Tensor | None, prefix: str, errors: list[str]) -> None:
        """Either side may have no geometry."""
        if stored is None or self._shape is None:
            return
        if stored.shape != self.positions.shape:
            errors.append(
                f"size mismatch for {prefix}positions: {len(stored)} microphones, and not {len(self.positions)}"
            )
            return
        if (
            has_data(stored)
            and (stored.cpu() - torch.tensor(self._shape.points)).abs().max() > 1e-3 * self._shape.aperture
        ):
            warn(
                "other array",
                "the state dict holds another array, whose positions now replace yours: "
                "to keep yours, use GuidedIVA.load, or drop 'positions' and pass strict=False",
            )
        self.positions = stored.detach().clone().to(self.positions if has_data(self.positions) else stored)

    def _apply(self, convert: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def narrowing(tensor: Tensor) -> Tensor:
            try:
                return convert(tensor)
            except TypeError:  # Apple's GPUs have no float64
                return convert(tensor.float())

        if self._holds_positions:
            self.positions = narrowing(self.positions)
        return super()._apply(narrowing, recurse)
