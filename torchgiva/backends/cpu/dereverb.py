"""The CPU's kernel of WPE, declared as an operator."""

from dataclasses import astuple
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torchgiva.backends.cpu.launch import launch
from torchgiva.backends.cpu.vectors import LANES
from torchgiva.backends.cpu.wpe import workspace_shape
from torchgiva.backends.operators import Operator
from torchgiva.signal.wpe import Prediction, plain_wpe

_SPEC = "complex batch mics frames bins"
_LIMITS = {"taps": 32, "delay": 1 << 20, "n_iter": 1 << 20}  # the code grows with the square of the taps


def _run(n: SimpleNamespace, spec: Tensor, counts: Tensor, *rest: Any) -> None:
    output, n_tiles = rest[-1].zero_(), n.batch * n.bands
    if not 1 <= counts.min() <= counts.max() <= n.frames:
        raise ValueError(f"torchgiva::cpu_wpe: counts have to be from 1 to the {n.frames} frames")
    floors, n_threads = spec.real.new_tensor([n.power_floor, n.loading]), min(torch.get_num_threads(), n_tiles)
    work = floors.new_empty(n_threads, workspace_shape(n.mics, n.frames, n.taps, n.delay)[1], 2, LANES)
    given = n.bins, n.frames, work, spec, counts, output, n.mics, n.delay, n.n_iter, floors
    launch("wpe", n, (1, n.taps), n_tiles, *given, n_threads=n_threads)


wpe = Operator(
    "cpu_wpe",
    "cpu",
    {
        "spec": _SPEC,
        "counts": "index batch",
        "taps": "int",
        "delay": "int",
        "n_iter": "int",
        "power_floor": "float",
        "loading": "float",
    },
    {"output": _SPEC},
    _run,
    lambda spec, counts, *how: plain_wpe(spec.mT, counts, Prediction(*how)).mT,
    _LIMITS,
)


def fused_wpe(spec: Tensor, counts: Tensor, how: Prediction) -> Tensor:
    """As `plain_wpe`."""
    return wpe(spec.mT, counts, *astuple(how)).mT
