"""Large tensors on a CPU, where touching fresh memory can cost more than the arithmetic on it."""

import ctypes
import mmap
import sys
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchgiva.tensors.shapes import has_data

_HUGE_PAGE = 2 << 20  # bytes


@cache
def _madvise() -> Any:
    call = ctypes.CDLL(None).madvise
    call.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
    return call


def is_in_main_memory(tensor: Tensor) -> bool:
    return tensor.device.type == "cpu" and has_data(tensor)


def fresh(like: Tensor, shape: Sequence[int], dtype: torch.dtype | None = None) -> Tensor:
    """`like.new_empty`, on huge pages where Linux has them, as NumPy's arrays are. They fault five times as fast."""
    tensor = like.new_empty(shape, dtype=dtype)
    if sys.platform == "linux" and is_in_main_memory(tensor) and tensor.nbytes >= 2 * _HUGE_PAGE:
        skipped = -tensor.data_ptr() % mmap.PAGESIZE
        _madvise()(tensor.data_ptr() + skipped, tensor.nbytes - skipped, getattr(mmap, "MADV_HUGEPAGE", 0))
    return tensor
