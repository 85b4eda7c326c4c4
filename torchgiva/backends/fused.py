"""What the kernel back ends share: which work they cover, and the hand-over to the reference for the rest."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchgiva.backends.agreement import has_sound_gradient
from torchgiva.backends.algebra import FusedAlgebra
from torchgiva.backends.passes import LIMITS, Passes
from torchgiva.core.mixture import Mixture
from torchgiva.matrices import lanes
from torchgiva.matrices.algebra import PLAIN, Algebra
from torchgiva.models.base import Resolution
from torchgiva.priors.penalty import Penalty
from torchgiva.tensors.precision import needs_grad
from torchgiva.updates import UpdateRule
from torchgiva.updates.ip import iterative_projection


class FusedMixture(Mixture):
    """Kernels make the passes over the data, unless a gradient is needed per bin.

    Iterative projection with weights per frame or band, and a null prior or none, may be fused with them.
    """

    passes: Passes
    fused_algebra: FusedAlgebra

    @cached_property
    def algebra(self) -> Algebra:
        return self.fused_algebra if self.covers() else PLAIN

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("algebra", "passes")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A running stream holds a mixture. Its operators are looked up again."""
        vars(self).update(state)
        self.__dict__ = self.__getstate__()

    @cached_property
    def data(self) -> Tensor:
        """The whitened spectrogram, as the kernels read it."""
        with self.lasting():
            return self.lay_out()

    def lay_out(self) -> Tensor:
        """(batch, M, frames, bins), unless the back end has a layout of its own."""
        return self.algebra.matmul(self.whitening.inverse.to(self.spec.dtype), self.spec.mT)

    def covariance(self) -> Tensor:
        if self.algebra is PLAIN:
            return super().covariance()
        dtype = self.spec.dtype if self.is_rough else torch.complex128
        return self.algebra.matmul(self.spec.mT, lanes.adjoint(self.spec.mT), dtype)

    def apply(self, rows: Tensor) -> Tensor:
        if self.algebra is PLAIN:
            return super().apply(rows)
        return self.algebra.matmul(self.demixing(rows), self.spec.mT).mT

    def project(
        self, rows: Tensor, weights: Tensor, penalty: Penalty | None, strength: Tensor | None
    ) -> tuple[Tensor, Tensor] | None:
        """`sweep` for the fused case, or None if it is not covered."""
        raise NotImplementedError

    def covers(self, *operands: Tensor | None) -> bool:
        """Tensors of another type or device go to the reference, which converts or refuses them."""
        kind = self.spec.dtype.to_real(), self.spec.device
        if any((operand.dtype.to_real(), operand.device) != kind for operand in operands if operand is not None):
            return False
        return not needs_grad(self.spec, *operands) or has_sound_gradient(type(self), kind[1], self.n_mics)

    def fits(self, rows: Tensor) -> bool:
        return (
            rows.is_complex()
            and rows.shape[1] <= LIMITS["rows"]
            and (rows.shape[0], *rows.shape[2:]) == self.spec.shape[:3]
        )

    def _resolution(self, weights: Tensor) -> Resolution | None:
        shape = weights.shape[0], *weights.shape[2:]
        fitting = (
            name for name, cells in self.cells.items() if shape == (len(self.spec), len(cells.bins), self.n_frames)
        )
        return next(fitting, None)

    def power(self, rows: Tensor, resolution: Resolution) -> Tensor:
        if not self.fits(rows) or (resolution == "bin" and needs_grad(self.spec, rows)) or not self.covers(rows):
            return super().power(rows, resolution)
        if resolution == "bin":
            return self.passes.bin_power(self.data, self.whitening.noise, rows, self.n_frames)
        return self.power_of(rows, self.passes.power(self.data, self.whitening.noise, rows, self.n_frames), resolution)

    def weighted_covariances(self, weights: Tensor) -> Tensor:
        resolution = self._resolution(weights)
        if not resolution or (resolution == "bin" and needs_grad(self.spec, weights)) or not self.covers(weights):
            return super().weighted_covariances(weights)
        if resolution == "bin":
            return self.passes.bin_covariances(self.data, self.whitening.noise, weights)
        return self.passes.covariances(self.data, self.whitening.noise, weights)

    def sweep(
        self, rows: Tensor, weights: Tensor, strength: Tensor | None, rule: UpdateRule
    ) -> tuple[Tensor, Tensor | None]:
        penalty = None if strength is None else self.penalty
        if (
            rule is iterative_projection
            and self.fits(rows)
            and weights.shape[1] == rows.shape[1]
            and self._resolution(weights) in ("frame", "band")
            and (penalty is None or (penalty.linear is None and penalty.matrix.shape[1] == rows.shape[1]))
            and self.covers(rows, weights, strength, None if penalty is None else penalty.matrix)
            and (result := self.project(rows, weights, penalty, None if penalty is None else strength)) is not None
        ):
            return result
        return super().sweep(rows, weights, strength, rule)
