"""WPE as an operator. A back end supplies the kernels."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchgiva.backends.operators import Operator
from torchgiva.signal.wpe import Prediction, plain_wpe

SPEC = "complex batch mics frames bins"
HOW = {
    "taps": "int",
    "delay": "int",
    "n_iter": "int",
    "power_floor": "float",
    "loading": "float",
    "incremental": "bool",
}
ARGUMENTS = {"spec": SPEC.replace(" ", "~ ", 1), "counts": "index batch"} | HOW  # the last are a `Prediction`
LIMITS = {"taps": 32, "delay": 1 << 20, "n_iter": 1 << 20}  # the CPU's code grows with the square of the taps


def _plain(spec: Tensor, counts: Tensor, *how: Any) -> Tensor:
    return plain_wpe(spec.mT, counts, Prediction(*how)).mT


def declare_wpe(prefix: str, device: str, run: Callable[..., None], **limits: int) -> Operator:
    return Operator(f"{prefix}_wpe", device, ARGUMENTS, {"output": SPEC}, run, _plain, LIMITS | limits)
