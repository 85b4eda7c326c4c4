"""Source models: what the iterations assume about a talker."""

from collections.abc import Sequence

from torch import nn

from torchgiva.errors import InputError, require_choice
from torchgiva.models.adapter import PlainModule
from torchgiva.models.band import Band
from torchgiva.models.base import Cells, Signals, SourceModel
from torchgiva.models.enhancer import FromEnhancer
from torchgiva.models.gauss import Gauss
from torchgiva.models.laplace import Laplace
from torchgiva.models.neural import Neural
from torchgiva.models.nmf import NMF
from torchgiva.models.student import Student

__all__ = ["NMF", "Band", "Cells", "FromEnhancer", "Gauss", "Laplace", "Neural", "Signals", "SourceModel", "Student"]

ModelChoice = str | nn.Module | Sequence[str | nn.Module]

NAMED_MODELS: dict[str, SourceModel] = {
    "laplace": Laplace(),
    "gauss": Gauss(),
    "band": Band(),
    "nmf": NMF(),
    "student": Student(),
}


def as_source_model(model: str | nn.Module) -> SourceModel:
    if isinstance(model, nn.Module):
        return model if isinstance(model, SourceModel) else PlainModule(model)
    require_choice("source model", model, NAMED_MODELS)
    return NAMED_MODELS[model]


def model_per_iteration(model: ModelChoice, n_iter: int, n_fading: int | None = None) -> list[SourceModel]:
    """Expand a name, a module, or a list with one of them per iteration. Band gets half of the last `n_fading`."""
    if isinstance(model, list | tuple | nn.ModuleList):
        if len(model) != n_iter:
            raise InputError(f"{len(model)} source models for n_iter={n_iter}: give one, or one per iteration")
        return [as_source_model(entry) for entry in model]
    # Models that vary over frequency can put different talkers in different bands, unless Gauss has sorted them first.
    n_gauss = n_iter // 2 if model in ("band", "nmf") else 0
    if model == "band" and n_fading:
        n_gauss = n_iter - n_fading + n_fading // 2
    return [NAMED_MODELS["gauss"]] * n_gauss + [as_source_model(model)] * (n_iter - n_gauss)  # type: ignore[arg-type]
