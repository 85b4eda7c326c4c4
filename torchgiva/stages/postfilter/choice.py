"""The choice between the plain post-filters and the CPU's kernels, which are imported on first use."""

import importlib
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchgiva.backends.agreement import is_trusted
from torchgiva.signal.parts import Parts
from torchgiva.signal.residual import residual_layer
from torchgiva.stages.postfilter.causal import CausalFilter
from torchgiva.tensors.shapes import has_data


def kernels() -> Any:
    return importlib.import_module("torchgiva.stages.postfilter.fused")


def _suits(backend: str, like: Tensor) -> bool:
    return backend in ("auto", "numba") and like.device.type == "cpu" and has_data(like)


def choose_offline(backend: str, like: Tensor) -> tuple[type[Parts], Callable[..., Tensor]]:
    """The kind of parts, and the residual layer."""
    name = "the post-filter's kernel"
    if _suits(backend, like) and is_trusted(name, name, lambda: kernels().offline_disagreement_db()):
        return kernels().FusedParts, kernels().fused_residual
    return Parts, residual_layer


def choose_causal_filter(backend: str, doa: Tensor) -> type[CausalFilter]:
    name = "the live post-filter's kernel"
    is_fused = _suits(backend, doa) and is_trusted(name, name, lambda: kernels().causal_disagreement_db())
    return kernels().FusedCausalFilter if is_fused and doa.shape[1] <= kernels().live.MOST_TALKERS else CausalFilter
