"""The CPU's kernels of WPE, declared as operators."""

from dataclasses import astuple
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torchgiva.backends.cpu.launch import launch
from torchgiva.backends.cpu.vectors import LANES
from torchgiva.backends.cpu.wpe import workspace_shape
from torchgiva.backends.cpu.wpe_backward import backward_workspace
from torchgiva.backends.operators import Operator
from torchgiva.backends.wpe import ARGUMENTS, HOW, LIMITS, SPEC, declare_wpe
from torchgiva.signal.wpe import Prediction
from torchgiva.tensors.memory import fresh
from torchgiva.tensors.opaque import pull_back


def _run(name: str, n: SimpleNamespace, spec: Tensor, counts: Tensor, *rest: Any) -> None:
    how, tensors, n_tiles = Prediction(*rest[: len(HOW)]), rest[len(HOW) :], n.batch * n.bands
    if not 1 <= counts.min() <= counts.max() <= n.frames:
        raise ValueError(f"torchgiva::cpu_{name}: counts have to be from 1 to the {n.frames} frames")
    if counts.min() < n.frames:
        tensors[-1].zero_()
    rows = spec.resolve_conj().reshape(-1, n.bins)  # a band of a larger spectrogram is not copied
    sizes, n_threads = (n.mics, n.frames, n.taps, n.delay), min(torch.get_num_threads(), n_tiles)
    size = workspace_shape(*sizes)[2] if name == "wpe" else backward_workspace(*sizes, n.n_iter)
    floors = spec.real.new_tensor([n.power_floor, n.loading])
    work, task = (
        fresh(floors, (n_threads, size, 2, LANES)),
        (rows, rows.stride(0), counts, n.mics, n.delay, n.n_iter, *how.parts(n.mics), floors, size),
    )
    launch(name, n, (1, n.taps), n_tiles, n.bins, n.frames, work, *task, *tensors, n_threads=n_threads)


def _plain_backward(*given: Any) -> tuple[Tensor, ...]:
    return pull_back(wpe.plainly, [True] + [False] * (len(given) - 2), *given)


wpe = declare_wpe("cpu", "cpu", partial(_run, "wpe"))
wpe_backward = Operator(
    "cpu_wpe_backward",
    "cpu",
    ARGUMENTS | {"grad": SPEC},
    {"spec_grad": SPEC},
    partial(_run, "wpe_backward"),
    _plain_backward,
    LIMITS,
)
wpe.differentiate_by(lambda wanted, *given: (wpe_backward(*given),))


def fused_wpe(spec: Tensor, counts: Tensor, how: Prediction) -> Tensor:
    """As `plain_wpe`."""
    return wpe(spec.mT, counts, *astuple(how)).mT
