"""The CPU back end."""

from torch import Tensor

from torchgiva.backends.cpu import operators
from torchgiva.backends.fused import FusedMixture
from torchgiva.errors import InputError
from torchgiva.priors.penalty import Penalty
from torchgiva.tensors.precision import needs_grad


class NumbaMixture(FusedMixture):
    passes, fused_algebra = operators.PASSES, operators.ALGEBRA

    def covariance(self) -> Tensor:
        if self.spec.device.type != "cpu":
            raise InputError(f"backend='numba' runs on the CPU, but the input is on {self.spec.device}: use 'auto'")
        if self.is_tracked:
            return super().covariance()
        self._tiles, covariance = operators.pack(self.spec.mT, True)
        return covariance

    def lay_out(self) -> Tensor:
        if self.is_tracked:
            return operators.pack(super().lay_out(), False)[0]
        operators.whiten(self._tiles, self.whitening.inverse.to(self.spec.dtype), self.n_frames)
        return self._tiles

    def project(
        self, rows: Tensor, weights: Tensor, penalty: Penalty | None, strength: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        is_adaptive, matrix = (False, None) if penalty is None else (penalty.adaptive, penalty.matrix)
        return operators.iterate(self.data, self.whitening.noise, rows, weights, matrix, strength, is_adaptive)

    def apply(self, rows: Tensor) -> Tensor:
        if needs_grad(self.spec, rows) or not (self.fits(rows) and self.covers(rows)):
            return super().apply(rows)
        return operators.apply(self.data, rows, self.n_frames).mT


class NumbaPasses:
    """Streams that torchgiva 0.2 pickled in the middle of a round name this class, and the next. Neither is used."""


class NumbaAlgebra:
    pass
