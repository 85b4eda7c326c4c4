"""The CPU back end: tensors in, kernels run, tensors out."""

from functools import cached_property

import torch
from torch import Tensor

from torchgiva.backends.cpu.compiler import compile_kernel
from torchgiva.backends.cpu.threads import run_on_threads
from torchgiva.backends.cpu.vectors import LANES
from torchgiva.backends.fused import FusedMixture, plain
from torchgiva.errors import InputError


class NumbaMixture(FusedMixture):
    def _run(self, name: str, tiles: Tensor, *arguments: Tensor | int | None, n_rows: int = 0) -> None:
        kernel = compile_kernel(name, self.n_mics, n_rows, 8 * tiles.element_size())
        values = [value.data_ptr() if isinstance(value, Tensor) else value or 0 for value in arguments]
        common = [self.n_bins, self.n_frames, tiles.data_ptr()]
        run_on_threads(kernel, tiles.shape[0] * self.n_bands, common + values)

    def covariance(self) -> Tensor:
        if self.spec.device.type != "cpu":
            raise InputError(f"backend='numba' runs on the CPU, but the input is on {self.spec.device}: use 'auto'")
        n_items, padded_frames = len(self.spec), -(-self.n_frames // LANES) * LANES
        self._raw_tiles = self.frame_share.new_empty(n_items, self.n_bands, padded_frames, self.n_mics, 2, LANES)
        covariance = self.spec.new_empty(n_items, self.n_mics, self.n_mics, self.n_bins, dtype=torch.complex128)
        self._run("pack", self._raw_tiles, plain(self.spec.mT), covariance)
        return covariance

    @cached_property
    def _tiles(self) -> Tensor:
        self._run("whiten", self._raw_tiles, plain(self.whitening.inverse.to(self.spec.dtype)))
        return self._raw_tiles

    def _iterate(self, rows: Tensor, *update: Tensor | int | None) -> Tensor:
        power = self.frame_share.new_empty(*rows.shape[:2], self.n_bands, self.n_frames)
        self._run("iterate", self._tiles, rows, self.whitening.noise, power, *update, n_rows=rows.shape[1])
        return power

    def band_power(self, rows: Tensor) -> Tensor:
        return self._iterate(rows, *[None] * 6)

    def project(self, rows: Tensor, weights: Tensor, strength: Tensor | None) -> tuple[Tensor, Tensor]:
        new_rows = torch.empty_like(rows)
        penalty = None if strength is None else self.penalty
        prior = (None, None, 0) if penalty is None else (penalty.matrix, strength, int(penalty.adaptive))
        return new_rows, self._iterate(rows, new_rows, weights, weights.shape[2], *prior)

    def apply(self, rows: Tensor) -> Tensor:
        if not self.covers(rows):
            return super().apply(rows)
        outputs = rows.new_empty(*rows.shape[:2], self.n_frames, self.n_bins)
        self._run("apply", self._tiles, plain(rows), rows.shape[1], outputs)
        return outputs.mT
