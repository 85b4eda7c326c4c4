"""Sharing independent blocks and files among a machine's cores.

Each worker computes on one thread. That suits 64 cores as well as 2, where splitting every small operation does not,
and a result does not depend on how many workers there are.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack
from functools import partial
from queue import SimpleQueue
from threading import Lock, Thread
from typing import Any, TypeVar

import torch

from torchgiva.errors import Doubt, collected_warnings
from torchgiva.machine.limits import core_limit, memory_limit
from torchgiva.machine.threads import keep_to_one_thread

Item = TypeVar("Item")
Result = TypeVar("Result")
_BYTES_PER_WORKER = 1 << 30  # of a meeting's block at its peak, with the blocks that wait
_BYTES_PER_SAMPLE_RATE = 1400  # where that is more: 32 channels at 48 kHz take 2 GB


def count_workers(samples_per_second: int = 0) -> int:
    """As many as PyTorch has threads and the job has cores, if their work fits in half of its memory.

    `samples_per_second` counts those of all channels. Other processes do not count: a moment's load would decide for
    the whole job, and workers that wait do not spin.
    """
    each = max(_BYTES_PER_WORKER, _BYTES_PER_SAMPLE_RATE * samples_per_second)
    return int(max(1, min(torch.get_num_threads(), core_limit(), memory_limit() / 2 / each)))


def _noted(function: Callable[..., Result], *arguments: Any) -> tuple[Result, list[tuple[int | None, Doubt]]]:
    with torch.no_grad(), collected_warnings() as doubts:
        return function(*arguments), doubts


def _fulfil(future: Future[Any], work: Callable[[], Any]) -> None:
    try:
        future.set_result(work())
    except BaseException as error:
        future.set_exception(error)
        del future, work  # or the traceback would keep them in a cycle


class Workers:
    """Threads that several jobs may share. With a `count` of 0, whoever asks for the work does it.

    There are no gradients in the work, and its warnings reach whoever takes its result.
    """

    def __init__(self, count: int) -> None:
        self.count, self._maps, self._is_closed, self._lock = count, set[object](), False, Lock()
        self._queue = SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]()
        # Python's own pool refuses work once the main thread has ended, though other threads may go on.
        self._threads = [Thread(target=self._serve, daemon=True) for _ in range(count)]
        for thread in self._threads:
            thread.start()

    def _serve(self) -> None:
        keep_to_one_thread()
        while task := self._queue.get():
            if self._is_closed:
                task[0].cancel()
            if task[0].set_running_or_notify_cancel():
                _fulfil(*task)
            del task  # and its tensors

    def close(self) -> None:
        """Work that has not begun is dropped."""
        with self._lock:
            self._is_closed = True
            for _ in self._threads:
                self._queue.put(None)
        for thread in self._threads:
            thread.join()

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        future, work = Future[Any](), partial(_noted, function, *arguments)
        if not self._threads:
            future.set_result(work())
            return future
        with self._lock:
            if self._is_closed:
                raise CancelledError
            self._queue.put((future, work))
        return future

    @staticmethod
    def _taken(future: Future[Any]) -> Any:
        result, doubts = future.result()
        for _, doubt in doubts:
            doubt.warn()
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


class WorkerPools(ExitStack):
    """`host` reads and prepares the work ahead of the device, and `compute` runs it there.

    A GPU is driven by the caller's thread, whose stream it then follows, unless it `has_own_thread`.
    """

    def __init__(self, device: torch.device, has_own_thread: bool = False, n_workers: int | None = None) -> None:
        super().__init__()
        self.device, self.host = device, Workers(count_workers() if n_workers is None else n_workers)
        self.compute = self.host if device.type == "cpu" else Workers(int(has_own_thread))
        self.callback(self.host.close)
        self.callback(self.compute.close)

    def map(
        self,
        read: Callable[[Item], Any],
        compute: Callable[[Any], Any],
        items: Iterable[Item],
        finish: Callable[[Any], Any] = lambda result: result,
    ) -> Iterator[Any]:
        """Take each item through three steps, of which the middle one runs on the device. The results are in order."""
        if self.compute is self.host:  # three maps would each keep only a third of the threads busy
            return self.host.map(lambda item: finish(compute(read(item))), items)
        return self.host.map(finish, self.compute.map(compute, self.host.map(read, items)))
