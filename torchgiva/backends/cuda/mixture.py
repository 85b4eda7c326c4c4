"""The CUDA back end. An iteration is four launches, and never waits for the host."""

import torch
from torch import Tensor

from torchgiva.backends.cuda import operators
from torchgiva.backends.fused import FusedMixture
from torchgiva.models.base import BAND_BINS, Memory, SourceModel
from torchgiva.models.low_band import LowBand
from torchgiva.priors.penalty import Penalty
from torchgiva.tensors.precision import needs_grad


class TritonMixture(FusedMixture):
    passes, fused_algebra = operators.PASSES, operators.ALGEBRA

    def covers(self, *operands: Tensor | None) -> bool:
        return self.spec.dtype == torch.complex64 and super().covers(*operands)

    def weigh(
        self, model: SourceModel, rows: Tensor, band_power: Tensor | None, memory: Memory
    ) -> tuple[Tensor, Memory]:
        inner, n_heard = (
            (model.model, model.n_bands * BAND_BINS) if isinstance(model, LowBand) else (model, self.n_bins)
        )
        if (
            type(inner) not in operators.MODELS
            or needs_grad(self.spec, rows)
            or not (self.fits(rows) and self.covers(rows))
        ):
            return super().weigh(model, rows, band_power, memory)
        power = self.power(rows, "band") if band_power is None else band_power
        return operators.weigh(power, self.frame_share, self.n_bins, n_heard, operators.MODELS[type(inner)]), ()

    def project(
        self, rows: Tensor, weights: Tensor, penalty: Penalty | None, strength: Tensor | None
    ) -> tuple[Tensor, Tensor] | None:
        if needs_grad(self.spec, rows, weights, strength, None if penalty is None else penalty.matrix):
            return None
        given = self.data, self.whitening.noise
        prior = (None, None, False) if penalty is None else (penalty.matrix, strength, penalty.adaptive)
        new_rows = operators.project(rows, self.passes.covariances(*given, weights), *prior)
        return new_rows, self.passes.power(*given, new_rows, self.n_frames)
