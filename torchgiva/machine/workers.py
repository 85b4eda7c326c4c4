"""Sharing independent blocks and files among a machine's cores.

Each worker computes on one thread. That suits 64 cores as well as 2, where splitting every small operation does not,
and a result does not depend on how many workers there are.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar

import torch

from torchgiva.errors import collected_warnings, warn
from torchgiva.machine.threads import keep_to_one_thread

Item = TypeVar("Item")
Result = TypeVar("Result")
_BYTES_PER_WORKER = 1 << 30  # of a meeting's block at its peak, with the blocks that wait


def _memory_limit() -> float:
    """In bytes: the machine's, or its container's."""
    limits = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def count_workers() -> int:
    """As many as PyTorch has threads, if their work fits in half of the memory.

    Other processes do not count: a moment's load would decide for the whole job, and workers that wait do not spin.
    """
    return int(max(1, min(torch.get_num_threads(), _memory_limit() / 2 / _BYTES_PER_WORKER)))


def _noted(function: Callable[..., Result], *arguments: Any) -> tuple[Result, list[tuple[int | None, str]]]:
    with torch.no_grad(), collected_warnings() as doubts:
        return function(*arguments), doubts


class Workers:
    """Threads that several jobs may share. With a `count` of 0, whoever asks for the work does it.

    There are no gradients in the work, and its warnings reach whoever takes its result.
    """

    def __init__(self, count: int) -> None:
        self.count, self._maps = count, set[object]()
        self._pool = ThreadPoolExecutor(count, initializer=keep_to_one_thread) if count else None

    def close(self) -> None:
        """Work that has not begun is dropped."""
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        if self._pool:
            return self._pool.submit(_noted, function, *arguments)
        done: Future[Any] = Future()
        done.set_result(_noted(function, *arguments))
        return done

    @staticmethod
    def _taken(future: Future[Any]) -> Any:
        result, doubts = future.result()
        for _, message in doubts:
            warn(message)
        return result

    def run(self, function: Callable[..., Result], *arguments: Any) -> Result:
        return self._taken(self._submit(function, *arguments))

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """The results in order. Only as many are worked out ahead as keep the threads busy."""
        ahead: deque[Future[Any]] = deque()
        self._maps.add(token := object())
        try:
            for item in items:
                ahead.append(self._submit(function, item))
                while len(ahead) > -(-self.count // len(self._maps)):
                    yield self._taken(ahead.popleft())
            while ahead:
                yield self._taken(ahead.popleft())
        finally:
            self._maps.remove(token)
            for future in ahead:
                future.cancel()


INLINE = Workers(0)


class Crew(ExitStack):
    """Who does a job's work: `host` reads and prepares it ahead of the device, and `compute` runs it there.

    A GPU is driven by the caller's thread, whose stream it then follows, unless it `has_own_thread`.
    """

    def __init__(self, device: torch.device, has_own_thread: bool = False) -> None:
        super().__init__()
        self.device, self.host = device, Workers(count_workers())
        self.compute = self.host if device.type == "cpu" else Workers(int(has_own_thread))
        self.callback(self.host.close)
        self.callback(self.compute.close)
