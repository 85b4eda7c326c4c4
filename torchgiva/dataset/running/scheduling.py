"""Where batches run: on this machine's devices, or on a Ray cluster."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch

from torchgiva.dataset.planning import Job
from torchgiva.dataset.running.caller_thread import CallerThread
from torchgiva.dataset.running.disk_to_disk import BATCHES_IN_FLIGHT, Outcome, Worker, WorkerSetup, failure
from torchgiva.dataset.running.on_device import resolve_devices
from torchgiva.errors import InputError

Submit = Callable[[list[Job]], Future[list[Outcome]]]
_RETRIES_AFTER_A_DEATH = 3


@contextmanager
def local_workers(setup: WorkerSetup, device: str, caller: CallerThread) -> Iterator[list[Submit]]:
    with ExitStack() as stack:
        submitters: list[Submit] = []
        for own_device in resolve_devices(device):
            file_threads = stack.enter_context(ThreadPoolExecutor(BATCHES_IN_FLIGHT))
            device_thread = caller if own_device.type == "cpu" else ThreadPoolExecutor(1)
            # It stops first, so that an interrupt does not wait for a long recording.
            stack.callback(device_thread.shutdown, cancel_futures=True)
            worker = Worker(setup, own_device, device_thread)
            submitters.append(partial(file_threads.submit, worker.process))  # type: ignore[call-arg]
        yield submitters


class RayWorker(Worker):
    def __init__(self, setup: WorkerSetup, device: str) -> None:
        super().__init__(setup, resolve_devices(device)[0], ThreadPoolExecutor(1))  # Ray shows it only its own GPU


@contextmanager
def ray_workers(setup: WorkerSetup, device: str, caller: CallerThread) -> Iterator[list[Submit]]:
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


def run_batches(batches: Iterable[list[Job]], submitters: list[Submit], caller: CallerThread) -> Iterator[Outcome]:
    """Keep every worker supplied, and yield the outcomes as they come."""
    running: dict[Future[list[Outcome]], tuple[int, list[Job]]] = {}
    load = [0] * len(submitters)

    def collect(must_wait: bool) -> Iterator[Outcome]:
        while not (done := [future for future in running if future.done()]) and must_wait:
            caller.serve()
        # Results come before errors, so that a full disk loses nothing that had finished.
        for future in sorted(done, key=lambda f: f.exception() is not None):
            worker, jobs = running.pop(future)
            load[worker] -= 1
            error = future.exception()
            yield from future.result() if error is None else [failure(job, error) for job in jobs]

    for jobs in batches:
        yield from collect(min(load) >= BATCHES_IN_FLIGHT)
        worker = load.index(min(load))
        load[worker] += 1
        future = submitters[worker](jobs)
        running[future] = (worker, jobs)
        future.add_done_callback(caller.wake)
    while running:
        yield from collect(True)
