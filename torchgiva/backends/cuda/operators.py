"""The Triton kernels, declared as operators."""

import math
from contextlib import nullcontext
from functools import cache
from types import SimpleNamespace
from typing import Any

import torch
import triton
from torch import Tensor

from torchgiva.backends.algebra import FusedAlgebra
from torchgiva.backends.cuda import algebra, kernels, wpe
from torchgiva.backends.operators import Operator, strides
from torchgiva.backends.passes import LIMITS, MATRICES, POWER, ROWS, Passes, PassKernels
from torchgiva.core.mixture import updated_rows
from torchgiva.errors import InputError
from torchgiva.models import Band, Gauss, Laplace
from torchgiva.models.base import BAND_BINS, Cells, bins_per_cell
from torchgiva.models.low_band import LowBand
from torchgiva.priors.penalty import Penalty
from torchgiva.updates.ip import iterative_projection

Sizes = SimpleNamespace
KERNELS: dict[str, Any] = {name: value for module in (kernels, algebra, wpe) for name, value in vars(module).items()}
MODELS = {Laplace: kernels.LAPLACE.value, Gauss: kernels.GAUSS.value, Band: kernels.BANDED.value}
DEVICE = "any"  # Triton's interpreter runs them on the CPU, so `launch` looks at the device
_WEIGH_FRAMES = 128
_FRAME_PROGRAMS = 8


