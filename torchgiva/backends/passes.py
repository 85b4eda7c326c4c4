"""The two passes over the data, power and weighted covariances, as operators with gradients.

A back end supplies the kernels and its layout of the data. The noise floors' share of the gradients, and second
derivatives, are plain PyTorch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.backends.operators import Operator
from torchgiva.matrices import lanes
from torchgiva.models.base import BAND_BINS
from torchgiva.tensors.opaque import pull_back

LIMITS = {"mics": 8, "rows": 8}
NOISE, ROWS, MATRICES = (
    "complex batch mics mics bins",
    "complex batch rows mics bins",
    "complex batch rows mics mics bins",
)
POWER, WEIGHTS, BIN_POWER = (
    "real batch rows bands frames",
    "real batch rows bands? frames",
    "real batch rows bins frames",
)


def _band_sums(values: Tensor) -> Tensor:
    """(batch, rows, bins, frames) -> (batch, rows, bands, frames)."""
    return pad(values, (0, 0, 0, -values.shape[2] % BAND_BINS)).unflatten(2, (-1, BAND_BINS)).sum(3)


def _per_bin(values: Tensor, n_bins: int) -> Tensor:
    return values if values.shape[2] == 1 else values.repeat_interleave(BAND_BINS, 2)[:, :, :n_bins]


@dataclass(frozen=True)
class PassKernels:
    """Each is the `run` of the operator of its name. The backward ones leave the noise floors out."""

    layout: str  # of the whitened spectrogram, as an operator declares it
    channels: Callable[[Tensor, int, int], Tensor]  # it as (batch, mics, bins, frames), from the bins and the frames
    power: Callable[..., None]
    bin_power: Callable[..., None]
    covariances: Callable[..., None]
    bin_covariances: Callable[..., None]
    power_backward: Callable[..., None]
    covariances_backward: Callable[..., None]


class Passes:
    def __init__(self, prefix: str, device: str, kernels: PassKernels) -> None:
        self._channels, data = kernels.channels, {"data": kernels.layout}
        data_grad = {"data_grad": kernels.layout.replace(" ", "? ", 1)}

        def declare(name: str, arguments: dict[str, str], outputs: dict[str, str], reference: Any) -> Operator:
            return Operator(
                f"{prefix}_{name}", device, data | arguments, outputs, getattr(kernels, name), reference, LIMITS
            )

        given = {"noise": NOISE, "filters": ROWS, "frames": "size"}
        self.power = declare("power", given, {"power": POWER}, self.plain_power)
        self.bin_power = declare("bin_power", given, {"power": BIN_POWER}, self._plain_bin_power)
        self.covariances = declare(
            "covariances", {"noise": NOISE, "weights": WEIGHTS}, {"sums": MATRICES}, self.plain_covariances
        )
        self.bin_covariances = declare(
            "bin_covariances", {"noise": NOISE, "weights": BIN_POWER}, {"sums": MATRICES}, self._plain_bin_covariances
        )
        self.power_backward = declare(
            "power_backward",
            {"filters": ROWS, "grad": POWER, "wants_data_grad": "bool"},
            {"filters_grad": ROWS} | data_grad,
            self._plain_power_backward,
        )
        self.covariances_backward = declare(
            "covariances_backward",
            {"weights": WEIGHTS, "doubled": MATRICES, "wants_data_grad": "bool"},  # the gradient plus its adjoint
            {"weights_grad": POWER} | data_grad,
            self._plain_covariances_backward,
        )
        self.power.differentiate_by(self._power_gradient)
        self.covariances.differentiate_by(self._covariances_gradient)

    def _plain_bin_power(self, data: Tensor, noise: Tensor, rows: Tensor, n_frames: int) -> Tensor:
        outputs = torch.einsum("bkmf,bmft->bkft", rows, self._channels(data, rows.shape[-1], n_frames))
        return lanes.abs2(outputs) + lanes.quadratic(rows, noise[:, None].expand(-1, rows.shape[1], -1, -1, -1)).mT

    def plain_power(self, data: Tensor, noise: Tensor, rows: Tensor, n_frames: int) -> Tensor:
        return _band_sums(self._plain_bin_power(data, noise, rows, n_frames))

    def _plain_bin_covariances(self, data: Tensor, noise: Tensor, weights: Tensor) -> Tensor:
        z = self._channels(data, noise.shape[-1], weights.shape[-1])
        sums = torch.einsum("bkmft,bnft->bkmnf", weights[:, :, None] * z[:, None], z.conj())
        return sums + weights.sum(-1)[:, :, None, None] * noise[:, None]

    def plain_covariances(self, data: Tensor, noise: Tensor, weights: Tensor) -> Tensor:
        return self._plain_bin_covariances(data, noise, _per_bin(weights, noise.shape[-1]))

    def _plain_power_backward(
        self, data: Tensor, rows: Tensor, grad: Tensor, wants_data: bool
    ) -> tuple[Tensor, Tensor]:
        silence = rows.new_zeros(len(rows), rows.shape[2], *rows.shape[2:])
        data_grad, rows_grad = pull_back(
            self.power.plainly, (True, False, True, False), data, silence, rows, grad.shape[-1], grad
        )
        return rows_grad, data_grad if wants_data else data.new_zeros(0)

    def _plain_covariances_backward(
        self, data: Tensor, weights: Tensor, doubled: Tensor, wants_data: bool
    ) -> tuple[Tensor, Tensor]:
        spread = weights.expand(-1, -1, -(-doubled.shape[-1] // BAND_BINS), -1)
        given = data, torch.zeros_like(doubled[:, 0]), spread, doubled / 2
        data_grad, weights_grad = pull_back(self.covariances.plainly, (True, False, True), *given)
        return weights_grad, data_grad if wants_data else data.new_zeros(0)

    def _power_gradient(self, wanted: Any, data: Tensor, noise: Tensor, rows: Tensor, _: int, grad: Tensor) -> Any:
        weighted = rows * _per_bin(grad.sum(-1, keepdim=True), rows.shape[-1]).mT
        rows_grad, data_grad = self.power_backward(data, rows, grad, wanted[0])
        noise_grad = lanes.matmul(lanes.adjoint(rows), weighted) if wanted[1] else None
        return data_grad if wanted[0] else None, noise_grad, rows_grad + 2 * lanes.matmul(weighted, noise)

    def _covariances_gradient(self, wanted: Any, data: Tensor, noise: Tensor, weights: Tensor, grad: Tensor) -> Any:
        weights_grad, data_grad = self.covariances_backward(data, weights, grad + lanes.adjoint(grad), wanted[0])
        weights_grad = weights_grad + _band_sums((grad * noise[:, None].conj()).real.sum((2, 3))[..., None])
        sums = _per_bin(weights.sum(-1, keepdim=True), noise.shape[-1]).mT[:, :, None]
        noise_grad = (grad * sums).sum(1) if wanted[1] else None
        return data_grad if wanted[0] else None, noise_grad, weights_grad.sum_to_size(weights.shape)
