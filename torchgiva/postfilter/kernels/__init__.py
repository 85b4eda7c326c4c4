"""The CPU's kernels of the post-filters. Each stands in for one named step, and is imported on first use."""

from functools import partial

import torch
from torch import Tensor

from torchgiva.backends import has_sound_kernel, kernel_name
from torchgiva.backends.agreement import is_trusted, worst
from torchgiva.postfilter.causal import CausalFilter
from torchgiva.postfilter.layers import PLAIN_STEPS, Steps


def steps_disagreement_db(device: torch.device, gradient: bool = False) -> float:
    """The power of the difference from the plain steps' output or gradient, relative to that."""
    from torchgiva.postfilter.kernels import band_sums_operator, residual_operator

    return worst(*(module.disagreement_db(device, gradient) for module in (band_sums_operator, residual_operator)))


def choose_steps(backend: str, like: Tensor, gradient: bool) -> Steps:
    check = partial(steps_disagreement_db, like.device)
    if kernel_name(backend, like) != "numba" or not has_sound_kernel("the post-filter's", like, gradient, check):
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
