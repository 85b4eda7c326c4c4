"""The CPU back end: tensors in, kernels run, tensors out."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.backends.algebra import FusedAlgebra, strides
from torchgiva.backends.cpu.compiler import compile_kernel
from torchgiva.backends.cpu.threads import run_on_threads
from torchgiva.backends.cpu.vectors import LANES
from torchgiva.backends.fused import FusedMixture
from torchgiva.backends.passes import Passes, fused, plain
from torchgiva.core.mixture import updated_rows
from torchgiva.errors import InputError
from torchgiva.priors.penalty import Penalty
from torchgiva.tensors import lanes
from torchgiva.tensors.gradients import gradient_by
from torchgiva.tensors.precision import needs_grad
from torchgiva.updates.ip import iterative_projection


class NumbaPasses(Passes):
    def run(self, name: str, tiles: Tensor, *arguments: Tensor | int | None, n_rows: int = 0) -> None:
        kernel = compile_kernel(name, self.n_mics, n_rows, 8 * tiles.element_size())
        run_on_threads(kernel, len(tiles) * self.n_bands, [self.n_bins, self.n_frames, tiles, *arguments])

    def channels(self, data: Tensor) -> Tensor:
        parts = data.permute(4, 0, 3, 1, 5, 2).flatten(3, 4)[..., : self.n_bins, : self.n_frames]
        return torch.complex(*parts)

    def pack(self, spec: Tensor, covariance: Tensor | None = None) -> Tensor:
        """Tiles, from (batch, M, frames, bins)."""
        shape = len(spec), self.n_bands, -(-self.n_frames // LANES) * LANES, self.n_mics, 2, LANES
        tiles = spec.new_empty(shape, dtype=spec.dtype.to_real())
        self.run("pack", tiles, plain(spec), covariance)
        return tiles

    def apply(self, data: Tensor, rows: Tensor) -> Tensor:
        """(batch, rows, frames, bins)."""
        outputs = rows.new_empty(*rows.shape[:2], self.n_frames, self.n_bins)
        self.run("apply", data, rows, rows.shape[1], outputs)
        return outputs

    def tiled(self, spec: Tensor) -> Tensor:
        """`pack`, differentiably."""
        return gradient_by(self._untiled, keeps="nothing")(self.pack)(spec)

    def _untiled(self, tiles: Tensor) -> tuple[Tensor]:
        if needs_grad(tiles):
            return (self.channels(tiles).mT,)
        identity = lanes.eye(self.n_mics, tiles).expand(len(tiles), -1, -1, self.n_bins)
        return (self.apply(plain(tiles), identity.to(tiles.dtype.to_complex()).contiguous()),)

    def run_power(self, data: Tensor, noise: Tensor, rows: Tensor, per_bin: bool = False) -> Tensor:
        if per_bin:
            power = data.new_empty(*rows.shape[:2], self.n_frames, self.n_bins)
            self.run("bin_power", data, rows, noise, power, n_rows=rows.shape[1])
            return power.mT.contiguous()
        power = data.new_empty(*rows.shape[:2], self.n_bands, self.n_frames)
        self.run("iterate", data, rows, noise, power, *[None] * 6, n_rows=rows.shape[1])
        return power

    def run_covariances(self, data: Tensor, noise: Tensor, weights: Tensor, per_bin: bool = False) -> Tensor:
        n_rows = weights.shape[1]
        sums = noise.new_empty(len(noise), n_rows, *noise.shape[1:])
        if per_bin:
            banded = pad(weights, (0, 0, 0, -self.n_bins % LANES)).unflatten(2, (-1, LANES)).mT
            self.run("bin_covariances", data, noise, plain(banded), sums, n_rows=n_rows)
        else:
            self.run("covariances", data, noise, weights, weights.shape[2], sums, n_rows=n_rows)
        return sums

    def run_power_backward(self, data: Tensor, rows: Tensor, grad: Tensor, data_grad: Tensor | None) -> Tensor:
        rows_grad = torch.empty_like(rows)
        self.run("power_backward", data, rows, grad, rows_grad, data_grad, n_rows=rows.shape[1])
        return rows_grad

    def run_covariances_backward(
        self, data: Tensor, weights: Tensor, doubled: Tensor, data_grad: Tensor | None
    ) -> Tensor:
        n_rows, n_cells = weights.shape[1:3]
        grad = weights.new_empty(len(weights), n_rows, self.n_bands, self.n_frames)
        self.run("covariances_backward", data, weights, n_cells, doubled, grad, data_grad, n_rows=n_rows)
        return grad

    def _iterate(self, adaptive: bool, data: Tensor, noise: Tensor, rows: Tensor, weights: Tensor, *prior: Any) -> Any:
        new_rows, power = torch.empty_like(rows), data.new_empty(*rows.shape[:2], self.n_bands, self.n_frames)
        update: tuple[Any, ...] = (new_rows, weights, weights.shape[2], *prior, adaptive)
        self.run("iterate", data, rows, noise, power, *update, n_rows=rows.shape[1])
        return new_rows, power

    def _iterate_backward(self, adaptive: bool, wanted: Any, *tensors: Any) -> Any:
        data, noise, rows, weights, matrix, strength, new_rows, new_rows_grad, power_grad = tensors
        likes = (data, noise, rows, power_grad, matrix, rows.real[:, :, 0])
        grads = [
            like.new_empty(like.shape) if wants or like is rows else None
            for like, wants in zip(likes, wanted, strict=True)
        ]
        given = (rows, noise, new_rows, weights, weights.shape[2], matrix, strength, adaptive)
        self.run("iterate_backward", data, *given, new_rows_grad, power_grad, *grads, n_rows=rows.shape[1])
        return [
            None if grad is None else grad.sum_to_size(like.shape) for grad, like in zip(grads, tensors, strict=False)
        ]

    def _plain_iterate(
        self, adaptive: bool, data: Tensor, noise: Tensor, rows: Tensor, weights: Tensor, *prior: Any
    ) -> Any:
        matrix, strength = prior
        penalty = None if matrix is None else Penalty(matrix, None, adaptive, noise)  # its basis is not read
        rows = updated_rows(rows, self.plain_covariances(data, noise, weights), penalty, strength, iterative_projection)
        return rows, self.plain_power(data, noise, rows)

    def iterate(self, adaptive: bool, *inputs: Tensor | None) -> Any:
        """New rows and their power, from the data, noise, rows, weights, and the prior's matrix and strength."""
        rules = (partial(rule, adaptive) for rule in (self._iterate, self._iterate_backward, self._plain_iterate))
        return fused(next(rules), next(rules), next(rules), *inputs)


