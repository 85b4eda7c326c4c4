"""Large tensors on a CPU, where touching fresh memory can cost more than the arithmetic on it."""

import ctypes
import mmap
import sys
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchgiva.tensors.precision import needs_grad
from torchgiva.tensors.shapes import has_data

_HUGE_PAGE = 2 << 20  # bytes
_LARGEST_HEAP_BLOCK = 31 << 20


@cache
def _keep_freed_memory() -> None:
    """glibc hands freed memory back at once, unless it has seen a large block freed. Then it keeps twice that size."""
    torch.empty(_LARGEST_HEAP_BLOCK, dtype=torch.uint8, device="cpu")


@cache
def _madvise() -> Any:
    call = ctypes.CDLL(None).madvise
    call.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
    return call


def is_in_main_memory(tensor: Tensor) -> bool:
    return tensor.is_cpu and has_data(tensor)


def fresh(like: Tensor, shape: Sequence[int], dtype: torch.dtype | None = None) -> Tensor:
    """`like.new_empty`, on huge pages where Linux has them, as NumPy's arrays are. They fault five times as fast."""
    tensor = like.new_empty(shape, dtype=dtype)
    if sys.platform == "linux" and type(tensor) is Tensor and tensor.nbytes >= _HUGE_PAGE and is_in_main_memory(tensor):
        _keep_freed_memory()
        skipped = -tensor.data_ptr() % mmap.PAGESIZE
        _madvise()(tensor.data_ptr() + skipped, tensor.nbytes - skipped, getattr(mmap, "MADV_HUGEPAGE", 0))
    return tensor


def in_pieces(tensor: Tensor, size: int, axis: int) -> Sequence[Tensor]:
    """`split` on a CPU, so that what is made of each piece stays in its cache. Elsewhere the tensor stays whole."""
    return tensor.split(size, axis) if is_in_main_memory(tensor) else [tensor]


def joined(parts: Sequence[Tensor], axis: int) -> Tensor:
    """`torch.cat`, which leaves a single part as it is."""
    if len(parts) == 1:
        return parts[0]
    if needs_grad(*parts) or not is_in_main_memory(parts[0]):
        return torch.cat(list(parts), axis)
    shape = list(parts[0].shape)
    shape[axis] = sum(part.shape[axis] for part in parts)
    return torch.cat(list(parts), axis, out=fresh(parts[0], shape))
