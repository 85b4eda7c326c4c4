"""Complex tiles in Triton, as pairs of real ones."""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl


def is_integer(argument: str) -> bool:
    return argument.startswith("n_") or argument.endswith(("_stride", "_sign"))


def argument_type(argument: str, pointer: str) -> str:
    """Triton's name for it, by the end of its own. Most arguments are a `pointer` to real numbers."""
    return "i32" if is_integer(argument) else {"index": "*i64", "value": "fp32"}.get(argument.split("_")[-1], pointer)


def kernel(function: Callable[..., None]) -> Any:
    """Triton would compile another variant for a size of 1 or a multiple of 16, which the self-check has not seen."""
    return triton.jit(function, do_not_specialize=list(filter(is_integer, inspect.signature(function).parameters)))


@triton.jit
def load(pointer: tl.tensor, index: tl.tensor, mask: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    return tl.load(pointer + 2 * index, mask, 0.0), tl.load(pointer + 2 * index + 1, mask, 0.0)


@triton.jit
def store(pointer: tl.tensor, index: tl.tensor, real: tl.tensor, imag: tl.tensor, mask: tl.tensor) -> None:
    tl.store(pointer + 2 * index, real, mask)
    tl.store(pointer + 2 * index + 1, imag, mask)


@triton.jit
def times(ar: tl.tensor, ai: tl.tensor, br: tl.tensor, bi: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    return ar * br - ai * bi, ar * bi + ai * br


@triton.jit
def dot(ar: tl.tensor, ai: tl.tensor, br: tl.tensor, bi: tl.tensor, axis: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    real, imag = times(ar, ai, br, bi)
    return tl.sum(real, axis, keep_dims=True), tl.sum(imag, axis, keep_dims=True)


@triton.jit
def pick(real: tl.tensor, imag: tl.tensor, chosen: tl.tensor, axis: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """One row or column of a tile, which cannot be indexed."""
    return (
        tl.sum(tl.where(chosen, real, 0.0), axis, keep_dims=True),
        tl.sum(tl.where(chosen, imag, 0.0), axis, keep_dims=True),
    )


@triton.jit
def item_and_block(n_bins: tl.tensor, BINS: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    n_blocks = tl.cdiv(n_bins, BINS)
    return (tl.program_id(0) // n_blocks).to(tl.int64), tl.program_id(0) % n_blocks
