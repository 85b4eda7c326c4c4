"""The kernel of the post-filter's residual layer, declared as an operator."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch.nn.grad import conv2d_weight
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
from torchgiva.tensors.opaque import pull_back
from torchgiva.tensors.precision import exact_matmul, own_graph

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


def _terms(weight: Tensor, is_backward: bool) -> Tensor:
    """The weights as the kernel reads them. Those that are no parameters are transformed once."""
    is_frozen = not (isinstance(weight, torch.nn.Parameter) or weight.requires_grad or weight.is_inference())
    known = _frozen_terms.setdefault(weight, {}) if is_frozen else {}
    stamp = (weight._version, weight.data_ptr()) if is_frozen else None
    if is_backward not in known or known[is_backward][0] != stamp:
        laid_out = weight.flip(2, 3).permute(3, 2, 0, 1) if is_backward else weight.permute(3, 2, 1, 0)
        known[is_backward] = stamp, exact_matmul(_weight_transform(weight), laid_out.reshape(3, -1))
    return known[is_backward][1]


def _residual(name: str, n: Sizes, hidden: Tensor, valid: Any, weight: Tensor, other: Tensor, *rest: Any) -> None:
    """`other` is the bias, or the output's gradient."""
    if not _fits_residual(hidden, n.dilation):
        raise ValueError(f"torchgiva::cpu_{name}: hidden {tuple(hidden.shape)} does not fit the kernel")
    given = hidden, valid, _terms(weight, name.endswith("backward")), n.width, n.dilation, other, rest[-1]
    launch(name, n, (1, n.channels), n.talkers * -(-n.frames // FRAMES_PER_TASK), 1, n.frames, None, *given)


def _plain_residual_backward(hidden: Tensor, valid: Any, weight: Tensor, grad: Tensor, dilation: int) -> Any:
    given = hidden, valid, weight, weight.new_zeros(len(weight)), dilation, grad
    return pull_back(residual.plainly, (True, False, False, False, False), *given)


def _residual_gradient(
    wanted: Any, hidden: Tensor, valid: Any, weight: Tensor, _: Any, dilation: int, grad: Tensor
) -> Any:
    if wanted[1]:
        return None
    weight_grad = None
    if wanted[2]:
        active, spaced = (
            hidden.relu() if valid is None else hidden.relu() * valid,
            {"padding": dilation, "dilation": dilation},
        )
        weight_grad = conv2d_weight(active.movedim(3, 1), weight.shape, grad.movedim(3, 1), **spaced)
    bias_grad = grad.sum((0, 1, 2)) if wanted[3] else None
    return residual_backward(hidden, valid, weight, grad, dilation), None, weight_grad, bias_grad


residual = Operator(
    "cpu_residual",
    "cpu",
    RESIDUAL | {"bias": "real channels", "dilation": "int"},
    {"output": HIDDEN},
    partial(_residual, "residual"),
    residual_layer,
)
residual_backward = Operator(
    "cpu_residual_backward",
    "cpu",
    RESIDUAL | {"grad": HIDDEN, "dilation": "int"},
    {"hidden_grad": HIDDEN},
    partial(_residual, "residual_backward"),
    _plain_residual_backward,
)
residual.differentiate_by(_residual_gradient)


def fused_residual(hidden: Tensor, valid: Tensor | None, weight: Tensor, bias: Tensor, dilation: int) -> Tensor:
    return (residual if _fits_residual(hidden, dilation) else residual_layer)(hidden, valid, weight, bias, dilation)


def disagreement_db(device: torch.device, gradient: bool) -> float:
    """The power of the difference from the reference's output or gradient, relative to that."""

    def run(layer: Callable[..., Tensor]) -> Tensor:
        shapes = (2, 5, 22, 16), (2, 5, 1, 1), (16, 16, 3, 3), (16,)
        hidden, *rest = (small_input(device, *shape).real.clone() for shape in shapes)
        found = layer(hidden.requires_grad_(gradient), *rest, 2)
        return torch.autograd.grad(found.square().sum(), hidden)[0] if gradient else found

    with torch.inference_mode(False), own_graph(gradient):
        return difference_db(run(residual), run(residual_layer))
