"""Kernels as `torch.library` operators. This is the one place where their arguments are checked.

A kernel reads raw memory. So each declares its tensors, such as "complex batch rows mics bins": a type, and a name or
a number for each axis. From that come the schema, the checks, the outputs, the fake implementation and the vmap rule.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torchgiva.models.base import BAND_BINS
from torchgiva.tensors.memory import fresh
from torchgiva.tensors.opaque import item_by_item, pull_back

LIBRARY = torch.library.Library("torchgiva", "FRAGMENT")
OPERATORS: dict[str, "Operator"] = {}
Gradient = Callable[..., Sequence[Tensor | None] | None]

_PLAIN_TYPES = {"int": "int", "ints": "int[]", "size": "SymInt", "bool": "bool", "float": "float"}
_DERIVED: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "bands": ("bins", lambda bins: (bins + BAND_BINS - 1) // BAND_BINS),
    "padded_frames": ("frames", lambda frames: (frames + BAND_BINS - 1) // BAND_BINS * BAND_BINS),
}
_MOST_REMEMBERED = 256


def resolved(tensor: Tensor) -> Tensor:
    """Contiguous and without a pending conjugation or negation."""
    is_ready = tensor.is_contiguous() and not (tensor.is_conj() or tensor.is_neg())
    return tensor if is_ready else fresh(tensor, tensor.shape).copy_(tensor)


def strides(tensor: Tensor) -> list[int]:
    """In entries, and 0 where the tensor broadcasts."""
    return [0 if size == 1 else stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True)]


@dataclass(frozen=True)
class _Declared:
    """Types are real and complex in the call's precision, any (complex), wide (complex128) and index (int64).

    After the type, ? allows None, ! marks a tensor that is written to, and ~ one whose strides the kernel is given.
    The last of those has to be 1, unless the mark is *. An axis that ends in ? may also have one entry.
    """

    name: str
    kind: str
    marks: str
    axes: tuple[str, ...]

    @classmethod
    def parse(cls, name: str, text: str) -> "_Declared":
        kind, *axes = text.split()
        return cls(name, kind.rstrip("?!~*"), kind.lstrip("abcdefghijklmnopqrstuvwxyz"), tuple(axes))

    @property
    def schema(self) -> str:
        tensor = f"Tensor({self.name}!)" if "!" in self.marks else "Tensor?" if "?" in self.marks else "Tensor"
        return f"{_PLAIN_TYPES.get(self.kind, tensor)} {self.name}"

    def dtypes(self, precision: torch.dtype) -> tuple[torch.dtype, ...]:
        fixed = {"any": (torch.complex64, torch.complex128), "wide": (torch.complex128,), "index": (torch.int64,)}
        return fixed.get(self.kind) or (precision if self.kind == "real" else precision.to_complex(),)


class Operator:
    """`run(sizes, *arguments, *outputs)` fills the outputs. `sizes` has each axis by name, and the `precision`.

    reference: the same from the arguments in differentiable operations. It gives the gradient, unless a rule does.
    limits: the largest size of some axes.
    more_sizes: adds to `sizes` what the outputs need and the arguments do not name.
    """

    def __init__(
        self,
        name: str,
        device: str,
        arguments: Mapping[str, str],
        outputs: Mapping[str, str],
        run: Callable[..., None],
        reference: Callable[..., Any] | None = None,
        limits: Mapping[str, int] | None = None,
        more_sizes: Callable[[SimpleNamespace], Mapping[str, Any]] | None = None,
    ) -> None:
        self.name, self.device, self.run, self.reference = name, device, run, reference
        self.limits, self.more_sizes = limits or {}, more_sizes
        self.arguments, self.outputs = (
            [_Declared.parse(*entry) for entry in listed.items()] for listed in (arguments, outputs)
        )
        self._gradient: Gradient | None = None
        self._kept_outputs, self._is_twice_differentiable = 0, False
        self.is_linear: Callable[..., bool] = lambda *arguments: False  # then the gradient needs only their shapes
        self._checked: dict[Any, tuple[SimpleNamespace, list[Any]]] = {}
        results = ", ".join(["Tensor"] * len(outputs))
        LIBRARY.define(f"{name}({', '.join(declared.schema for declared in self.arguments)}) -> ({results})")
        LIBRARY.impl(name, self._implementation, "CompositeExplicitAutograd")
        torch.library.register_fake(f"torchgiva::{name}", self._fake, lib=LIBRARY)
        if not any("!" in declared.marks for declared in self.arguments):  # PyTorch has neither for one that writes
            torch.library.register_autograd(f"torchgiva::{name}", self._backward, setup_context=self._keep, lib=LIBRARY)
            torch.library.register_vmap(f"torchgiva::{name}", self._mapped, lib=LIBRARY)
        self.overload = getattr(torch.ops.torchgiva, name).default
        OPERATORS[name] = self

    def __call__(self, *arguments: Any) -> Any:
        return self.overload(*arguments)

    def differentiate_by(self, rule: Gradient, kept_outputs: int = 0, is_twice_differentiable: bool = False) -> None:
        """rule(which gradients are wanted, *arguments, *the first `kept_outputs` outputs, *the outputs' gradients)

        Where it returns None, the reference gives the gradient.
        """
        self._gradient, self._kept_outputs, self._is_twice_differentiable = rule, kept_outputs, is_twice_differentiable

    def _refuse(self, declared: _Declared, problem: str) -> ValueError:
        return ValueError(f"torchgiva::{self.name}: {declared.name} {problem}")

    def _sizes(self, arguments: Sequence[Any]) -> SimpleNamespace:
        """Checks each argument's device, type and shape against its declaration."""
        sizes: dict[str, Any] = {}
        tensors = [
            (declared, given)
            for declared, given in zip(self.arguments, arguments, strict=True)
            if isinstance(given, Tensor)
        ]
        sizes |= {
            declared.name: given
            for declared, given in zip(self.arguments, arguments, strict=True)
            if declared.kind in _PLAIN_TYPES
        }
        first = tensors[0][1]
        precision = first.dtype.to_real() if first.dtype.to_real() in (torch.float32, torch.float64) else torch.float32
        for declared, tensor in tensors:
            if tensor.device != first.device:
                raise self._refuse(declared, f"is on {tensor.device}, and {tensors[0][0].name} on {first.device}")
            if tensor.dtype not in declared.dtypes(precision) or tensor.ndim != len(declared.axes):
                wanted = f"{declared.dtypes(precision)[0]} ({', '.join(declared.axes)})"
                raise self._refuse(declared, f"is {tensor.dtype} {tuple(tensor.shape)}, and not {wanted}")
            for axis, size in zip(declared.axes, tensor.shape, strict=True):
                if not axis.isdigit() and not axis.endswith("?") and axis not in _DERIVED:
                    sizes.setdefault(axis, size)
        sizes |= {axis: derive(sizes[base]) for axis, (base, derive) in _DERIVED.items() if base in sizes}
        sizes["precision"] = precision
        sizes |= self.more_sizes(SimpleNamespace(**sizes)) if self.more_sizes else {}
        for declared, tensor in tensors:
            for axis, size in zip(declared.axes, tensor.shape, strict=True):
                needed = int(axis) if axis.isdigit() else sizes[axis.rstrip("?")]
                if not (axis.endswith("?") and size == 1) and size != needed:
                    raise self._refuse(
                        declared, f"has shape {tuple(tensor.shape)}, but its axis {axis!r} has to be {needed}"
                    )
        for axis, most in self.limits.items():
            if not 1 <= sizes[axis] <= most:
                raise ValueError(f"torchgiva::{self.name}: {axis} is {sizes[axis]}, and not from 1 to {most}")
        return SimpleNamespace(**sizes)

    def _layouts(self, sizes: SimpleNamespace) -> list[tuple[list[int], torch.dtype]]:
        """Of the outputs. One that is marked ? is empty unless the argument wants_NAME is set."""
        known, layouts = vars(sizes), []
        for declared in self.outputs:
            shape = [int(axis) if axis.isdigit() else known[axis] for axis in declared.axes]
            dtype = known["dtype"] if declared.kind == "any" else declared.dtypes(sizes.precision)[0]
            layouts.append(([0] if "?" in declared.marks and not known[f"wants_{declared.name}"] else shape, dtype))
        return layouts

    @staticmethod
    def _returned(outputs: Sequence[Tensor]) -> Any:
        return outputs[0] if len(outputs) == 1 else tuple(outputs) or None

    def _fake(self, *arguments: Any) -> Any:
        return self._returned([fresh(arguments[0], *layout) for layout in self._layouts(self._sizes(arguments))])

    def _readable(self, own: _Declared, tensor: Tensor) -> Tensor:
        if ("*" in own.marks or ("~" in own.marks and tensor.stride(-1) == 1)) and not tensor.is_neg():
            return tensor
        if "!" in own.marks and not tensor.is_contiguous():
            raise self._refuse(own, "is written to, so it has to be contiguous")
        return resolved(tensor)

    def _implementation(self, *arguments: Any) -> Any:
        key = tuple(
            [
                (a.shape, a.dtype, a.device) if isinstance(a, Tensor) else tuple(a) if type(a) is list else a
                for a in arguments
            ]
        )
        if (checked := self._checked.get(key)) is None:
            sizes = self._sizes(arguments)
            if self.device not in ("any", arguments[0].device.type):
                raise self._refuse(
                    self.arguments[0], f"is on {arguments[0].device}, and the kernel runs on {self.device}"
                )
            checked = sizes, self._layouts(sizes)
            self._checked = (self._checked if len(self._checked) < _MOST_REMEMBERED else {}) | {key: checked}
        sizes, layouts = checked
        given = [
            self._readable(declared, value) if isinstance(value, Tensor) else value
            for declared, value in zip(self.arguments, arguments, strict=True)
        ]
        outputs = [fresh(arguments[0], *layout) for layout in layouts]
        if any(output.numel() for output in outputs) or not outputs:
            self.run(sizes, *given, *(output if output.numel() else None for output in outputs))
        return self._returned(outputs)

    def _keep(self, ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        outputs = (output,) if isinstance(output, Tensor) else output
        ctx.plain = [None if isinstance(tensor, Tensor) else tensor for tensor in inputs]
        kept = [tensor if isinstance(tensor, Tensor) else None for tensor in inputs]
        if self.is_linear(*inputs):
            kept = [None if tensor is None else tensor.new_zeros(()).expand(tensor.shape) for tensor in kept]
        ctx.save_for_backward(*kept, *outputs[: self._kept_outputs])

    def _backward(self, ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        saved, wanted = ctx.saved_tensors, ctx.needs_input_grad
        arguments = [constant if tensor is None else tensor for constant, tensor in zip(ctx.plain, saved, strict=False)]
        if self._gradient is not None and (self._is_twice_differentiable or not torch.is_grad_enabled()):
            found = self._gradient(wanted, *arguments, *saved[len(arguments) :], *grads)
            if found is not None:
                return (*found, *[None] * (len(arguments) - len(found)))
        pulled = iter(pull_back(self.plainly, wanted, *arguments, *grads))
        return tuple(next(pulled) if wants else None for wants in wanted)

    def plainly(self, *arguments: Any) -> tuple[Tensor, ...]:
        """The outputs by the reference."""
        assert self.reference is not None
        outputs = self.reference(*arguments)
        return (outputs,) if isinstance(outputs, Tensor) else tuple(outputs)

    def _mapped(self, info: Any, in_dims: Sequence[int | None], *arguments: Any) -> tuple[Any, Any]:
        def one(*own: Any) -> tuple[Tensor, ...]:
            outputs = self.overload(*own)
            return (outputs,) if isinstance(outputs, Tensor) else outputs

        outputs = item_by_item(one, info.batch_size, in_dims, *arguments)
        return self._returned(outputs), 0 if len(outputs) == 1 else (0,) * len(outputs)
