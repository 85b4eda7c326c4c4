"""A whitened spectrogram and the operations that read it. This is the plain PyTorch back end.

The products z zᴴ never change. A Hermitian matrix H is packed into the real matrix Re H + Im H, which keeps inner
products, so the outputs' powers and the weighted covariances are each one real matrix product with them.
"""

from contextlib import AbstractContextManager
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.core.penalty import whiten_prior
from torchgiva.core.whitening import ROUNDING_FLOOR, Floors, whiten
from torchgiva.matrices import lanes
from torchgiva.matrices.algebra import PLAIN, Algebra
from torchgiva.models.base import BAND_BINS, Cells, Memory, Resolution, SourceModel, bins_per_cell
from torchgiva.priors.base import Prior
from torchgiva.priors.penalty import Penalty
from torchgiva.signal.stft import Stft
from torchgiva.tensors.constants import number
from torchgiva.tensors.gradients import gradient_by
from torchgiva.tensors.precision import exact_matmul, needs_grad, no_grad, own_graph, recomputed, widen
from torchgiva.tensors.shapes import flatten_batch, pick, prefix_mask
from torchgiva.updates import UpdateRule, on_algebra

_BLOCK_ELEMENTS = 1 << 18  # of a spectrogram, converted at a time on a CPU: temporaries then stay in the cache


def _sum_of_outers(spec: Tensor) -> Tensor:
    by_bin = spec.transpose(1, 2).contiguous()
    return exact_matmul(by_bin, by_bin.mH).permute(0, 2, 3, 1)


def _wide_sum_of_outers(spec: Tensor) -> Tensor:
    return _sum_of_outers(widen(spec.transpose(1, 2).contiguous()).transpose(1, 2))


def _pack(hermitian: Tensor) -> Tensor:
    return hermitian.real + hermitian.imag


@gradient_by(lambda grad: (_pack(grad + lanes.adjoint(grad)) * 0.5,), keeps="nothing")
def _unpack(packed: Tensor) -> Tensor:
    mirrored = packed.transpose(-3, -2)
    mean = torch.lerp(packed, mirrored, 0.5)
    return torch.complex(mean, packed - mean)


@gradient_by(lambda grad, rows: (2 * (rows.unsqueeze(-2) * _unpack(grad)).sum(-3),), keeps="inputs")
def _packed_outer(rows: Tensor) -> Tensor:
    real, imag = rows.real.contiguous(), rows.imag.contiguous()
    packed = (real - imag).unsqueeze(-2) * real.unsqueeze(-3)
    return packed.addcmul_((real + imag).unsqueeze(-2), imag.unsqueeze(-3))


def updated_rows(
    rows: Tensor,
    covariances: Tensor,
    prior: Penalty | None,
    strength: Tensor | None,
    rule: UpdateRule,
    algebra: Algebra = PLAIN,
) -> Tensor:
    rule = on_algebra(rule, algebra)
    if prior is None or strength is None:
        return rule(rows, covariances, None)
    if not prior.adaptive:
        return rule(rows, covariances, prior.scaled(strength))
    rows = rule(rows, covariances, prior.scaled(strength * lanes.mean_diagonal(covariances)))
    # A prior that follows the weights would otherwise shrink the rows a little more in every iteration.
    on_diagonal = lanes.dot(lanes.abs2(rows), covariances.real.diagonal(dim1=2, dim2=3).mT)
    norm = torch.add(algebra.quadratic(rows, covariances), on_diagonal, alpha=lanes.diagonal_load(covariances))
    return rows * norm.abs().rsqrt()


class Origin(NamedTuple):
    """How a spectrogram was made, as far as that is known, and which of its channels hears the outputs."""

    stft: Stft | None = None
    lengths: Tensor | None = None
    n_samples: int | None = None
    reference: int | Tensor = 0


