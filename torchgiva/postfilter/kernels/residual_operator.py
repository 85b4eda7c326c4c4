"""The kernel of the post-filter's residual layer, declared as an operator."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchgiva.backends.agreement import difference_db, small_input
from torchgiva.backends.cpu.compiler import add_kernels
from torchgiva.backends.cpu.launch import launch
from torchgiva.backends.cpu.vectors import LANES
from torchgiva.backends.operators import Operator
from torchgiva.postfilter.kernels import residual as kernels
from torchgiva.postfilter.kernels.residual import FRAMES_PER_TASK, MOST_PADDED_ROW, PADDING, WEIGHT_TRANSFORM
from torchgiva.postfilter.layers import residual_layer
from torchgiva.tensors.constants import constant
from torchgiva.tensors.precision import exact_matmul, needs_grad, own_graph

Sizes = SimpleNamespace
HIDDEN = "real talkers frames width channels"
RESIDUAL = {"hidden": HIDDEN, "valid": "real? talkers frames 1 1", "weight": "real channels channels 3 3"}
add_kernels(kernels)


def _fits_residual(hidden: Tensor, dilation: int) -> bool:
    n_bands, channels = hidden.shape[2:]
    return not channels % LANES and dilation > 0 and (n_bands + PADDING * dilation) * channels <= MOST_PADDED_ROW


@constant
def _weight_transform(like: Tensor) -> Tensor:
    return like.new_tensor(WEIGHT_TRANSFORM)


_frozen_terms = WeakIdKeyDictionary()


def _terms(weight: Tensor) -> Tensor:
    """The weights as the kernel reads them. Those that are no parameters are transformed once."""
    is_frozen = not (isinstance(weight, torch.nn.Parameter) or weight.requires_grad or weight.is_inference())
    known = _frozen_terms.setdefault(weight, {}) if is_frozen else {}
    if (stamp := (weight._version, weight.data_ptr()) if is_frozen else None) not in known:
        known.clear()
        known[stamp] = exact_matmul(_weight_transform(weight), weight.permute(3, 2, 1, 0).reshape(3, -1))
    return known[stamp]


def _residual(n: Sizes, hidden: Tensor, valid: Any, weight: Tensor, bias: Tensor, _: int, output: Tensor) -> None:
    if not _fits_residual(hidden, n.dilation):
        raise ValueError(f"torchgiva::cpu_residual: hidden {tuple(hidden.shape)} does not fit the kernel")
    given = hidden, valid, _terms(weight), n.width, n.dilation, bias, output
    launch("residual", n, (1, n.channels), n.talkers * -(-n.frames // FRAMES_PER_TASK), 1, n.frames, None, *given)


residual = Operator(
    "cpu_residual",
    "cpu",
    RESIDUAL | {"bias": "real channels", "dilation": "int"},
    {"output": HIDDEN},
    _residual,
    residual_layer,
)


def fused_residual(hidden: Tensor, valid: Tensor | None, weight: Tensor, bias: Tensor, dilation: int) -> Tensor:
    fits = _fits_residual(hidden, dilation) and not needs_grad(hidden, weight, bias)
    return (residual if fits else residual_layer)(hidden, valid, weight, bias, dilation)


def disagreement_db(device: torch.device) -> float:
    """The power of the difference from the reference's output, relative to that."""

    def run(layer: Callable[..., Tensor]) -> Tensor:
        shapes = (2, 5, 22, 16), (2, 5, 1, 1), (16, 16, 3, 3), (16,)
        return layer(*(small_input(device, *shape).real.clone() for shape in shapes), 2)

    with torch.inference_mode(False), own_graph(False):
        return difference_db(run(residual), run(residual_layer))
