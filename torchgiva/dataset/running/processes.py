"""Worker processes. Much of a short item's time is spent in Python, so threads would wait for each other."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from functools import partial
from itertools import cycle
from typing import Any

import torch

from torchgiva.dataset.planning import Job
from torchgiva.dataset.running.disk_to_disk import Outcome, Step, Task, Worker, WorkerSetup, failure
from torchgiva.errors import InputError
from torchgiva.machine.forks import Fork, ForkDied
from torchgiva.machine.workers import WorkerPools, count_workers

Submit = Callable[[list[Job]], Future[list[Outcome]]]
_LONG_SECONDS = 120  # a longer recording has several blocks, which the threads share


class _Processes(ExitStack):
    """Each calls a `method` of its own `Worker`, which has no GPU. They are started when they are first needed."""

    def __init__(self, setup: WorkerSetup, count: int, method: Step) -> None:
        super().__init__()
        self._function = partial(method, Worker(setup, WorkerPools(torch.device("cpu"), n_workers=0)))
        self._callers, self._forks = [ThreadPoolExecutor(1) for _ in range(count)], dict[int, Fork]()
        self._running = list[Future[list[Outcome]]]()
        for caller in self._callers:
            self.callback(caller.shutdown)
        self.callback(self._stop)

    def _stop(self) -> None:
        for caller in self._callers:
            caller.shutdown(wait=False, cancel_futures=True)
        for fork in self._forks.values():
            fork.close()

    def _watched(self, batch: Future[list[Outcome]]) -> Future[list[Outcome]]:
        self._running = [*(own for own in self._running if not own.done()), batch]
        return batch

    def _start_missing(self) -> None:
        for number in range(len(self._callers)):
            if number not in self._forks or self._forks[number].has_died:
                wait(self._running)
                if dead := self._forks.get(number):
                    dead.close()
                self._forks[number] = Fork(self._function)

    def _ask(self, number: int, instead: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """`instead` is called in this process, if that one has died of the call before."""
        fork = self._forks[number]

        def call() -> Any:
            try:
                return (instead if fork.has_died else fork)(*arguments)
            except ForkDied:
                raise InputError(
                    "the worker process died, most likely for lack of memory: run the command again, "
                    "if need be with fewer workers (OMP_NUM_THREADS)"
                ) from None

        return self._callers[number].submit(call)


class SeparatingProcesses(_Processes):
    """On a CPU, each takes whole batches. `in_threads` gets the first, so that kernels are compiled only once."""

    def __init__(self, setup: WorkerSetup, count: int, in_threads: Submit) -> None:
        super().__init__(setup, count, Worker.process)
        self._in_threads, self._is_warm = in_threads, False
        self.submitters: list[Submit] = [partial(self._submit, number) for number in range(count)]

    def _submit(self, number: int, jobs: list[Job]) -> Future[list[Outcome]]:
        recording, count = jobs[0].recording, len(self._callers)
        n_fitting = min(count, count_workers(len(recording.channels) * recording.sample_rate))
        is_long = recording.n_samples > _LONG_SECONDS * recording.sample_rate
        if n_fitting == count and (is_long or not self._is_warm):
            self._is_warm = True
            return self._watched(self._in_threads(jobs))
        self._start_missing()
        return self._watched(self._ask(number % n_fitting, lambda jobs: self._in_threads(jobs).result(), jobs))


class FeedingProcesses(_Processes):
    """Beside GPUs, they decode and write. A GPU's batch is large, so all of them take a part of each."""

    def __init__(self, setup: WorkerSetup, count: int) -> None:
        super().__init__(setup, count, Worker.each)
        self._numbers = cycle(range(count))

    def submit(self, in_threads: Submit, jobs: list[Job]) -> Future[list[Outcome]]:
        """`in_threads` gives the batch to a `Worker` that has our `share`."""
        if not all(job.in_blocks for job in jobs):
            self._start_missing()
        return self._watched(in_threads(jobs))

    def share(self, step: Step, tasks: list[Task]) -> list[Any]:
        size, results = max(1, -(-len(tasks) // len(self._callers))), list[Any]()
        parts = [tasks[first : first + size] for first in range(0, len(tasks), size)]
        asked = [self._ask(next(self._numbers), self._function, step, part) for part in parts]
        for part, answer in zip(parts, asked, strict=True):
            error = answer.exception()
            results += answer.result() if error is None else [failure(job, error) for job, *_ in part]
        return results
