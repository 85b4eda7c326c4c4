"""The post-filter's layers as operators. A back end supplies the kernels."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torchgiva.backends.agreement import difference_db, small_input
from torchgiva.backends.operators import Operator
from torchgiva.signal.layers import dense_layer, residual_layer
from torchgiva.tensors.precision import needs_grad, own_graph

HIDDEN = "real talkers frames width channels"
RESIDUAL = {"hidden": HIDDEN, "valid": "real? talkers frames 1 1", "weight": "real channels channels 3 3"}
_ADDED = "real?~ talkers? new_frames? new_width? channels"
_ARGUMENTS = {
    "source": "real* talkers frames width inputs",
    "weight": "real channels inputs side side",
    "bias": "real channels",
    "first": _ADDED,
    "second": _ADDED,
    "rectifies": "bool",
    "spread": "int",
}


def declare_residual(prefix: str, device: str, run: Callable[..., None]) -> Operator:
    arguments = RESIDUAL | {"bias": "real channels", "dilation": "int"}
    return Operator(f"{prefix}_residual", device, arguments, {"output": HIDDEN}, run, residual_layer)


def residual_disagreement_db(residual: Operator, device: torch.device, gradient: bool) -> float:
    """The power of the difference from the reference's output or gradient, relative to that."""

    def run(layer: Callable[..., Tensor], device: torch.device) -> Tensor:
        shapes = (2, 5, 22, 16), (2, 5, 1, 1), (16, 16, 3, 3), (16,)
        hidden, *rest = (small_input(device, *shape).real.clone() for shape in shapes)
        found = layer(hidden.requires_grad_(gradient), *rest, 2)
        return (torch.autograd.grad(found.square().sum(), hidden)[0] if gradient else found).cpu()

    with torch.inference_mode(False), own_graph(gradient):  # cuDNN may keep fewer digits, so the CPU is the judge
        return difference_db(run(residual, device), run(residual_layer, torch.device("cpu")))


def _sizes(n: SimpleNamespace) -> dict[str, Any]:
    return {"new_frames": n.frames // n.side * n.spread, "new_width": n.width // n.side * n.spread}


class FusedDense:
    """As `dense_layer`. `fits(source, weight)` says what the kernel takes."""

    def __init__(
        self, prefix: str, device: str, run: Callable[..., None], fits: Callable[[Tensor, Tensor], bool]
    ) -> None:
        output = {"output": "real talkers new_frames new_width channels"}
        self.operator = Operator(f"{prefix}_dense", device, _ARGUMENTS, output, run, dense_layer, more_sizes=_sizes)
        self.fits = fits

    def __call__(self, source: Tensor, weight: Tensor, *rest: Any) -> Tensor:
        is_plain = needs_grad(source, weight, *rest[:3]) or not self.fits(source, weight)
        return (dense_layer if is_plain else self.operator)(source, weight, *rest)

    def disagreement_db(self, device: torch.device) -> float:
        """The power of the difference from the reference's output, relative to that."""
        shapes = (2, 4, 6, 19), (16, 19, 2, 2), (16,), (2, 4, 1, 16), (1, 1, 6, 16)
        tensors = [small_input(device, *shape).real for shape in shapes]
        expected = self.operator.plainly(*(own.cpu() for own in tensors), True, 2)[0]  # cuDNN may keep fewer digits
        return difference_db(self(*tensors, True, 2).cpu(), expected)
