"""Timing every path on one device, for `torchgiva bench`."""

import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import distributions
from typing import Any

import torch
from torch import Tensor

from torchgiva.backends import (
    device_kernels,
    load_kernel,
    stft_disagreement_db,
    wpe_disagreement_db,
)
from torchgiva.backends.agreement import AGREEMENT_DB, difference_db, disagreement_db
from torchgiva.postfilter.kernels import live_disagreement_db, parts_disagreement_db
from torchgiva.separator import GuidedIVA
from torchgiva.signal.stft import Stft
from torchgiva.spatial.array import MicArray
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
    "training with dereverb": {"dereverb": True},
    "nmf": _LINEAR | {"source_model": "nmf"},
    "iss": _LINEAR | {"update": "iss"},
    "ip2": _LINEAR | {"update": "ip2"},
    "plain back end": _LINEAR | {"backend": "torch"},
}


def device_name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return f"{platform.machine()} CPU ({torch.backends.cpu.get_cpu_capability()}), {torch.get_num_threads()} threads"


def versions(device: torch.device) -> str:
    found = [
        f"{name} {installed.version}" for name in ("torch", "triton", "numba") for installed in distributions(name=name)
    ]
    on_gpu = (
        [f"CUDA {torch.version.cuda}", "sm_{}{}".format(*torch.cuda.get_device_capability(device))]
        if device.type == "cuda"
        else []
    )
    return ", ".join([platform.system(), f"Python {platform.python_version()}", *dict.fromkeys(found), *on_gpu])


def kernel_checks(device: torch.device, sizes: tuple[int, ...]) -> Iterator[tuple[str, Callable[[], float]]]:
    """For each of the device's kernels, its name and how to measure its distance from the reference in dB."""
    if (name := device_kernels(device)) is None:
        return
    for gradient, which in ((False, "kernels"), (True, "gradient kernels")):
        yield from (
            (f"{which}, {n_mics} mics", partial(_kernel_error_db, name, device, n_mics, gradient)) for n_mics in sizes
        )
        yield f"{which}, WPE", partial(wpe_disagreement_db, name, device, 10, gradient)
    if name == "numba":
        yield "kernels, post-filter", partial(parts_disagreement_db, device)
        yield "kernels, STFT", partial(stft_disagreement_db, name, device, Stft(1024, 384))
        yield "kernels, live post-filter", live_disagreement_db


def _kernel_error_db(name: str, *case: Any) -> float:
    return disagreement_db(load_kernel(name), *case)


def _replaying(separator: GuidedIVA, waveform: Tensor) -> Callable[[], Tensor]:
    """The call as a user would capture it in a CUDA graph."""
    doa, graph = waveform.new_tensor(DOA), torch.cuda.CUDAGraph()
    expected = separator(waveform, doa)
    with torch.cuda.device(waveform.device), torch.cuda.graph(graph):
        output = separator(waveform, doa)

    def replay() -> Tensor:
        graph.replay()
        return output

    if not difference_db(replay(), expected) < AGREEMENT_DB:
        raise RuntimeError("its result differs from the eager call's")
    return replay


def path_call(name: str, waveform: Tensor) -> Callable[[], Tensor]:
    """One call of a path, of a "CUDA graph" or of a "stream" in chunks of 20 ms, on (batch, mics, samples)."""
    mics = MicArray.circular(waveform.shape[1], 0.1)
    if name == "stream":
        live = Stream(mics, RATE, DOA).to(waveform.device)
        return lambda: torch.cat([*map(live, waveform.split(RATE // 50, -1)), live.flush()], -1)
    if name == "CUDA graph":
        return _replaying(GuidedIVA(mics, RATE, check_values=False).to(waveform.device), waveform)
    separator = GuidedIVA(mics, RATE, **PATHS[name]).to(waveform.device)
    if name.startswith("training"):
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