class NumbaAlgebra(FusedAlgebra):
    def _run(self, name: str, result: Tensor, is_double: bool, *arguments: Tensor | int | None) -> None:
        n_tiles = result.shape[:-3].numel() * -(-result.shape[-1] // LANES)
        run_on_threads(compile_kernel(name, 1, 0, 64 if is_double else 32), n_tiles, [result.shape[-1], *arguments])

    def run_matmul(self, left: Tensor, right: Tensor, product: Tensor) -> None:
        operands: list[Tensor | int] = []
        for tensor in (left, lanes.adjoint(right), product):
            operands += [tensor, *strides(tensor), tensor.dtype == torch.complex64, -1 if tensor.is_conj() else 1]
        is_double = torch.complex128 in (left.dtype, right.dtype, product.dtype)
        self._run("matmul", product, is_double, left.shape[-2], None, *(1, *product.shape)[-4:-1], *operands)

    def run_factor(self, matrix: Tensor, load: Tensor | None, factor: Tensor, inverse: Tensor) -> None:
        is_double = matrix.dtype == torch.complex128
        self._run("factor", factor, is_double, 0, None, matrix.shape[-2], matrix, load, factor, inverse)


class NumbaMixture(FusedMixture):
    passes_type, fused_algebra = NumbaPasses, NumbaAlgebra()
    passes: NumbaPasses

    def covariance(self) -> Tensor:
        if self.spec.device.type != "cpu":
            raise InputError(f"backend='numba' runs on the CPU, but the input is on {self.spec.device}: use 'auto'")
        if self.is_tracked:
            return super().covariance()
        covariance = self.spec.new_empty(len(self.spec), self.n_mics, self.n_mics, self.n_bins, dtype=torch.complex128)
        self._tiles = self.passes.pack(self.spec.mT, covariance)
        return covariance

    def lay_out(self) -> Tensor:
        if self.is_tracked:
            return self.passes.tiled(super().lay_out())
        self.passes.run("whiten", self._tiles, plain(self.whitening.inverse.to(self.spec.dtype)))
        return self._tiles

    def project(
        self, rows: Tensor, weights: Tensor, penalty: Penalty | None, strength: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        adaptive, matrix = (False, None) if penalty is None else (penalty.adaptive, penalty.matrix)
        return self.passes.iterate(adaptive, self.data, self.whitening.noise, rows, weights, matrix, strength)

    def apply(self, rows: Tensor) -> Tensor:
        if needs_grad(self.spec, rows) or not (self.fits(rows) and self.covers(rows)):
            return super().apply(rows)
        return self.passes.apply(self.data, plain(rows)).mT
