"""The CPU's kernels of the post-filters. Each stands in for one named step, and is imported on first use."""

from functools import partial

import torch
from torch import Tensor

from torchgiva.backends import kernel_name
from torchgiva.backends.agreement import is_trusted, worst
from torchgiva.postfilter.causal import CausalFilter
from torchgiva.postfilter.layers import PLAIN_STEPS, Steps


def steps_disagreement_db(device: torch.device) -> float:
    """The power of the difference from the plain steps' output, relative to that."""
    from torchgiva.postfilter.kernels import band_sums_operator, residual_operator

    return worst(*(module.disagreement_db(device) for module in (band_sums_operator, residual_operator)))


def choose_steps(backend: str, like: Tensor) -> Steps:
    """The kernels have no gradients, which saved too little. So a step that needs one is the plain step."""
    name, check = "the post-filter's kernel", partial(steps_disagreement_db, like.device)
    if kernel_name(backend, like) != "numba" or not is_trusted(name, name, check):
        return PLAIN_STEPS
    from torchgiva.postfilter.kernels import band_sums_operator, residual_operator

    return Steps(band_sums_operator.FusedParts, residual_operator.fused_residual)


def live_disagreement_db() -> float:
    from torchgiva.postfilter.kernels import live_filter

    return live_filter.causal_disagreement_db()


def choose_causal_filter(backend: str, doa: Tensor) -> type[CausalFilter]:
    name = "the live post-filter's kernel"
    if kernel_name(backend, doa) != "numba" or not is_trusted(name, name, live_disagreement_db):
        return CausalFilter
    from torchgiva.postfilter.kernels import live_filter, live_operator

    return live_filter.FusedCausalFilter if doa.shape[1] <= live_operator.MOST_TALKERS else CausalFilter
