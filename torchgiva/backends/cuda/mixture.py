"""The CUDA back end. An iteration is four launches, and never waits for the host."""

from contextlib import nullcontext
from functools import cached_property
from typing import Any

import torch
import triton
from torch import Tensor

from torchgiva.backends.cuda import kernels
from torchgiva.backends.fused import FusedMixture, plain
from torchgiva.core.mixture import Mixture
from torchgiva.errors import InputError
from torchgiva.models import Band, Gauss, Laplace
from torchgiva.models.base import BAND_BINS, Memory, SourceModel
from torchgiva.models.low_band import LowBand
from torchgiva.tensors.lanes import eye

_FUSED_MODELS = {Laplace: kernels.LAPLACE.value, Gauss: kernels.GAUSS.value, Band: kernels.BANDED.value}
_WEIGH_FRAMES = 128


def block_sizes(n_mics: int, n_rows: int) -> dict[str, dict[str, int]]:
    """Each kernel's compile-time sizes, chosen so that a tile is a few numbers per thread."""
    mics, rows = triton.next_power_of_2(n_mics), triton.next_power_of_2(n_rows)
    sizes = {"M": n_mics, "K": n_rows}
    return {
        "weigh": {"FRAMES": _WEIGH_FRAMES},
        "accumulate": sizes | {"MP": mics, "KP": rows},
        "project": sizes | {"MP": mics, "BINS": max(8, 256 // mics**2)},
        "measure": sizes | {"KP": rows, "FRAMES": 32 // rows},
    }


class TritonMixture(FusedMixture):
    def _launch(self, name: str, grid: tuple[int, ...], n_rows: int, *arguments: Any) -> None:
        device = self.spec.device
        if device.type != "cuda" and not triton.knobs.runtime.interpret:
            raise InputError(f"backend='triton' needs CUDA, but the input is on {device}: move it there, or use 'auto'")
        real = [torch.view_as_real(a) if isinstance(a, Tensor) and a.is_complex() else a for a in arguments]
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            getattr(kernels, name)[grid](*real, **block_sizes(self.n_mics, n_rows)[name])

    @cached_property
    def _whitened(self) -> Tensor:
        """(batch, M, frames, bins)."""
        identity = eye(self.n_mics, self.spec).expand(len(self.spec), -1, -1, self.n_bins)
        return plain(Mixture.apply(self, identity).mT)

    def covers(self, rows: Tensor, *others: Tensor | None) -> bool:
        return rows.dtype == torch.complex64 and super().covers(rows, *others)

    def weigh(
        self, model: SourceModel, rows: Tensor, band_power: Tensor | None, memory: Memory
    ) -> tuple[Tensor, Memory]:
        inner, n_heard = (
            (model.model, model.n_bands * BAND_BINS) if isinstance(model, LowBand) else (model, self.n_bins)
        )
        if type(inner) not in _FUSED_MODELS or not self.covers(rows):
            return super().weigh(model, rows, band_power, memory)
        power = self.power(rows, "band") if band_power is None else band_power
        n_items, n_rows = rows.shape[:2]
        weights = power.new_empty(n_items, n_rows, len(self.cells[inner.resolution].bins), self.n_frames)
        grid = (n_items * n_rows * triton.cdiv(self.n_frames, _WEIGH_FRAMES),)
        sizes = (n_rows, self.n_bins, n_heard, self.n_frames)
        self._launch("weigh", grid, n_rows, power, self.frame_share, weights, *sizes, _FUSED_MODELS[type(inner)])
        return weights, ()

    def band_power(self, rows: Tensor) -> Tensor:
        n_items, n_rows = rows.shape[:2]
        power = self.frame_share.new_empty(n_items, n_rows, self.n_bands, self.n_frames)
        data = (self._whitened, self.whitening.noise, rows, power)
        self._launch("measure", (n_items * self.n_bands,), n_rows, *data, self.n_bins, self.n_frames)
        return power

    def project(self, rows: Tensor, weights: Tensor, strength: Tensor | None) -> tuple[Tensor, Tensor]:
        n_items, n_rows = rows.shape[:2]
        covariances = rows.new_empty(n_items, n_rows, self.n_mics, self.n_mics, self.n_bins)
        data = (self._whitened, self.whitening.noise, weights, covariances)
        sizes = (weights.shape[2], self.n_bins, self.n_frames)
        self._launch("accumulate", (n_items * self.n_bands, self.n_mics), n_rows, *data, *sizes)

        new_rows = torch.empty_like(rows)
        penalty = None if strength is None else self.penalty
        prior = (covariances, weights) if penalty is None else (penalty.matrix, strength)  # unread without a prior
        flags = (penalty is not None, penalty is not None and penalty.adaptive)
        grid = (n_items * triton.cdiv(self.n_bins, block_sizes(self.n_mics, n_rows)["project"]["BINS"]),)
        self._launch("project", grid, n_rows, rows, covariances, *prior, new_rows, self.n_bins, *flags)
        return new_rows, self.band_power(new_rows)
