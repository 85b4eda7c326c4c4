"""Carrying a prior into whitened coordinates."""

import torch
from torch import Tensor

from torchgiva.core.whitening import Whitening
from torchgiva.errors import InputError
from torchgiva.priors.base import Prior
from torchgiva.priors.penalty import Penalty
from torchgiva.tensors import lanes
from torchgiva.tensors.shapes import flatten_batch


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
