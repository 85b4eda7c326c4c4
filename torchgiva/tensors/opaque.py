"""A whole computation as one operation, for `torch.func` and `torch.compile`, which cannot follow what is inside.

The gradient runs the computation again, with plain autograd.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from torchgiva.tensors.precision import own_graph

Flat = Callable[..., tuple[Tensor, ...]]  # from tensors to tensors


def is_transformed() -> bool:
    """Whether a transform of `torch.func` is at work."""
    return torch._C._are_functorch_transforms_active()


def pull_back(function: Flat, wanted: Sequence[bool], *tensors: Any) -> tuple[Tensor, ...]:
    """The gradients of the `wanted` inputs. `tensors` are the inputs, and then a gradient for each output."""
    inputs, grads, is_nested = tensors[: len(wanted)], tensors[len(wanted) :], torch.is_grad_enabled()
    with own_graph(True):
        # Aliases keep apart the inputs that depend on one another.
        inputs = tuple(
            own if not wants else own.view_as(own) if is_nested and own.requires_grad else own.detach().requires_grad_()
            for own, wants in zip(inputs, wanted, strict=True)
        )
        pairs = [(output, grad) for output, grad in zip(function(*inputs), grads, strict=True) if output.requires_grad]
        leaves, (outputs, grads) = (
            [own for own, wants in zip(inputs, wanted, strict=True) if wants],
            zip(*pairs, strict=True) if pairs else ((), ()),
        )
        if not outputs:
            return tuple(map(torch.zeros_like, leaves))
        return torch.autograd.grad(outputs, leaves, grads, create_graph=is_nested, materialize_grads=True)


def item_by_item(function: Flat, size: int, in_dims: Sequence[int | None], *arguments: Any) -> tuple[Tensor, ...]:
    """What `vmap` gives, with the mapped axis first."""
    results = (
        function(
            *(own if axis is None else own.select(axis, item) for own, axis in zip(arguments, in_dims, strict=True))
        )
        for item in range(size)
    )
    return tuple(map(torch.stack, zip(*results, strict=True)))


@contextmanager
def _allowing_hooks() -> Iterator[None]:
    """`torch.func` forbids the hooks that checkpoints need. Inside an opaque operation they cannot disturb it."""
    autograd = torch._C._autograd
    message = autograd._saved_tensors_hooks_get_disabled_error_message()
    autograd._saved_tensors_hooks_enable()
    try:
        yield
    finally:
        if message is not None:
            autograd._saved_tensors_hooks_disable(message, False)


class _Opaque(torch.autograd.Function):
    @staticmethod
    def forward(function: Flat, *inputs: Tensor) -> tuple[Tensor, ...]:
        with _allowing_hooks():
            return tuple(output.detach().clone() for output in function(*(own.detach() for own in inputs)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.function = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        wanted = ctx.needs_input_grad[1:]
        found = iter(_Opaque.apply(partial(pull_back, ctx.function, wanted), *ctx.saved_tensors, *grads))
        return None, *(next(found) if wants else None for wants in wanted)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], function: Flat, *inputs: Tensor) -> tuple[Any, Any]:
        outputs = item_by_item(partial(_Opaque.apply, function), info.batch_size, in_dims[1:], *inputs)
        return outputs, (0,) * len(outputs)


def _split(tree: Any) -> tuple[list[Tensor], Callable[[Sequence[Tensor]], Any]]:
    """The tensors in nested lists, dicts and dataclasses, and what puts others in their places."""
    leaves, layout = tree_flatten(tree)
    parts = [_split(vars(leaf)) if hasattr(leaf, "__dataclass_fields__") else None for leaf in leaves]
    tensors = [
        own
        for leaf, part in zip(leaves, parts, strict=True)
        for own in (part[0] if part else [leaf] * isinstance(leaf, Tensor))
    ]

    def rebuild(others: Sequence[Tensor]) -> Any:
        rest = iter(others)
        new = [
            type(leaf)(**part[1]([next(rest) for _ in part[0]]))
            if part and part[0]
            else next(rest)
            if isinstance(leaf, Tensor)
            else leaf
            for leaf, part in zip(leaves, parts, strict=True)
        ]
        return tree_unflatten(new, layout)

    return tensors, rebuild


def as_one_operation(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """`function(*arguments, **keywords)`, under any transform. All the tensors that it reads have to be among those."""
    inputs, rebuild = _split((arguments, keywords))
    rebuild_result: Any = None

    def flat(*tensors: Tensor) -> tuple[Tensor, ...]:
        nonlocal rebuild_result
        given, named = rebuild(tensors)
        outputs, rebuild_result = _split(function(*given, **named))
        return tuple(outputs)

    outputs = _Opaque.apply(flat, *inputs)
    return rebuild_result(outputs)
