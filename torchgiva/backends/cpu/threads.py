"""Running a compiled kernel on as many of PyTorch's threads as there are free cores."""

import ctypes
import os
import threading
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchgiva.machine.threads import usable_threads


@cache
def _openmp_parallel() -> Any:
    """The entry to PyTorch's own thread pool, if it has one.

    Its threads spin for a while after each tensor operation, so a second pool would have to fight them for the cores.
    """
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


_POOL_OWNER = os.getpid()  # OpenMP's pool does not survive a fork


def run_on_threads(kernel: Any, n_tiles: int, arguments: list[Tensor | int | None], n_threads: int = 0) -> None:
    """A tensor is passed as its address, and None as null."""
    n_threads = min(usable_threads(n_threads or torch.get_num_threads()), n_tiles)
    values = [value.data_ptr() if isinstance(value, Tensor) else value or 0 for value in arguments]
    block = (ctypes.c_int64 * (3 + len(arguments)))(0, n_threads, n_tiles, *values)
    address = ctypes.addressof(block)
    if n_threads > 1 and os.getpid() == _POOL_OWNER and _openmp_parallel() is not None:
        _openmp_parallel()(kernel.address, address, n_threads, 0)
        return
    helpers = [threading.Thread(target=kernel.ctypes, args=(address,)) for _ in range(n_threads - 1)]
    for helper in helpers:
        helper.start()
    try:
        kernel.ctypes(address)
    finally:
        for helper in helpers:
            helper.join()
