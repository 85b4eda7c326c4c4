"""A whole computation as one operation, for `torch.func` and `torch.compile`, which cannot follow what is inside.

The gradient runs the computation again, with plain autograd.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import is_dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from torchgiva.tensors.precision import own_graph

Flat = Callable[..., tuple[Tensor, ...]]  # from tensors to tensors


def is_transformed() -> bool:
    """Whether a transform of `torch.func` is at work."""
    return torch._C._are_functorch_transforms_active()


def _as_leaf(tensor: Tensor, is_nested: bool) -> Tensor:
    """An alias to differentiate by, which keeps apart inputs that depend on one another."""
    return tensor.view_as(tensor) if is_nested and tensor.requires_grad else tensor.detach().requires_grad_()


def pull_back(function: Flat, wanted: Sequence[bool], *tensors: Any) -> tuple[Tensor, ...]:
    """The gradients of the `wanted` inputs. `tensors` are the inputs, and then a gradient for each output."""
    inputs, grads = list(tensors[: len(wanted)]), tensors[len(wanted) :]
    places = [place for place, wants in enumerate(wanted) if wants]
    is_nested = torch.is_grad_enabled()  # then these gradients get gradients of their own
    with own_graph(True):
        for place in places:
            inputs[place] = _as_leaf(inputs[place], is_nested)
        leaves, outputs = [inputs[place] for place in places], function(*inputs)
        tracked = [place for place, output in enumerate(outputs) if output.requires_grad]
        if not tracked:
            return tuple(map(torch.zeros_like, leaves))
        outputs, grads = (tuple(values[place] for place in tracked) for values in (outputs, grads))
        return torch.autograd.grad(outputs, leaves, grads, create_graph=is_nested, materialize_grads=True)


def item_by_item(function: Flat, size: int, in_dims: Sequence[int | None], *arguments: Any) -> tuple[Tensor, ...]:
    """What `vmap` gives, with the mapped axis first."""
    results = []
    for item in range(size):
        mapped = zip(arguments, in_dims, strict=True)
        results.append(function(*(value if axis is None else value.select(axis, item) for value, axis in mapped)))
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
            return tuple(output.detach().clone() for output in function(*(tensor.detach() for tensor in inputs)))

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


def _with_tensors(tree: Any, change: Callable[[Tensor], Any]) -> Any:
    """Nested lists, dicts and dataclasses, with `change` applied to each tensor in them, in a fixed order."""

    def visit(leaf: Any) -> Any:
        if is_dataclass(leaf) and _tensors_in(vars(leaf)):
            return type(leaf)(**_with_tensors(vars(leaf), change))  # type: ignore[misc]
        return change(leaf) if isinstance(leaf, Tensor) else leaf

    return tree_map(visit, tree)


def _tensors_in(tree: Any) -> list[Tensor]:
    found = []
    for leaf in tree_leaves(tree):
        found += _tensors_in(vars(leaf)) if is_dataclass(leaf) else [leaf] if isinstance(leaf, Tensor) else []
    return found


def _refilled(tree: Any, tensors: Sequence[Tensor]) -> Any:
    """The tree with other tensors in the places of its own."""
    rest = iter(tensors)
    return _with_tensors(tree, lambda _: next(rest))


def as_one_operation(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """`function(*arguments, **keywords)`, under any transform. All the tensors that it reads have to be among those."""
    result = None  # the last one's shape is that of all

    def flat(*tensors: Tensor) -> tuple[Tensor, ...]:
        nonlocal result
        given, named = _refilled((arguments, keywords), tensors)
        result = function(*given, **named)
        return tuple(_tensors_in(result))

    outputs = _Opaque.apply(flat, *_tensors_in((arguments, keywords)))
    return _refilled(result, outputs)
