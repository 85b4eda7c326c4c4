"""Small tensors that depend on the settings alone. Making them again in every call would keep a GPU waiting."""

from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchgiva.tensors.shapes import is_capturing

Made = TypeVar("Made")
_MOST_KEPT = 48


def _is_recorded(like: Tensor) -> bool:
    """A trace has to hold its own constants."""
    return torch.jit.is_tracing() or torch.compiler.is_compiling() or type(like) is not Tensor


def constant(make: Callable[..., Made]) -> Callable[..., Made]:
    """Keep the latest results of `make(like, *settings)`, which reads only the type and device of `like`.

    They are shared, so nothing may write to them. A CUDA graph may not copy from the host, so it takes those of an
    earlier call, which then stay for good.
    """
    latest: OrderedDict[Any, tuple[Any, Made]] = OrderedDict()  # with the CUDA stream that it was made on
    in_graphs: dict[Any, Made] = {}

    @wraps(make)
    def get(like: Tensor, *settings: Any) -> Made:
        if _is_recorded(like):
            return make(like, *settings)
        key = like.dtype, like.device, *settings
        if is_capturing(like):
            if key not in in_graphs and (known := latest.get(key)):
                in_graphs[key] = known[1]
            return in_graphs[key] if key in in_graphs else make(like, *settings)
        known, stream = latest.get(key), like.is_cuda and torch.cuda.current_stream(like.device)
        if known is None or known[0] != stream:
            with torch.inference_mode(False):
                known = stream, make(torch.empty(0, dtype=like.dtype, device=like.device), *settings)
        latest[key] = known
        with suppress(KeyError):  # another thread may have dropped it
            latest.move_to_end(key)
        if len(latest) > _MOST_KEPT:
            latest.popitem(last=False)
        return known[1]

    return get


@constant
def counting(like: Tensor, start: int, stop: int, step: int = 1, unit: float = 1.0) -> Tensor:
    """`range(start, stop, step)` times `unit`, as real numbers."""
    return torch.arange(start, stop, step, dtype=like.dtype.to_real(), device=like.device) * unit


@constant
def identity(like: Tensor, size: int) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


@constant
def number(like: Tensor, value: float) -> Tensor:
    """Real, and without axes."""
    return torch.full((), value, dtype=like.dtype.to_real(), device=like.device)
