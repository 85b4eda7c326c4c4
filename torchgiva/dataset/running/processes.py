"""Short items on a CPU's cores. Much of their time is spent in Python, so threads would wait for each other."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from functools import partial

import torch

from torchgiva.dataset.planning import Job
from torchgiva.dataset.running.disk_to_disk import Outcome, Worker, WorkerSetup
from torchgiva.errors import InputError
from torchgiva.machine.forks import Fork, ForkDied
from torchgiva.machine.workers import WorkerPools, count_workers

Submit = Callable[[list[Job]], Future[list[Outcome]]]
_LONG_SECONDS = 120  # a longer recording has several blocks, which the threads share


class WorkerProcesses(ExitStack):
    """`in_threads` does a batch in this process. It gets the first one, so that kernels are compiled only once."""

    def __init__(self, setup: WorkerSetup, count: int, in_threads: Submit) -> None:
        super().__init__()
        self._in_threads, self._is_warm, self._running = in_threads, False, list[Future[list[Outcome]]]()
        self._worker = Worker(setup, WorkerPools(torch.device("cpu"), n_workers=0))
        self._callers, self._forks = [ThreadPoolExecutor(1) for _ in range(count)], dict[int, Fork]()
        for caller in self._callers:
            self.callback(caller.shutdown)
        self.callback(self._stop)
        self.submitters: list[Submit] = [partial(self._submit, number) for number in range(count)]

    def _stop(self) -> None:
        for caller in self._callers:
            caller.shutdown(wait=False, cancel_futures=True)
        for fork in self._forks.values():
            fork.close()

    def _submit(self, number: int, jobs: list[Job]) -> Future[list[Outcome]]:
        recording, count = jobs[0].recording, len(self._callers)
        n_fitting = min(count, count_workers(len(recording.channels) * recording.sample_rate))
        is_long = recording.n_samples > _LONG_SECONDS * recording.sample_rate
        if n_fitting == count and (is_long or not self._is_warm):
            self._is_warm, future = True, self._in_threads(jobs)
        else:
            self._start_missing()
            number %= n_fitting
            future = self._callers[number].submit(self._call, self._forks[number], jobs)
        self._running = [*(own for own in self._running if not own.done()), future]
        return future

    def _start_missing(self) -> None:
        for number in range(len(self._callers)):
            if number not in self._forks or self._forks[number].has_died:
                wait(self._running)
                self._forks[number] = Fork(self._worker.process)

    def _call(self, fork: Fork, jobs: list[Job]) -> list[Outcome]:
        if fork.has_died:  # of the batch before
            return self._in_threads(jobs).result()
        try:
            return fork(jobs)
        except ForkDied:
            raise InputError(
                "the worker process died, most likely for lack of memory: run the command again, "
                "if need be with fewer workers (OMP_NUM_THREADS)"
            ) from None
