"""A prior, carried into whitened coordinates."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgiva.core import lanes
from torchgiva.core.shapes import flatten_batch
from torchgiva.core.whitening import Whitening
from torchgiva.errors import InputError
from torchgiva.priors.base import Prior


@dataclass(frozen=True)
class Penalty:
    """wᴴ P w − 2 Re(bᴴ w) for each output and bin."""

    matrix: Tensor  # P, (batch, outputs, M, M, bins)
    linear: Tensor | None  # b, (batch, outputs, M, bins)
    adaptive: bool  # whether to scale it by the mean eigenvalue of each iteration's weighted covariance
    basis: Tensor  # (batch, M, M, bins): rows in the prior's own coordinates, times this, are whitened rows

    def scaled(self, gain: Tensor) -> "Penalty":
        """Multiply by a real gain that broadcasts to (batch, outputs, 1, 1, bins)."""
        gain = gain.reshape((1,) * (5 - gain.ndim) + gain.shape)
        linear = None if self.linear is None else self.linear * gain.squeeze(-2)
        return replace(self, matrix=self.matrix * gain, linear=linear)

    def value(self, rows: Tensor) -> Tensor:
        """The sum over outputs and bins, (batch,)."""
        value = lanes.quadratic(rows, self.matrix)
        if self.linear is not None:
            value = value - 2 * lanes.dot(rows, self.linear).real
        return value.sum((1, 2, 3))


def whiten_prior(prior: Prior, whitening: Whitening, batch_shape: torch.Size) -> Penalty:
    white = whitening.white
    n_mics, n_bins = white.shape[-2:]
    unit = whitening.level.sqrt() if prior.scale != "absolute" else torch.ones_like(whitening.level)
    transform = (whitening.inverse * unit).transpose(1, 2)
    share = 1 / n_mics if prior.scale == "adaptive" else 1

    def carry(vectors: Tensor) -> Tensor:
        if vectors.shape[-2:] != (n_mics, n_bins):
            raise InputError(
                f"the prior's vectors have shape {tuple(vectors.shape)}, but the spectrogram has {n_mics} channels "
                f"and {n_bins} bins: make them (..., count, {n_mics}, {n_bins})"
            )
        return lanes.matmul(flatten_batch(vectors, batch_shape, 3, "the prior").to(transform), transform).to(white)

    weights = flatten_batch(prior.weights, batch_shape, 3, "the prior").to(white) * share
    matrix = lanes.matmul(weights, lanes.outer(carry(prior.vectors)).flatten(2, 3)).unflatten(2, (n_mics, n_mics))
    if prior.ridge is not None:
        ridge = flatten_batch(prior.ridge, batch_shape, 2, "the prior").to(white)[:, :, None, None]
        matrix = matrix + ridge * (share * unit.square() / whitening.level).to(white)[:, None] * white[:, None]
    linear = None if prior.linear is None else carry(prior.linear) * share
    return Penalty(matrix.contiguous(), linear, prior.scale == "adaptive", (whitening.factor / unit).to(white))


def penalized(covariances: Tensor, penalty: Penalty | None, quadratic_only: str | None = None) -> Tensor:
    """D = V + P, safe to invert. A rule that cannot take a linear term gives its name as `quadratic_only`."""
    if quadratic_only and penalty is not None and penalty.linear is not None:
        raise InputError(f"update={quadratic_only!r} takes only the null prior: use update='ip' with this one")
    return lanes.load_diagonal(covariances if penalty is None else covariances + penalty.matrix)
