"""Where batches run: on this machine's devices, or on a Ray cluster."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch

from torchgiva.dataset.planning import Job
from torchgiva.dataset.processor import resolve_devices
from torchgiva.dataset.worker import BATCHES_IN_FLIGHT, Outcome, Worker, WorkerSetup, failure
from torchgiva.errors import InputError

Submit = Callable[[list[Job]], Future[list[Outcome]]]
_RETRIES_AFTER_A_DEATH = 3


@contextmanager
def local_workers(setup: WorkerSetup, device: str) -> Iterator[list[Submit]]:
    with ExitStack() as stack:
        submitters: list[Submit] = []
        for own_device in resolve_devices(device):
            threads, worker = stack.enter_context(ThreadPoolExecutor(BATCHES_IN_FLIGHT)), Worker(setup, own_device)
            stack.callback(worker.close)  # first, so that an interrupt does not wait for a long recording
            submitters.append(partial(threads.submit, worker.process))  # type: ignore[call-arg]
        yield submitters


class RayWorker(Worker):
    def __init__(self, setup: WorkerSetup, device: str) -> None:
        super().__init__(setup, resolve_devices(device)[0])  # Ray shows each worker only its own GPU


@contextmanager
def ray_workers(setup: WorkerSetup, device: str) -> Iterator[list[Submit]]:
    """One worker per GPU of the cluster, or per CPU if it has none. RAY_ADDRESS names the cluster."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        import ray
    except ImportError as error:
        raise InputError("--engine ray needs Ray: install torchgiva's 'ray' extra") from error
    with ExitStack() as stack:
        if not ray.is_initialized():
            ray.init(include_dashboard=False, logging_level="warning")
            stack.callback(ray.shutdown)
        resources = ray.cluster_resources()
        n_gpus = 0 if device == "cpu" else int(resources.get("GPU", 0))
        actor = ray.remote(
            num_cpus=1,
            num_gpus=min(n_gpus, 1),
            max_concurrency=BATCHES_IN_FLIGHT,
            max_restarts=-1,
            max_task_retries=_RETRIES_AFTER_A_DEATH,
        )(RayWorker)
        n_workers = n_gpus or max(1, int(resources.get("CPU", 1)))
        workers = [actor.remote(setup, "cuda" if n_gpus else "cpu") for _ in range(n_workers)]
        for worker in workers:
            stack.callback(ray.kill, worker)

        def submit(worker: Any, jobs: list[Job]) -> Future[list[Outcome]]:
            return worker.process.remote(jobs).future()

        yield [partial(submit, worker) for worker in workers]


ENGINES = {"local": local_workers, "ray": ray_workers}


def default_memory(device: str) -> float:
    """Bytes for one batch: a quarter of the smallest GPU, or on a CPU about what its cache favours."""
    gpus = [found for found in resolve_devices(device) if found.type == "cuda"]
    return min((torch.cuda.get_device_properties(gpu).total_memory / 4 for gpu in gpus), default=256 << 20)


def run_batches(batches: Iterable[list[Job]], submitters: list[Submit]) -> Iterator[Outcome]:
    """Keep every worker supplied, and yield the outcomes as they come."""
    running: dict[Future[list[Outcome]], tuple[int, list[Job]]] = {}
    load = [0] * len(submitters)

    def collect(timeout: float | None) -> Iterator[Outcome]:
        # Results come before errors, so that a full disk loses nothing that had finished.
        for future in sorted(wait(running, timeout, FIRST_COMPLETED).done, key=lambda f: f.exception() is not None):
            worker, jobs = running.pop(future)
            load[worker] -= 1
            error = future.exception()
            yield from future.result() if error is None else [failure(job, error) for job in jobs]

    for jobs in batches:
        yield from collect(None if min(load) >= BATCHES_IN_FLIGHT else 0)
        worker = load.index(min(load))
        load[worker] += 1
        running[submitters[worker](jobs)] = (worker, jobs)
    while running:
        yield from collect(None)
