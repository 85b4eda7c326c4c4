"""The choice between a stream's plain post-filter and the CPU's kernel, which is imported on first use."""

import importlib
from typing import Any

from torch import Tensor

from torchgiva.backends import kernel_name
from torchgiva.backends.agreement import is_trusted
from torchgiva.stages.postfilter.causal import CausalFilter


def fused() -> Any:
    return importlib.import_module("torchgiva.stages.postfilter.fused")


def choose_causal_filter(backend: str, doa: Tensor) -> type[CausalFilter]:
    name = "the live post-filter's kernel"
    is_fused = kernel_name(backend, doa) == "numba" and is_trusted(name, name, lambda: fused().causal_disagreement_db())
    return (
        fused().FusedCausalFilter if is_fused and doa.shape[1] <= fused().live_operator.MOST_TALKERS else CausalFilter
    )