@cache
def block_sizes(n_mics: int, n_rows: int) -> dict[str, dict[str, int]]:
    """Each kernel's compile-time sizes, chosen so that a tile is a few numbers per thread."""
    mics, rows = triton.next_power_of_2(n_mics), triton.next_power_of_2(n_rows)
    sizes = {"M": n_mics, "K": n_rows}
    return {
        "weigh": {"FRAMES": _WEIGH_FRAMES},
        "accumulate": sizes | {"MP": mics, "KP": rows},
        "project": sizes | {"MP": mics, "BINS": max(8, 256 // mics**2)},
        "measure": sizes | {"KP": rows, "FRAMES": 32 // rows},
        "measure_backward": sizes | {"MP": mics, "KP": rows},
        "accumulate_backward": sizes | {"MP": mics, "FRAMES": 16 // mics},
        "matmul": {"ROWS": 4, "COLUMNS": 4, "BINS": 32},
        "factor": {"M": n_mics, "MP": mics, "BINS": max(4, 256 // mics**2)},
        "wpe_level": {"FRAMES": 32, "BINS": 16},
        "wpe_subtract": {"MP": mics, "FRAMES": 64 // mics, "BINS": 16},
        "wpe_correlate": {"SIDE": 16, "BINS": 8},
        "wpe_solve": {"ROWS": 16, "COLUMNS": 32},
    }


def launch(name: str, grid: tuple[int, ...], sizes: tuple[int, int], *arguments: Any) -> None:
    """`sizes` are the microphones and the rows."""
    device = arguments[0].device
    if device.type != "cuda" and not triton.knobs.runtime.interpret:
        raise InputError(f"backend='triton' needs CUDA, but the input is on {device}: move it there, or use 'auto'")
    real = [torch.view_as_real(a) if isinstance(a, Tensor) and a.is_complex() else a for a in arguments]
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        KERNELS[name][grid](*real, **block_sizes(*sizes)[name], enable_fp_fusion=True)


def _over_bands(name: str, n: Sizes, across: int, flag: bool, *tensors: Any) -> None:
    if n.precision != torch.float32:
        raise ValueError(f"torchgiva: the Triton kernel {name} works in single precision")
    launch(name, (n.batch * n.bands, across), (n.mics, n.rows), *tensors, n.bins, n.frames, flag)


def _power_backward(
    n: Sizes, data: Tensor, rows: Tensor, grad: Tensor, wants: bool, rows_grad: Tensor, data_grad: Any
) -> None:
    _over_bands("measure_backward", n, 1, wants, data, rows, grad, rows_grad, data_grad if wants else data)


def _covariances_backward(
    n: Sizes, data: Tensor, weights: Tensor, doubled: Tensor, wants: bool, grad: Tensor, data_grad: Any
) -> None:
    tensors = data, weights, doubled, grad, data_grad if wants else data, weights.shape[2]
    _over_bands("accumulate_backward", n, _FRAME_PROGRAMS, wants, *tensors)


PASSES = Passes(
    "cuda",
    DEVICE,
    PassKernels(
        "complex batch mics frames bins",
        lambda data, *_: data.mT,
        power=lambda n, data, noise, rows, _, power: _over_bands("measure", n, 1, False, data, noise, rows, power),
        bin_power=lambda n, data, noise, rows, _, power: _over_bands("measure", n, 1, True, data, noise, rows, power),
        covariances=lambda n, *given: _over_bands("accumulate", n, n.mics, False, *given, given[2].shape[2]),
        bin_covariances=lambda n, *given: _over_bands("accumulate", n, n.mics, True, *given, n.bins),
        power_backward=_power_backward,
        covariances_backward=_covariances_backward,
    ),
)


def _weigh(n: Sizes, power: Tensor, share: Tensor, n_bins: int, n_heard: int, model: int, weights: Tensor) -> None:
    grid = (n.batch * n.rows * triton.cdiv(n.frames, _WEIGH_FRAMES),)
    launch("weigh", grid, (1, 1), power, share, weights, n.rows, n_bins, n_heard, n.frames, model)


def _plain_weigh(power: Tensor, share: Tensor, n_bins: int, n_heard: int, model: int) -> Tensor:
    own: Any = next(kind for kind, number in MODELS.items() if number == model)()
    own = own if n_heard == n_bins else LowBand(own, n_heard // BAND_BINS)
    cells = Cells(bins_per_cell(share, n_bins)[own.resolution], share, n_bins)
    return own(power.sum(2, keepdim=True) if own.resolution == "frame" else power, cells, ())[0] * share


weigh = Operator(
    "cuda_weigh",
    DEVICE,
    {"power": POWER, "share": "real batch 1 1 frames", "bins": "size", "heard_bins": "size", "model": "int"},
    {"weights": "real batch rows cells frames"},
    _weigh,
    _plain_weigh,
    more_sizes=lambda n: {"cells": n.bands if n.model == MODELS[Band] else 1},
)


def _project(
    n: Sizes, rows: Tensor, covariances: Tensor, matrix: Any, strength: Any, is_adaptive: bool, new_rows: Tensor
) -> None:
    has_prior = matrix is not None and strength is not None
    prior = (matrix, strength) if has_prior else (covariances, torch.view_as_real(rows))  # unread without a prior
    grid = (n.batch * triton.cdiv(n.bins, block_sizes(n.mics, n.rows)["project"]["BINS"]),)
    launch(
        "project",
        grid,
        (n.mics, n.rows),
        rows,
        covariances,
        *prior,
        new_rows,
        n.bins,
        has_prior,
        has_prior and is_adaptive,
    )


def _plain_project(rows: Tensor, covariances: Tensor, matrix: Any, strength: Any, is_adaptive: bool) -> Tensor:
    penalty = None if matrix is None else Penalty(matrix, None, is_adaptive, covariances[:, 0])  # its basis is not read
    return updated_rows(rows, covariances, penalty, strength, iterative_projection)


project = Operator(
    "cuda_project",
    DEVICE,
    {
        "filters": ROWS,
        "covariances": MATRICES,
        "matrix": MATRICES.replace(" ", "? ", 1),
        "strength": "real? bins",
        "is_adaptive": "bool",
    },
    {"new_filters": ROWS},
    _project,
    _plain_project,
    LIMITS,
)


def _matmul(n: Sizes, left: Tensor, right: Tensor, *rest: Any) -> None:
    tile, product = block_sizes(1, 1)["matmul"], rest[-1]
    blocks = [triton.cdiv(*pair) for pair in zip((n.rows, n.columns, n.bins), tile.values(), strict=True)]
    operands: list[Any] = []
    for tensor in (left, right):
        operands += [tensor.conj() if tensor.is_conj() else tensor, *strides(tensor)[:-1], 1 - 2 * tensor.is_conj()]
    sizes, is_double = (
        (n.inner, n.rows, n.columns, n.terms, n.bins),
        torch.complex128 in (left.dtype, right.dtype, product.dtype),
    )
    launch("matmul", (n.outer * n.inner * math.prod(blocks),), (1, 1), *operands, product, *sizes, is_double)


def _factor(n: Sizes, matrix: Tensor, load: Tensor | None, factor: Tensor, inverse: Tensor) -> None:
    grid = (n.items * triton.cdiv(n.bins, block_sizes(n.size, 1)["factor"]["BINS"]),)
    launch(
        "factor", grid, (n.size, 1), matrix, matrix if load is None else load, factor, inverse, n.bins, load is not None
    )


ALGEBRA = FusedAlgebra("cuda", DEVICE, _matmul, _factor)
