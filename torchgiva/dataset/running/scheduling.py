"""Where batches run: on this machine's devices, or on a Ray cluster."""

import os
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch

from torchgiva.dataset.planning import Job
from torchgiva.dataset.running.devices import resolve_devices
from torchgiva.dataset.running.disk_to_disk import BATCHES_IN_FLIGHT, Outcome, Worker, WorkerSetup, failure
from torchgiva.dataset.running.on_device import load_linalg
from torchgiva.dataset.running.processes import FeedingProcesses, SeparatingProcesses, Submit
from torchgiva.errors import InputError, warn
from torchgiva.machine.forks import can_fork
from torchgiva.machine.threads import keep_to_one_thread
from torchgiva.machine.workers import WorkerPools, count_workers

_RETRIES_AFTER_A_DEATH = 3
_START_SECONDS = 60  # that the other workers get after the first has started


class Pool(NamedTuple):
    submitters: list[Submit]
    memory: float  # bytes that a batch may take by default


def batch_memory(device: torch.device) -> float:
    """A quarter of a GPU, or on a CPU about what its cache favours."""
    return torch.cuda.get_device_properties(device).total_memory / 4 if device.type == "cuda" else 256 << 20


@contextmanager
def local_workers(setup: WorkerSetup, device: str) -> Iterator[Pool]:
    with ExitStack() as stack:
        submitters: list[Submit] = []
        devices, count = resolve_devices(device), count_workers()
        for own_device in (gpu for gpu in devices if gpu.type == "cuda"):
            load_linalg(own_device)
        has_processes, is_on_cpu = count > 1 and can_fork(), devices == [torch.device("cpu")]
        feeders = FeedingProcesses(setup, count) if has_processes and not is_on_cpu else None
        for own_device in devices:
            pools = WorkerPools(own_device, has_own_thread=True)
            threads = ThreadPoolExecutor(BATCHES_IN_FLIGHT * pools.compute.count, initializer=keep_to_one_thread)
            stack.enter_context(threads)
            stack.enter_context(pools)  # it stops first, so that an interrupt does not wait for a long recording
            worker = Worker(setup, pools, None if feeders is None else feeders.share)
            submitters += [partial(threads.submit, worker.process)] * pools.compute.count  # type: ignore[call-arg]
        if feeders is not None:
            stack.enter_context(feeders)
            submitters = [partial(feeders.submit, in_threads) for in_threads in submitters]
        elif has_processes:
            submitters = stack.enter_context(SeparatingProcesses(setup, count, submitters[0])).submitters
        yield Pool(submitters, min(map(batch_memory, devices)))


class RayWorker(Worker):
    def __init__(self, setup: WorkerSetup, device: str) -> None:
        own_device = resolve_devices(device)[0]  # Ray shows it only its own GPU
        super().__init__(setup, WorkerPools(own_device, has_own_thread=True))

    def memory(self) -> float:
        return batch_memory(self._processor.device)


@contextmanager
def ray_workers(setup: WorkerSetup, device: str) -> Iterator[Pool]:
    """One worker per free GPU of the cluster, or per free CPU if it has no GPU. RAY_ADDRESS names the cluster."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        import ray
    except ImportError as error:
        raise InputError("--engine ray needs Ray: install torchgiva's 'ray' extra") from error
    with ExitStack() as stack:
        if not ray.is_initialized():
            ray.init(include_dashboard=False, logging_level="warning")
            stack.callback(ray.shutdown)
        uses_gpus = device != "cpu" and bool(ray.cluster_resources().get("GPU"))
        if device not in ("auto", "cpu") and not uses_gpus:
            raise InputError(
                f"the device {device!r} is not available, since the Ray cluster has no GPU: use auto or cpu"
            )
        n_free = int(ray.available_resources().get("GPU" if uses_gpus else "CPU", 0))
        if not n_free:
            warn("busy", "the Ray cluster is busy: waiting for one worker")
        actor = ray.remote(
            num_cpus=1,
            num_gpus=int(uses_gpus),
            max_concurrency=BATCHES_IN_FLIGHT,
            max_restarts=-1,
            max_task_retries=_RETRIES_AFTER_A_DEATH,
        )(RayWorker)
        workers = [actor.remote(setup, "cuda" if uses_gpus else "cpu") for _ in range(max(1, n_free))]
        for worker in workers:
            stack.callback(ray.kill, worker)
        # Another job may take a device meanwhile, and a batch that waited for that worker would hang the run.
        asked = {worker.memory.remote(): worker for worker in workers}
        ray.wait(list(asked))
        ready, late = ray.wait(list(asked), num_returns=len(asked), timeout=_START_SECONDS)
        for answer in late:
            ray.kill(asked[answer])

        def submit(worker: Any, jobs: list[Job]) -> Future[list[Outcome]]:
            return worker.process.remote(jobs).future()

        yield Pool([partial(submit, asked[answer]) for answer in ready], min(ray.get(ready)))


ENGINES = {"local": local_workers, "ray": ray_workers}


def run_batches(batches: Iterable[list[Job]], submitters: list[Submit]) -> Iterator[Outcome]:
    """Keep every worker supplied, and yield the outcomes as they come."""
    running: dict[Future[list[Outcome]], tuple[int, list[Job]]] = {}
    load = [0] * len(submitters)

    def collect(must_wait: bool) -> Iterator[Outcome]:
        done = wait(running, None if must_wait else 0, FIRST_COMPLETED).done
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
    while running:
        yield from collect(True)
