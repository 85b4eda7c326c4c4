"""The CUDA back end. An iteration is four launches, and never waits for the host."""

import math
from contextlib import nullcontext
from functools import cache
from typing import Any

import torch
import triton
from torch import Tensor

from torchgiva.backends.algebra import FusedAlgebra, strides
from torchgiva.backends.cuda import algebra, kernels
from torchgiva.backends.fused import FusedMixture
from torchgiva.backends.passes import Passes, plain
from torchgiva.errors import InputError
from torchgiva.models import Band, Gauss, Laplace
from torchgiva.models.base import BAND_BINS, Memory, SourceModel
from torchgiva.models.low_band import LowBand
from torchgiva.priors.penalty import Penalty
from torchgiva.tensors.precision import needs_grad

KERNELS: dict[str, Any] = vars(kernels) | vars(algebra)
_FUSED_MODELS = {Laplace: kernels.LAPLACE.value, Gauss: kernels.GAUSS.value, Band: kernels.BANDED.value}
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
    }


def launch(name: str, grid: tuple[int, ...], sizes: tuple[int, int], *arguments: Any) -> None:
    """`sizes` are the microphones and the rows."""
    device = arguments[0].device
    if device.type != "cuda" and not triton.knobs.runtime.interpret:
        raise InputError(f"backend='triton' needs CUDA, but the input is on {device}: move it there, or use 'auto'")
    real = [torch.view_as_real(a) if isinstance(a, Tensor) and a.is_complex() else a for a in arguments]
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        KERNELS[name][grid](*real, **block_sizes(*sizes)[name], enable_fp_fusion=True)


class TritonPasses(Passes):
    def _launch(self, name: str, across: int, n_rows: int, tensors: tuple[Any, ...], flag: bool) -> None:
        grid = (len(tensors[0]) * self.n_bands, across)
        launch(name, grid, (self.n_mics, n_rows), *tensors, self.n_bins, self.n_frames, flag)

    def channels(self, data: Tensor) -> Tensor:
        return data.mT

    def run_power(self, data: Tensor, noise: Tensor, rows: Tensor, per_bin: bool = False) -> Tensor:
        power = rows.real.new_empty(*rows.shape[:2], self.n_bins if per_bin else self.n_bands, self.n_frames)
        self._launch("measure", 1, rows.shape[1], (data, noise, rows, power), per_bin)
        return power

    def run_covariances(self, data: Tensor, noise: Tensor, weights: Tensor, per_bin: bool = False) -> Tensor:
        n_rows, n_cells = weights.shape[1:3]
        sums = noise.new_empty(len(noise), n_rows, *noise.shape[1:])
        self._launch("accumulate", self.n_mics, n_rows, (data, noise, plain(weights), sums, n_cells), per_bin)
        return sums

    def run_power_backward(self, data: Tensor, rows: Tensor, grad: Tensor, data_grad: Tensor | None) -> Tensor:
        rows_grad = torch.empty_like(rows)
        tensors = (data, rows, grad, rows_grad, data if data_grad is None else data_grad)
        self._launch("measure_backward", 1, rows.shape[1], tensors, data_grad is not None)
        return rows_grad

    def run_covariances_backward(
        self, data: Tensor, weights: Tensor, doubled: Tensor, data_grad: Tensor | None
    ) -> Tensor:
        n_rows, n_cells = weights.shape[1:3]
        grad = weights.new_empty(len(weights), n_rows, self.n_bands, self.n_frames)
        tensors = (data, weights, doubled, grad, data if data_grad is None else data_grad, n_cells)
        self._launch("accumulate_backward", _FRAME_PROGRAMS, n_rows, tensors, data_grad is not None)
        return grad


class TritonAlgebra(FusedAlgebra):
    def run_matmul(self, left: Tensor, right: Tensor, product: Tensor) -> None:
        n_inner, n_rows, n_columns, n_bins = (1, *product.shape)[-4:]
        tile = block_sizes(1, 1)["matmul"]
        blocks = [triton.cdiv(*pair) for pair in zip((n_rows, n_columns, n_bins), tile.values(), strict=True)]
        operands: list[Any] = []
        for tensor in (left, right):
            operands += [tensor.conj() if tensor.is_conj() else tensor, *strides(tensor), 1 - 2 * tensor.is_conj()]
        sizes = n_inner, n_rows, n_columns, left.shape[-2], n_bins
        is_double = torch.complex128 in (left.dtype, right.dtype, product.dtype)
        launch(
            "matmul", (product.shape[:-3].numel() * math.prod(blocks),), (1, 1), *operands, product, *sizes, is_double
        )

    def run_factor(self, matrix: Tensor, load: Tensor | None, factor: Tensor, inverse: Tensor) -> None:
        sizes, n_bins = (matrix.shape[-2], 1), matrix.shape[-1]
        grid = (matrix.shape[:-3].numel() * triton.cdiv(n_bins, block_sizes(*sizes)["factor"]["BINS"]),)
        launch(
            "factor", grid, sizes, matrix, matrix if load is None else load, factor, inverse, n_bins, load is not None
        )


class TritonMixture(FusedMixture):
    passes_type, fused_algebra = TritonPasses, TritonAlgebra()

    def covers(self, *operands: Tensor | None) -> bool:
        return self.spec.dtype == torch.complex64 and super().covers(*operands)

    def weigh(
        self, model: SourceModel, rows: Tensor, band_power: Tensor | None, memory: Memory
    ) -> tuple[Tensor, Memory]:
        inner, n_heard = (
            (model.model, model.n_bands * BAND_BINS) if isinstance(model, LowBand) else (model, self.n_bins)
        )
        if (
            type(inner) not in _FUSED_MODELS
            or needs_grad(self.spec, rows)
            or not (self.fits(rows) and self.covers(rows))
        ):
            return super().weigh(model, rows, band_power, memory)
        power = self.power(rows, "band") if band_power is None else band_power
        n_items, n_rows = rows.shape[:2]
        weights = power.new_empty(n_items, n_rows, len(self.cells[inner.resolution].bins), self.n_frames)
        grid = (n_items * n_rows * triton.cdiv(self.n_frames, _WEIGH_FRAMES),)
        sizes = (n_rows, self.n_bins, n_heard, self.n_frames)
        launch(
            "weigh", grid, (self.n_mics, n_rows), power, self.frame_share, weights, *sizes, _FUSED_MODELS[type(inner)]
        )
        return weights, ()

    def project(
        self, rows: Tensor, weights: Tensor, penalty: Penalty | None, strength: Tensor | None
    ) -> tuple[Tensor, Tensor] | None:
        if needs_grad(self.spec, rows, weights, strength, None if penalty is None else penalty.matrix):
            return None
        sizes, given = (self.n_mics, rows.shape[1]), (self.data, self.whitening.noise)
        covariances, new_rows = self.passes.run_covariances(*given, weights), torch.empty_like(rows)
        prior = (covariances, weights) if penalty is None else (penalty.matrix, strength)  # unread without a prior
        flags = (penalty is not None, penalty is not None and penalty.adaptive)
        grid = (len(rows) * triton.cdiv(self.n_bins, block_sizes(*sizes)["project"]["BINS"]),)
        launch("project", grid, sizes, rows, covariances, *prior, new_rows, self.n_bins, *flags)
        return new_rows, self.passes.run_power(*given, new_rows)
