"""No more threads than other processes leave cores for.

OpenMP's threads spin until the last of them is done. If that one shares its core, every operation waits for the
scheduler, and two threads are far slower than one. Linux tells how busy the cores are. Elsewhere nothing is limited.
"""

import ctypes
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch

_SHORTEST_LOOK = 0.25  # seconds: the kernel counts in steps of 10 ms
_SLACK = 0.25  # of a core, which others may use unheeded


class _Usage(NamedTuple):
    at: float  # seconds
    by_others: float  # seconds of the cores that this process may use
    n_cores: int


def _usage() -> _Usage | None:
    try:
        cores, lines = {f"cpu{core}" for core in os.sched_getaffinity(0)}, Path("/proc/stat").read_text().splitlines()
        rows = [row for row in map(str.split, lines) if row and row[0] in cores]
        ticks = sum(int(row[column]) for row in rows for column in (1, 2, 3, 6, 7))  # not idle, waiting or stolen
        return _Usage(time.monotonic(), ticks / os.sysconf("SC_CLK_TCK") - time.process_time(), len(cores))
    except (AttributeError, OSError, ValueError, IndexError):
        return None


class _Load:
    def __init__(self) -> None:
        self.last, self.free = _usage(), None

    def free_cores(self) -> int | None:
        """Since the last look. None if nothing else runs, or nothing is known."""
        last = self.last
        if last is not None and time.monotonic() - last.at > _SHORTEST_LOOK and (now := _usage()):
            taken = (now.by_others - last.by_others) / (now.at - last.at) - _SLACK
            is_busy = taken > 0 and now.n_cores == last.n_cores
            self.last, self.free = now, max(1, int(now.n_cores - taken)) if is_busy else None  # type: ignore[assignment]
        return self.free


_load, _here = _Load(), threading.local()
if hasattr(os, "register_at_fork"):  # a child's own time starts again from zero
    os.register_at_fork(after_in_child=_load.__init__)  # type: ignore[misc]


@cache
def _setters() -> tuple[Any, Any] | None:
    """OpenMP's and MKL's. Unlike `torch.set_num_threads`, they leave the program's other threads alone."""
    # Linux and macOS search a library's dependencies for a name. Windows does not, so there each is asked.
    own = Path(torch.__file__).parent / "lib"
    names = [torch._C.__file__, *(str(own / name) for name in ("libiomp5md.dll", "libomp.dll", "torch_cpu.dll"))]
    libraries = []
    for name in names:
        with suppress(OSError):
            libraries.append(ctypes.CDLL(name))
    openmp, mkl = (
        next((getattr(library, symbol) for library in libraries if hasattr(library, symbol)), None)
        for symbol in ("omp_set_num_threads", "MKL_Set_Num_Threads_Local")
    )
    return None if openmp is None else (openmp, mkl or (lambda _: 0))


def usable_threads(wanted: int) -> int:
    """A program that asks for deterministic algorithms gets what it set, since rounding may follow the count."""
    is_free = wanted == 1 or torch.are_deterministic_algorithms_enabled()
    return wanted if is_free else min(wanted, _load.free_cores() or wanted)


@contextmanager
def on_free_cores() -> Iterator[None]:
    """Inside another such block, it may also go back up to the number that the program set."""
    before, outer = torch.get_num_threads(), getattr(_here, "wanted", None)
    count, setters = usable_threads(outer or before), _setters()
    if count == before or setters is None:
        yield
        return
    setters[0](count)
    mkl_before, _here.wanted = setters[1](count), outer or before
    try:
        yield
    finally:
        setters[0](before)
        setters[1](mkl_before)
        _here.wanted = outer


def keep_to_one_thread() -> None:
    """For the calling thread alone, and for good."""
    torch.get_num_threads()  # PyTorch sets a new thread's count at its first question
    for setter in _setters() or ():
        setter(1)
