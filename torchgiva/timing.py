"""Timing every path on one device, for `torchgiva bench`."""

import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor

from torchgiva.backends import KERNELS, load_kernel, wpe_disagreement_db
from torchgiva.backends.agreement import disagreement_db
from torchgiva.separator import GuidedIVA
from torchgiva.spatial.array import MicArray
from torchgiva.stages.postfilter import choice
from torchgiva.streaming import Stream

RATE = 16_000
DOA = [45, 135]
_REPEATS = 2
_LINEAR = {"postfilter": "off"}
PATHS: dict[str, dict[str, Any]] = {
    "default": {},
    "post-filter off": _LINEAR,
    "dereverb": {"dereverb": True},
    "training": _LINEAR,
    "nmf": _LINEAR | {"source_model": "nmf"},
    "iss": _LINEAR | {"update": "iss"},
    "ip2": _LINEAR | {"update": "ip2"},
    "plain back end": _LINEAR | {"backend": "torch"},
}


def device_name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return f"{platform.machine()} CPU ({torch.backends.cpu.get_cpu_capability()}), {torch.get_num_threads()} threads"


def kernel_checks(device: torch.device, sizes: tuple[int, ...]) -> Iterator[tuple[str, Callable[[], float]]]:
    """For each of the device's kernels, its name and how to measure its distance from the reference in dB."""
    for name in (name for name, (_, _, kind) in KERNELS.items() if kind == device.type):
        for n_mics, gradient in product(sizes, (False, True)):
            label = f"{n_mics} mics, {'gradient, ' * gradient}{name}"
            yield label, partial(_kernel_error_db, name, device, n_mics, gradient)
    if device.type == "cpu":
        yield "WPE", partial(wpe_disagreement_db, 10)
        yield "post-filter", lambda: choice.kernels().offline_disagreement_db()
        yield "live post-filter", lambda: choice.kernels().causal_disagreement_db()


def _kernel_error_db(name: str, *case: Any) -> float:
    return disagreement_db(load_kernel(name), *case)


def path_call(name: str, waveform: Tensor) -> Callable[[], Tensor]:
    """One call of a path, or of "stream" in chunks of 20 ms, on (batch, mics, samples)."""
    mics = MicArray.circular(waveform.shape[1], 0.1)
    if name == "stream":
        live = Stream(mics, RATE, DOA).to(waveform.device)
        return lambda: torch.cat([*map(live, waveform.split(RATE // 50, -1)), live.flush()], -1)
    separator = GuidedIVA(mics, RATE, **PATHS[name]).to(waveform.device)
    if name == "training":
        leaf = waveform.clone().requires_grad_()
        return lambda: torch.autograd.grad(separator(leaf, DOA).square().mean(), leaf)[0]
    return partial(separator, waveform, DOA)


def seconds_per_call(call: Callable[[], Tensor]) -> float:
    times = []
    for _ in range(1 + _REPEATS):  # the first call compiles
        start = time.perf_counter()
        call().sum().item()  # reading a value waits for the device
        times.append(time.perf_counter() - start)
    return min(times[1:])
