"""What the kernel back ends share: which work they cover, and the hand-over to the reference for the rest."""

from torch import Tensor

from torchgiva.core.mixture import Mixture
from torchgiva.models.base import Resolution
from torchgiva.tensors.precision import needs_grad
from torchgiva.updates import UpdateRule
from torchgiva.updates.ip import iterative_projection


def plain(tensor: Tensor) -> Tensor:
    """Contiguous and without a pending conjugation, so that a kernel can read its memory."""
    return (tensor.clone() if tensor.is_conj() or tensor.is_neg() else tensor).contiguous()


class FusedMixture(Mixture):
    """Covers iterative projection with weights per frame or band and a null prior or none, without gradients."""

    def band_power(self, rows: Tensor) -> Tensor:
        """(batch, outputs, bands, frames)."""
        raise NotImplementedError

    def project(self, rows: Tensor, weights: Tensor, strength: Tensor | None) -> tuple[Tensor, Tensor]:
        """`sweep` for the covered case. Every tensor is plain and of the spectrogram's precision."""
        raise NotImplementedError

    def covers(self, rows: Tensor, *others: Tensor | None) -> bool:
        """Kernels read raw memory, so rows that were made for another mixture go to the reference, which checks."""
        fits = (rows.shape[0], *rows.shape[2:]) == self.spec.shape[:3]
        return (
            fits and (rows.dtype, rows.device) == (self.spec.dtype, self.spec.device) and not needs_grad(rows, *others)
        )

    def power(self, rows: Tensor, resolution: Resolution) -> Tensor:
        if resolution == "bin" or not self.covers(rows):
            return super().power(rows, resolution)
        power = self.band_power(plain(rows))
        return power if resolution == "band" else power.sum(2, keepdim=True)

    def sweep(
        self, rows: Tensor, weights: Tensor, strength: Tensor | None, rule: UpdateRule
    ) -> tuple[Tensor, Tensor | None]:
        penalty = None if strength is None else self.penalty
        shapes = [(*rows.shape[:2], n_cells, self.n_frames) for n_cells in (1, self.n_bands)]
        if (
            rule is iterative_projection
            and weights.shape in shapes
            and (penalty is None or (penalty.linear is None and penalty.matrix.shape[1] == rows.shape[1]))
            and self.covers(rows, weights, strength, None if penalty is None else penalty.matrix)
        ):
            return self.project(plain(rows), plain(weights), None if strength is None else plain(strength))
        return super().sweep(rows, weights, strength, rule)
