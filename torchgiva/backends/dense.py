"""The post-filter's dense layer as an operator. A back end supplies the kernel."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torchgiva.backends.agreement import difference_db, small_input
from torchgiva.backends.operators import Operator
from torchgiva.signal.layers import dense_layer
from torchgiva.tensors.precision import needs_grad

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
