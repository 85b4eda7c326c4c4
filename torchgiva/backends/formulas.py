"""Each formula as an operator. A back end supplies the kernel, which reads every input through four strides."""

from collections.abc import Callable
from functools import partial
from inspect import signature
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torchgiva.backends.agreement import difference_db, small_input
from torchgiva.backends.operators import Operator, strides
from torchgiva.signal.formulas import FORMULAS, Formula, evaluate
from torchgiva.tensors.precision import needs_grad

AXES = ("batch", "talkers", "frames", "width")


def input_names(formula: Formula) -> list[str]:
    return list(signature(formula).parameters)


def _plain(formula: Formula, *given: Any) -> Tensor:
    return evaluate(formula, *given[: -len(AXES)]).expand(-1, *given[-len(AXES) :])


def _run(run: Callable[..., None], formula: Formula, n: SimpleNamespace, *given: Any) -> None:
    run(formula, n, given[-1], *(field for own in given[: -len(AXES) - 1] for field in (own, *strides(own))))


class FusedFormulas:
    """As `evaluate`. `run(formula, sizes, results, *each input and its strides)` is the kernel."""

    def __init__(self, prefix: str, device: str, run: Callable[..., None]) -> None:
        def declare(formula: Formula) -> Operator:
            inputs = dict.fromkeys(input_names(formula), f"real~ {'? '.join(AXES)}?")
            count = len(formula(*torch.ones(len(inputs), device="cpu")))
            arguments, outputs = inputs | dict.fromkeys(AXES, "size"), {"results": f"real {count} {' '.join(AXES)}"}
            name = f"{prefix}_{formula.__name__}"
            return Operator(name, device, arguments, outputs, partial(_run, run, formula), partial(_plain, formula))

        self.operators = {formula: declare(formula) for formula in FORMULAS}

    def __call__(self, formula: Formula, *inputs: Tensor) -> Tensor:
        if needs_grad(*inputs):
            return evaluate(formula, *inputs)
        return self.operators[formula](*inputs, *map(max, *(own.shape for own in inputs)))

    def disagreement_db(self, device: torch.device) -> float:
        """The power of the difference from the reference's results, relative to that."""
        first, second, third, *rest = small_input(device, 16, 1, 2, 2, 19).abs()
        inputs = first, second[:, :1], third[..., :1], *rest
        found, expected = (
            torch.cat([run(formula, *inputs[: len(input_names(formula))]) for formula in FORMULAS])
            for run in (self, evaluate)
        )
        return difference_db(found, expected)
