"""Running other threads' work on the thread that started the run."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future
from functools import partial
from queue import SimpleQueue
from typing import Any


class CallerThread(Executor):
    """An executor that works only while its owner calls `serve`.

    CPU tensors are computed fastest there: any other thread starts an OpenMP pool of its own, and two pools slow
    each other down.
    """

    def __init__(self) -> None:
        self._queue: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()
        self._lock, self._is_open = threading.Lock(), True

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        future: Future[Any] = Future()
        with self._lock:
            if not self._is_open:
                raise CancelledError
            self._queue.put((future, partial(function, *arguments, **keywords)))
        return future

    def wake(self, *_: object) -> None:
        """Make one call of `serve` return."""
        self._queue.put(None)

    def serve(self) -> None:
        """Wait for one piece of work and do it, or until woken."""
        if (task := self._queue.get()) is None:
            return
        future, work = task
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)
        finally:
            future.cancel()  # after an interrupt; it does nothing to a finished future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._lock:
            self._is_open = False
        while not self._queue.empty():
            if task := self._queue.get():
                task[0].cancel()
