"""The CPU's kernels of the post-filters. Each stands in for one named step, and is imported on first use."""

from functools import partial

import torch
from torch import Tensor

from torchgiva.backends import kernel_name
from torchgiva.backends.agreement import is_trusted
from torchgiva.postfilter.causal import CausalFilter
from torchgiva.postfilter.parts import Parts


def parts_disagreement_db(device: torch.device) -> float:
    """The power of the difference from the plain band sums, relative to those."""
    from torchgiva.postfilter.kernels import band_sums_operator

    return band_sums_operator.disagreement_db(device)


def choose_parts(backend: str, like: Tensor) -> type[Parts]:
    """The kernel has no gradient, which saved too little. So band sums that need one are the plain ones."""
    name, check = "the post-filter's kernel", partial(parts_disagreement_db, like.device)
    if kernel_name(backend, like) != "numba" or not is_trusted(name, name, check):
        return Parts
    from torchgiva.postfilter.kernels import band_sums_operator

    return band_sums_operator.FusedParts


def live_disagreement_db() -> float:
    from torchgiva.postfilter.kernels import live_filter

    return live_filter.causal_disagreement_db()


def choose_causal_filter(backend: str, doa: Tensor) -> type[CausalFilter]:
    name = "the live post-filter's kernel"
    if kernel_name(backend, doa) != "numba" or not is_trusted(name, name, live_disagreement_db):
        return CausalFilter
    from torchgiva.postfilter.kernels import live_filter, live_operator

    return live_filter.FusedCausalFilter if doa.shape[1] <= live_operator.MOST_TALKERS else CausalFilter
