"""Between a caller's leading batch shape and the one batch axis used inside."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from torchgiva.errors import InputError
from torchgiva.machine.threads import on_free_cores

Given = ParamSpec("Given")
Result = TypeVar("Result")


def flatten_batch(tensor: Tensor, batch_shape: torch.Size, item_dims: int, name: str) -> Tensor:
    """Broadcast (..., *item) to `batch_shape`, and flatten it to (batch, *item)."""
    leading, item = tensor.shape[: tensor.ndim - item_dims], tensor.shape[tensor.ndim - item_dims :]
    fits = item_dims <= tensor.ndim <= item_dims + len(batch_shape) and all(
        size in (1, wanted) for size, wanted in zip(reversed(leading), reversed(batch_shape), strict=False)
    )
    if not fits:
        raise InputError(
            f"{name} has shape {tuple(tensor.shape)}, which does not fit a batch of shape {tuple(batch_shape)}: "
            f"give it {item_dims} axes per item, after the batch's"
        )
    return tensor.expand(batch_shape + item).reshape(batch_shape.numel(), *item)


def restore_batch(tensor: Tensor, batch_shape: torch.Size) -> Tensor:
    return tensor.reshape(batch_shape + tensor.shape[1:])


def prefix_mask(lengths: Tensor, size: int) -> Tensor:
    """True for the first `lengths` (batch,) of `size` positions: (batch, size)."""
    return torch.arange(size, device=lengths.device) < lengths.unsqueeze(-1)


def pick(tensor: Tensor, index: int | Tensor) -> Tensor:
    """Entries of (batch, entries, ...), keeping the axis: one for all items, or (batch,) or (batch, count) per item."""
    if not isinstance(index, Tensor):
        return tensor[:, index, None]
    if tensor.is_cpu:  # this copies whole rows, where a gather looks up every number
        return tensor[torch.arange(len(tensor), device="cpu")[:, None], index.reshape(len(tensor), -1)]
    if tensor.is_complex():  # Apple's GPUs gather no complex numbers
        return torch.view_as_complex(pick(torch.view_as_real(tensor.resolve_conj()), index))
    index = index.reshape(len(tensor), -1, *[1] * (tensor.ndim - 2))
    return tensor.gather(1, index.expand(-1, -1, *tensor.shape[2:]))


def rows_of(tensor: Tensor, items: list[int]) -> Tensor:
    """Some items of a batch, in rising order. An index tensor would have to be copied to a GPU."""
    return tensor if len(items) == len(tensor) else torch.stack([tensor[item] for item in items])


def has_data(tensor: Tensor) -> bool:
    """False for meta and fake tensors, whose values cannot be read, and in a trace, which would freeze them."""
    return not torch.jit.is_tracing() and not tensor.is_meta and tensor.untyped_storage().device.type != "meta"


def beside(tensor: Any) -> AbstractContextManager[Any]:
    """For input on the CPU, in a program whose default device is another: new tensors go to the CPU too."""
    is_on_host, has_mode = not isinstance(tensor, Tensor) or tensor.is_cpu, torch._C._len_torch_function_stack()
    return (
        torch.device("cpu") if is_on_host and has_mode and torch.get_default_device().type != "cpu" else nullcontext()
    )


def on_own_device(function: Callable[Given, Result]) -> Callable[Given, Result]:
    """Run `function` `beside` its first tensor, and on the cores that are free."""

    @wraps(function)
    def call(*arguments: Given.args, **keywords: Given.kwargs) -> Result:
        first = next((argument for argument in (*arguments, *keywords.values()) if isinstance(argument, Tensor)), None)
        with beside(first), nullcontext() if torch.compiler.is_compiling() else on_free_cores():
            return function(*arguments, **keywords)

    return call


def is_capturing(tensor: Tensor) -> bool:
    """Whether a CUDA graph is being captured. Kernels may be launched then, but no value may be read."""
    return tensor.is_cuda and torch.cuda.is_current_stream_capturing()


def stacked(items: Sequence[Tensor], shape: Sequence[int] = ()) -> Tensor:
    """With zeros after each item's end on every axis, up to `shape` or the largest."""
    shape = shape or [max(sizes) for sizes in zip(*(item.shape for item in items), strict=True)]
    missing = (
        [n for size, own in zip(shape[::-1], item.shape[::-1], strict=True) for n in (0, size - own)] for item in items
    )
    return torch.stack([torch.nn.functional.pad(item, widths) for item, widths in zip(items, missing, strict=True)])
