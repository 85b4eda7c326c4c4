"""Carrying a prior into whitened coordinates."""

import torch
from torch import Tensor

from torchgiva.core.whitening import Whitening
from torchgiva.errors import InputError
from torchgiva.matrices import lanes
from torchgiva.matrices.algebra import Algebra
from torchgiva.priors.base import Prior
from torchgiva.priors.penalty import Penalty
from torchgiva.tensors.shapes import flatten_batch


def whiten_prior(prior: Prior, whitening: Whitening, batch_shape: torch.Size, algebra: Algebra) -> Penalty:
    like, inverse = whitening.noise, whitening.inverse
    n_mics, n_bins = like.shape[-2:]
    unit = whitening.level.sqrt() if prior.scale != "absolute" else torch.ones_like(whitening.level)
    share = 1 / n_mics if prior.scale == "adaptive" else 1

    def carry(vectors: Tensor) -> Tensor:
        if vectors.shape[-2:] != (n_mics, n_bins):
            raise InputError(
                f"the prior's vectors have shape {tuple(vectors.shape)}, but the spectrogram has {n_mics} channels "
                f"and {n_bins} bins: make them (..., count, {n_mics}, {n_bins})"
            )
        vectors = flatten_batch(vectors, batch_shape, 3, "the prior").to(inverse) * unit
        return algebra.matmul(vectors, lanes.transpose(inverse), like.dtype)

    vectors = carry(prior.vectors).unsqueeze(1)
    weights = flatten_batch(prior.weights, batch_shape, 3, "the prior").to(like).unsqueeze(3) * share
    matrix = algebra.matmul(lanes.transpose(weights * vectors), vectors.conj())
    if prior.ridge is not None:
        ridge, scaled = flatten_batch(prior.ridge, batch_shape, 2, "the prior").to(like), inverse * unit
        white = algebra.matmul(scaled, lanes.adjoint(scaled), like.dtype)
        matrix = torch.addcmul(matrix, ridge[:, :, None, None], white[:, None], value=share)
    linear = None if prior.linear is None else carry(prior.linear) * share
    basis = (whitening.factor * unit.reciprocal()).to(like)
    return Penalty(matrix.contiguous(), linear, prior.scale == "adaptive", basis)
