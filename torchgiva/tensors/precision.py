"""Arithmetic whose precision ignores autocast and the global TF32 or bfloat16 matmul settings."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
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


def geometry_dtype(waveform: Tensor) -> torch.dtype:
    """Of angles and steering vectors: double where that is cheap, and else the waveform's own."""
    return torch.float64 if waveform.device.type == "cpu" else waveform.dtype


def widen(tensor: Tensor) -> Tensor:
    dtype = wide_dtype(tensor.device)
    return tensor.to(dtype.to_complex() if tensor.is_complex() else dtype)


def recomputed(function: Callable[..., Result], *tensors: Tensor) -> Result:
    """Call `function`, and redo it in the backward pass instead of keeping its large intermediates."""
    if needs_grad(*tensors) and not torch.jit.is_tracing():
        return checkpoint(function, *tensors, use_reentrant=False, preserve_rng_state=False)
    return function(*tensors)


@contextmanager
def no_grad() -> Iterator[None]:
    """`torch.no_grad`, except in an export, where such a region can make a program that does not load again."""
    with nullcontext() if torch.compiler.is_exporting() else torch.no_grad():
        yield


@contextmanager
def own_graph(is_tracked: bool) -> Iterator[None]:
    """Record gradients or not, whatever the caller does, and outside any checkpoint that the caller is in."""
    if not is_tracked:
        with no_grad():
            yield
        return
    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):
        yield


def _is_autocast(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    return torch.autocast(device.type, enabled=False) if _is_autocast(device) else nullcontext()


def _ieee_matmul(left: Tensor, right: Tensor) -> Tensor:
    if _is_autocast(left.device):
        with without_autocast(left.device):
            return _ieee_matmul(left, right)
    library: Any = (torch.backends.cuda if left.device.type == "cuda" else torch.backends.mkldnn).matmul
    setting = library.fp32_precision
    if setting in ("ieee", "none"):
        return left @ right
    library.fp32_precision = "none"
    is_inherited = library.fp32_precision == setting  # writing it back would then cut it off from its parent
    library.fp32_precision = "ieee"
    try:
        return left @ right
    finally:
        library.fp32_precision = "none" if is_inherited else setting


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
