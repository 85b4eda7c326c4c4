"""Closed-form gradients for functions that autograd would record as dozens of small operations."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from torchgiva.tensors.precision import needs_grad

TensorFunction = Callable[..., Tensor]
_LARGEST_GRADIENT = 1e12  # far above any useful one, and its square still fits float32


class _ClosedForm(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: TensorFunction, rule: Any, keeps: str, *inputs: Tensor) -> Tensor:
        result = function(*inputs)
        ctx.rule = rule
        ctx.save_for_backward(*{"nothing": (), "inputs": inputs, "all": (result, *inputs)}[keeps])
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, *ctx.rule(grad, *ctx.saved_tensors)


def gradient_by(
    rule: Callable[..., tuple[Tensor, ...]], keeps: str = "all"
) -> Callable[[TensorFunction], TensorFunction]:
    """Differentiate the decorated function by `rule(grad, result, *inputs)`, which returns one gradient per input.

    With keeps="inputs" the rule is not given the result, and with "nothing" only `grad`, which saves memory.
    """

    def decorate(function: TensorFunction) -> TensorFunction:
        @wraps(function)
        def call(*inputs: Tensor) -> Tensor:
            return _ClosedForm.apply(function, rule, keeps, *inputs) if needs_grad(*inputs) else function(*inputs)

        return call

    return decorate


def _capped(grad: Tensor) -> tuple[Tensor]:
    return (
        torch.view_as_complex(torch.view_as_real(grad.resolve_conj()).clamp(-_LARGEST_GRADIENT, _LARGEST_GRADIENT)),
    )


@gradient_by(_capped, keeps="nothing")
def cap_gradient(rows: Tensor) -> Tensor:
    """The same complex tensor, whose gradient cannot overflow.

    On degenerate input the iterations may never settle, and their derivative then grows with every one.
    """
    return rows.view_as(rows)
