"""Arithmetic whose precision ignores autocast and the global TF32 or bfloat16 matmul settings."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

Result = TypeVar("Result")


def needs_grad(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


def wide_dtype(device: torch.device) -> torch.dtype:
    """The widest real type that a device has."""
    return torch.float32 if device.type == "mps" else torch.float64


def widen(tensor: Tensor) -> Tensor:
    dtype = wide_dtype(tensor.device)
    return tensor.to(dtype.to_complex() if tensor.is_complex() else dtype)


def recomputed(function: Callable[..., Result], *tensors: Tensor) -> Result:
    """Call `function`, and redo it in the backward pass instead of keeping its large intermediates."""
    if needs_grad(*tensors):
        return checkpoint(function, *tensors, use_reentrant=False, preserve_rng_state=False)
    return function(*tensors)


def _ieee_matmul(left: Tensor, right: Tensor) -> Tensor:
    kind = left.device.type
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        with torch.autocast(kind, enabled=False):
            return _ieee_matmul(left, right)
    library: Any = torch.backends.cuda if kind == "cuda" else torch.backends.mkldnn
    setting = library.matmul.fp32_precision
    if setting in ("ieee", "none"):
        return left @ right
    library.matmul.fp32_precision = "ieee"
    try:
        return left @ right
    finally:
        library.matmul.fp32_precision = setting


class _ExactMatmul(torch.autograd.Function):
    """The backward pass runs outside any context that the forward pass could set, so it opts out itself."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor) -> Tensor:
        ctx.save_for_backward(left if ctx.needs_input_grad[1] else None, right if ctx.needs_input_grad[0] else None)
        ctx.right_is_transposed = right.stride(-1) != 1
        return _ieee_matmul(left, right)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        left, right = ctx.saved_tensors
        left_grad = None if right is None else exact_matmul(grad, right.mH)
        if left is None:
            return left_grad, None
        # A gradient laid out like its tensor is accumulated without a transposing copy.
        return left_grad, exact_matmul(grad.mH, left).mH if ctx.right_is_transposed else exact_matmul(left.mH, grad)


def exact_matmul(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` for matrices or batches of them, at the full precision of their type, backward too."""
    return _ExactMatmul.apply(left, right) if needs_grad(left, right) else _ieee_matmul(left, right)