class Mixture:
    """What the iterations read. Make it with `functional.prepare`.

    A back end is a subclass that overrides some of `covariance`, `power`, `weigh`, `sweep` and `apply`, and calls
    this class for what it does not cover. Rows are whitened demixing filters wᴴ, (batch, outputs, M, bins).
    """

    origin = Origin()

    def __init__(self, spec: Tensor, frames: Tensor | None, prior: Prior | None, floors: Floors) -> None:
        self.batch_shape, self.is_tracked = spec.shape[:-3], needs_grad(spec)
        self.floors = floors
        self.spec = spec.reshape(-1, *spec.shape[-3:])
        n_items, self.n_mics, self.n_bins, self.n_frames = self.spec.shape
        self.n_bands = -(-self.n_bins // BAND_BINS)
        n_frames: Tensor | int = self.n_frames
        if frames is None:
            share = number(spec, 1 / self.n_frames).expand(n_items, 1, 1, self.n_frames)
        else:
            counts = flatten_batch(frames.to(spec.device), self.batch_shape, 0, "frames").clamp_min(1)
            valid = prefix_mask(counts, self.n_frames)[:, None, None]
            self.spec, n_frames = torch.where(valid, self.spec, 0), valid.sum(-1, True, dtype=spec.dtype.to_real())
            share = valid / n_frames
        self.frame_share: Tensor = share
        self.cells = {name: Cells(bins, share, self.n_bins) for name, bins in bins_per_cell(share, self.n_bins).items()}
        self.whitening = whiten(self.covariance() / n_frames, n_frames, floors, spec.dtype, self.algebra)
        self.set_prior(prior)

    def lasting(self) -> AbstractContextManager[None]:
        """For what is built at its first use and then kept: that use must not decide whether it has a gradient."""
        return own_graph(self.is_tracked)

    def set_prior(self, prior: Prior | None) -> None:
        self.penalty = None if prior is None else whiten_prior(prior, self.whitening, self.batch_shape, self.algebra)

    def _bin_blocks(self) -> list[slice]:
        whole = self.spec.device.type != "cpu" or needs_grad(self.spec)
        size = self.n_bins if whole else max(BAND_BINS, _BLOCK_ELEMENTS // self.spec[:, :, 0].numel())
        return [slice(start, min(start + size, self.n_bins)) for start in range(0, self.n_bins, size)]

    @cached_property
    def algebra(self) -> Algebra:
        return PLAIN

    @property
    def is_rough(self) -> bool:
        """Most GPUs are slow in double precision, and a high enough floor covers single precision's rounding."""
        return self.spec.device.type != "cpu" and (self.floors.sensor or 0) >= ROUNDING_FLOOR

    def covariance(self) -> Tensor:
        """Σ x xᴴ over frames, in double precision unless it `is_rough`: (batch, M, M, bins)."""
        blocks = (self.spec[:, :, bins] for bins in self._bin_blocks())
        sums = [recomputed(_sum_of_outers if self.is_rough else _wide_sum_of_outers, block) for block in blocks]
        return torch.cat(sums, -1).contiguous()

    @cached_property
    def products(self) -> Tensor:
        """Packed z zᴴ plus the noise floors: (batch, bins padded to whole bands, M², frames)."""
        with self.lasting():
            return self._products()

    def _products(self) -> Tensor:
        inverse = self.whitening.inverse.to(self.spec.dtype).movedim(-1, 1)
        noise = _pack(self.whitening.noise).movedim(-1, 1)

        def block_products(block: Tensor, inverse: Tensor, noise: Tensor) -> Tensor:
            white = exact_matmul(inverse.contiguous(), block.transpose(1, 2).contiguous())
            real, imag = white.real.contiguous(), white.imag.contiguous()
            packed = torch.addcmul(noise.contiguous().unsqueeze(-1), (real + imag).unsqueeze(3), real.unsqueeze(2))
            return packed.addcmul_((imag - real).unsqueeze(3), imag.unsqueeze(2)).flatten(2, 3)

        products = noise.new_empty(len(noise), self.n_bands * BAND_BINS, self.n_mics**2, self.n_frames)
        products[:, self.n_bins :] = 0
        for bins in self._bin_blocks():
            products[:, bins] = recomputed(block_products, self.spec[:, :, bins], inverse[:, bins], noise[:, bins])
        return products

    def _grouped_products(self, n_cells: int) -> Tensor:
        """A view (batch, cells, bins per cell · M², frames), where single bins count their padding as cells."""
        groups = n_cells if n_cells in (1, self.n_bands) else self.n_bands * BAND_BINS
        return self.products.view(len(self.spec), groups, -1, self.n_frames)

    def power(self, rows: Tensor, resolution: Resolution) -> Tensor:
        """The outputs' power, summed over the bins of each cell: (batch, outputs, cells, frames)."""
        n_cells = len(self.cells[resolution].bins)
        products = self._grouped_products(n_cells)
        padding = (0, self.n_bands * BAND_BINS - self.n_bins)
        packed = _packed_outer(pad(rows, padding)).flatten(2, 3).unflatten(-1, (products.shape[1], -1))
        power = exact_matmul(packed.permute(0, 3, 1, 4, 2).flatten(3), products).transpose(1, 2)
        with no_grad():
            # Cancellation can undercut the noise floor, which is a bound in exact arithmetic.
            norms = packed[:, :, :: self.n_mics + 1].sum((2, 4)).unsqueeze(-1)
            shortfall = (norms * (self.whitening.diffuse / 2) - power).clamp_min_(0)
        return (shortfall.detach() + power)[:, :, :n_cells].contiguous()

    def power_of(self, rows: Tensor, band_power: Tensor | None, resolution: Resolution) -> Tensor:
        """`power`, from the rows' `band_power` where a sweep has left that."""
        if band_power is None or resolution == "bin":
            return self.power(rows, resolution)
        return band_power.sum(2, keepdim=True) if resolution == "frame" else band_power

    def weigh(
        self, model: SourceModel, rows: Tensor, band_power: Tensor | None, memory: Memory
    ) -> tuple[Tensor, Memory]:
        """The source model's weights, times each frame's share of the average, and its new memory."""
        power = self.power_of(rows, band_power, model.resolution)
        weights, memory = model(power, self.cells[model.resolution], memory)
        return weights.to(power.dtype) * self.frame_share, memory

    def weighted_covariances(self, weights: Tensor) -> Tensor:
        """Σ weight · z zᴴ for weights (batch, outputs, cells, frames): (batch, outputs, M, M, bins)."""
        if weights.shape[2] == 1 and weights.shape[1] > 4:  # BLAS does this shape faster band by band
            weights = weights.expand(-1, -1, self.n_bands, -1)
        products = self._grouped_products(weights.shape[2])
        if products.shape[1] > weights.shape[2]:
            weights = pad(weights, (0, 0, 0, products.shape[1] - weights.shape[2]))
        packed = exact_matmul(weights.transpose(1, 2), products.mT).unflatten(-1, (-1, self.n_mics, self.n_mics))
        return _unpack(packed.permute(0, 2, 4, 5, 1, 3).flatten(4).contiguous()[..., : self.n_bins])

    def sweep(
        self, rows: Tensor, weights: Tensor, strength: Tensor | None, rule: UpdateRule
    ) -> tuple[Tensor, Tensor | None]:
        """Update every row once. `strength` (bins,) multiplies the prior, and None leaves the prior out.

        Returns the new rows, and their power per band if the back end gets that for free.
        """
        return updated_rows(rows, self.weighted_covariances(weights), self.penalty, strength, rule, self.algebra), None

    def demixing(self, rows: Tensor) -> Tensor:
        """The rows as filters on the microphones."""
        return self.algebra.matmul(rows, self.whitening.inverse, rows.dtype)

    def gains_at(self, rows: Tensor, scale: str, ref_mic: int | Tensor) -> Tensor:
        """What brings each output to a microphone: (batch, outputs, 1, bins)."""
        # The whitened channels have unit covariance, so neither rule needs another pass over the data.
        images = self.algebra.dual_basis(rows) if scale == "inverse" else rows.conj() / lanes.norm2(rows)
        if isinstance(ref_mic, Tensor):
            ref_mic = flatten_batch(ref_mic, self.batch_shape, 0, "ref_mic")
        return self.algebra.matmul(images, lanes.transpose(pick(self.whitening.factor, ref_mic)), rows.dtype)

    def apply(self, rows: Tensor) -> Tensor:
        """The outputs' spectrogram: (batch, outputs, bins, frames)."""
        return lanes.filter_frames(self.demixing(rows), self.spec)
