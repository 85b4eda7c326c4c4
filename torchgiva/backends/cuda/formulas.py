"""The Triton kernel of any formula. Running the formula on names writes its source."""

import linecache
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import triton.language as tl

from torchgiva.backends.cuda.tiles import item_and_block, kernel
from torchgiva.backends.formulas import AXES, input_names
from torchgiva.signal.formulas import FORMULAS, Formula

_SOURCE = """
def {name}(results, n_cells, n_talkers, n_frames, n_width, {inputs}, WIDTH: tl.constexpr):
    row, block = item_and_block(n_width, WIDTH)
    batch, talkers, frames = row // n_frames // n_talkers, row // n_frames % n_talkers, row % n_frames
    width = block * WIDTH + tl.arange(0, WIDTH)
    inside, target, step = width < n_width, results + row * n_width + width, n_cells.to(tl.int64)
    {body}
"""


def _spelt(expression: str) -> Callable[..., "_Name"]:
    def apply(first: "_Name", *others: "_Name | float") -> "_Name":
        result = _Name(f"value_{len(first.lines)}", first.lines)
        texts = (own.text if isinstance(own, _Name) else float(own) for own in (first, *others))
        first.lines.append(f"{result.text} = {expression.format(*texts)}")
        return result

    return apply


@dataclass(frozen=True)
class _Name:
    """Of a value in the kernel. Each operation on it adds a line."""

    text: str
    lines: list[str]

    __add__, __sub__, __mul__, __truediv__ = (_spelt(f"{{}} {sign} {{}}") for sign in "+-*/")
    log, rsqrt, sigmoid, sqrt = (_spelt(f"tl.{name}({{}})") for name in ("log", "rsqrt", "sigmoid", "sqrt"))
    minimum, clamp = _spelt("tl.minimum({}, {})"), _spelt("tl.minimum(tl.maximum({}, {}), {})")


def _kernel_of(formula: Formula) -> Any:
    names, name = [f"given_{own}" for own in input_names(formula)], formula.__name__
    places = ([f"{axis} * {own}_{axis}_stride" for axis in AXES] for own in names)
    lines = [f"x{own} = tl.load({own} + {' + '.join(at)}, inside, 1.0)" for own, at in zip(names, places, strict=True)]
    results = formula(*(_Name(f"x{own}", lines) for own in names))
    lines += [f"tl.store(target + {place} * step, {own.text}, inside)" for place, own in enumerate(results)]
    inputs = (field for own in names for field in (own, *(f"{own}_{axis}_stride" for axis in AXES)))
    source, path = _SOURCE.format(name=name, inputs=", ".join(inputs), body="\n    ".join(lines)), f"<formula {name}>"
    linecache.cache[path] = len(source), None, source.splitlines(keepends=True), path  # where Triton reads it
    scope = {"__name__": __name__, "tl": tl, "item_and_block": item_and_block}
    exec(compile(source, path, "exec"), scope)
    return kernel(scope[name])  # type: ignore[arg-type]


KERNELS = {formula.__name__: _kernel_of(formula) for formula in FORMULAS}
