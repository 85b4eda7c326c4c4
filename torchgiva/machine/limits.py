"""The memory and the cores that this process may use. A container, Slurm and systemd limit them by control groups."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_ROOT, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _group_folders(controller: str) -> Iterator[Path]:
    """This process's group and all that hold it, in version 2 and in version 1. Any of them may set the limit."""
    groups = {"/"}
    with suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= {group} if not controllers or controller in controllers.split(",") else set()
    for path in map(PurePosixPath, groups):
        yield from (
            root.joinpath(*own.parts[1:]) for own in (path, *path.parents) for root in (_ROOT, _ROOT / controller)
        )


def _numbers(folder: Path, *names: str) -> list[int]:
    """None where a file is missing, or sets no limit."""
    try:
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


def memory_limit() -> float:
    """In bytes."""
    names = "memory.max", "memory.high", "memory.limit_in_bytes"
    limits = [limit for folder in _group_folders("memory") for name in names for limit in _numbers(folder, name)]
    with suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits, default=math.inf)


def core_limit() -> float:
    """By a quota of time. PyTorch already heeds a set of cores."""
    files = ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")
    quotas = (_numbers(folder, *names) for folder in _group_folders("cpu") for names in files)
    return min((math.ceil(quota[0] / quota[1]) for quota in quotas if len(quota) == 2), default=math.inf)
