"""Memory that one block frees serves the next.

glibc hands every large tensor back to the system, which has to clear it again while other threads wait.
"""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8  # of malloc.h
_KEPT_BYTES = 1 << 30


def reuse_freed_memory() -> None:
    """This holds for the whole process, so only a program may call it, and before it starts threads."""
    if platform.libc_ver()[0] == "glibc":
        # Only the first arena can hold a block over 64 MB.
        for option, value in ((_MMAP_MAX, 0), (_ARENA_MAX, 1), (_TRIM_THRESHOLD, _KEPT_BYTES)):
            ctypes.CDLL(None).mallopt(option, value)
