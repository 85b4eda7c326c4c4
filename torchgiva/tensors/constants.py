"""Small tensors that depend on the settings alone. Making them again in every call would keep a GPU waiting."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar

import torch
from torch import Tensor

Made = TypeVar("Made")


def _can_keep(like: Tensor) -> bool:
    """A trace or a CUDA graph has to hold its own constants."""
    is_recorded = torch.jit.is_tracing() or torch.compiler.is_compiling() or type(like) is not Tensor
    return not (is_recorded or (like.is_cuda and torch.cuda.is_current_stream_capturing()))


def constant(make: Callable[..., Made]) -> Callable[..., Made]:
    """Keep the latest results of `make(like, *settings)`, which reads only the type and device of `like`.

    They are shared, so nothing may write to them.
    """

    @lru_cache(16)
    def kept(dtype: torch.dtype, device: torch.device, queue: Any, *settings: Any) -> Made:
        with torch.inference_mode(False):
            return make(torch.empty(0, dtype=dtype, device=device), *settings)

    @wraps(make)
    def get(like: Tensor, *settings: Any) -> Made:
        if not _can_keep(like):
            return make(like, *settings)
        return kept(like.dtype, like.device, like.is_cuda and torch.cuda.current_stream(like.device), *settings)

    return get


@constant
def counting(like: Tensor, start: int, stop: int, step: int = 1, unit: float = 1.0) -> Tensor:
    """`range(start, stop, step)` times `unit`, as real numbers."""
    return torch.arange(start, stop, step, dtype=like.dtype.to_real(), device=like.device) * unit


@constant
def identity(like: Tensor, size: int) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)
