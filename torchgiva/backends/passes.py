"""The two passes over the data, power and weighted covariances, as kernels with gradients.

A back end supplies the kernels. The noise floors' share of the gradients, and second derivatives, are plain PyTorch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.models.base import BAND_BINS
from torchgiva.tensors import lanes
from torchgiva.tensors.precision import needs_grad


def plain(tensor: Tensor) -> Tensor:
    """Contiguous and without a pending conjugation, so that a kernel can read its memory."""
    return (tensor.clone() if tensor.is_conj() or tensor.is_neg() else tensor).contiguous()


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernel: Any, backward: Any, reference: Any, *inputs: Tensor | None) -> Any:
        results = kernel(*inputs)
        ctx.rules = backward, reference
        ctx.save_for_backward(*inputs, *results[:-1])
        return results

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        (backward, reference), wanted, saved = ctx.rules, ctx.needs_input_grad[3:], ctx.saved_tensors
        if not torch.is_grad_enabled():
            return None, None, None, *backward(wanted, *saved, *map(plain, grads))
        # Aliases keep apart the inputs that depend on one another.
        inputs = [
            tensor.view_as(tensor) if is_wanted else tensor for tensor, is_wanted in zip(saved, wanted, strict=False)
        ]
        leaves = [tensor for tensor, is_wanted in zip(inputs, wanted, strict=True) if is_wanted]
        found = iter(torch.autograd.grad(reference(*inputs), leaves, grads, create_graph=True, allow_unused=True))
        return None, None, None, *(next(found) if is_wanted else None for is_wanted in wanted)


def fused(kernel: Callable[..., Any], backward: Any, reference: Any, *inputs: Tensor | None) -> tuple[Tensor, ...]:
    """`kernel(*inputs)`, a tuple. `reference` is the same in differentiable operations.

    backward(which gradients are wanted, *inputs, *results but the last, *the results' gradients)
    """
    return _Fused.apply(kernel, backward, reference, *inputs) if needs_grad(*inputs) else kernel(*inputs)


def _band_sums(values: Tensor) -> Tensor:
    """(batch, rows, bins, frames) -> (batch, rows, bands, frames)."""
    return pad(values, (0, 0, 0, -values.shape[2] % BAND_BINS)).unflatten(2, (-1, BAND_BINS)).sum(3)


@dataclass(frozen=True)
class Passes:
    """It holds no tensor, so a graph that refers to it keeps nothing alive. `data` is the back end's own layout."""

    n_mics: int
    n_bins: int
    n_frames: int

    @property
    def n_bands(self) -> int:
        return -(-self.n_bins // BAND_BINS)

    def channels(self, data: Tensor) -> Tensor:
        """The whitened spectrogram, (batch, M, bins, frames), differentiably."""
        raise NotImplementedError

    def run_power(self, data: Tensor, noise: Tensor, rows: Tensor, per_bin: bool = False) -> Tensor:
        """(batch, rows, bands or bins, frames)."""
        raise NotImplementedError

    def run_covariances(self, data: Tensor, noise: Tensor, weights: Tensor, per_bin: bool = False) -> Tensor:
        """(batch, rows, M, M, bins)."""
        raise NotImplementedError

    def run_power_backward(self, data: Tensor, rows: Tensor, grad: Tensor, data_grad: Tensor | None) -> Tensor:
        """Returns the rows' gradient, and fills the data's."""
        raise NotImplementedError

    def run_covariances_backward(
        self, data: Tensor, weights: Tensor, doubled: Tensor, data_grad: Tensor | None
    ) -> Tensor:
        """Returns the weights' gradient per band, and fills the data's. `doubled` is G + Gᴴ for the gradient G."""
        raise NotImplementedError

    def _per_bin(self, values: Tensor) -> Tensor:
        return values if values.shape[2] == 1 else values.repeat_interleave(BAND_BINS, 2)[:, :, : self.n_bins]

    def plain_power(self, data: Tensor, noise: Tensor, rows: Tensor) -> Tensor:
        outputs = torch.einsum("bkmf,bmft->bkft", rows, self.channels(data))
        return _band_sums(
            lanes.abs2(outputs) + lanes.quadratic(rows, noise[:, None].expand(-1, rows.shape[1], -1, -1, -1)).mT
        )

    def plain_covariances(self, data: Tensor, noise: Tensor, weights: Tensor) -> Tensor:
        z, weights = self.channels(data), self._per_bin(weights)
        sums = torch.einsum("bkmft,bnft->bkmnf", weights[:, :, None] * z[:, None], z.conj())
        return sums + weights.sum(-1)[:, :, None, None] * noise[:, None]

    def _power_backward(self, wanted: Any, data: Tensor, noise: Tensor, rows: Tensor, grad: Tensor) -> Any:
        data_grad = torch.empty_like(data) if wanted[0] else None
        weighted = rows * self._per_bin(grad.sum(-1, keepdim=True)).mT
        rows_grad = self.run_power_backward(data, rows, grad, data_grad) + 2 * lanes.matmul(weighted, noise)
        return data_grad, lanes.matmul(lanes.adjoint(rows), weighted) if wanted[1] else None, rows_grad

    def _covariances_backward(self, wanted: Any, data: Tensor, noise: Tensor, weights: Tensor, grad: Tensor) -> Any:
        data_grad = torch.empty_like(data) if wanted[0] else None
        weights_grad = self.run_covariances_backward(data, weights, plain(grad + lanes.adjoint(grad)), data_grad)
        weights_grad += _band_sums((grad * noise[:, None].conj()).real.sum((2, 3))[..., None])
        sums = self._per_bin(weights.sum(-1, keepdim=True)).mT[:, :, None]
        return data_grad, (grad * sums).sum(1) if wanted[1] else None, weights_grad.sum_to_size(weights.shape)

    def power(self, *inputs: Tensor) -> Tensor:
        """Per band, from the data, the noise and the rows."""
        return fused(lambda *given: (self.run_power(*given),), self._power_backward, self.plain_power, *inputs)[0]

    def covariances(self, *inputs: Tensor) -> Tensor:
        """From the data, the noise and weights per frame or band."""
        rules = self._covariances_backward, self.plain_covariances
        return fused(lambda *given: (self.run_covariances(*given),), *rules, *inputs)[0]
