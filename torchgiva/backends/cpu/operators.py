"""The CPU's kernels for the iterations and the algebra, declared as operators."""

from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.backends.algebra import FusedAlgebra
from torchgiva.backends.cpu.launch import launch
from torchgiva.backends.cpu.vectors import LANES
from torchgiva.backends.operators import Operator, strides
from torchgiva.backends.passes import LIMITS, MATRICES, NOISE, POWER, ROWS, WEIGHTS, Passes, PassKernels
from torchgiva.core.mixture import updated_rows
from torchgiva.matrices import lanes
from torchgiva.priors.penalty import Penalty
from torchgiva.tensors.opaque import pull_back
from torchgiva.tensors.precision import widen
from torchgiva.updates.ip import iterative_projection

Sizes = SimpleNamespace
_TILES, _SPEC = f"real batch bands padded_frames mics 2 {LANES}", "complex batch mics frames bins"
_ITERATION = {"data": _TILES, "noise": NOISE, "filters": ROWS, "weights": WEIGHTS}
_PRIOR = {"matrix": "complex? batch rows mics mics bins", "strength": "real? bins", "is_adaptive": "bool"}
_GRADS = {
    "data_grad": _TILES,
    "noise_grad": NOISE,
    "weights_grad": POWER,
    "matrix_grad": MATRICES,
    "strength_grad": "real batch rows bins",
}


def _on_tiles(name: str, n: Sizes, n_rows: int, tiles: Tensor, *arguments: Tensor | int | None) -> None:
    launch(name, n, (n.mics, n_rows), n.batch * n.bands, n.bins, n.frames, tiles, *arguments)


def _channels(tiles: Tensor, n_bins: int, n_frames: int) -> Tensor:
    return torch.complex(*tiles.permute(4, 0, 3, 1, 5, 2).flatten(3, 4)[..., :n_bins, :n_frames])


def _bin_power(n: Sizes, data: Tensor, noise: Tensor, rows: Tensor, _: int, power: Tensor) -> None:
    by_frame = power.new_empty(power.mT.shape)
    _on_tiles("bin_power", n, n.rows, data, rows, noise, by_frame)
    power.copy_(by_frame.mT)


def _bin_covariances(n: Sizes, data: Tensor, noise: Tensor, weights: Tensor, sums: Tensor) -> None:
    banded = pad(weights, (0, 0, 0, -n.bins % LANES)).unflatten(2, (-1, LANES)).mT.contiguous()
    _on_tiles("bin_covariances", n, n.rows, data, noise, banded, sums)


PASSES = Passes(
    "cpu",
    "cpu",
    PassKernels(
        _TILES,
        _channels,
        power=lambda n, data, noise, rows, _, power: _on_tiles(
            "iterate", n, n.rows, data, rows, noise, power, *[None] * 6
        ),
        bin_power=_bin_power,
        covariances=lambda n, data, noise, weights, sums: _on_tiles(
            "covariances", n, n.rows, data, noise, weights, weights.shape[2], sums
        ),
        bin_covariances=_bin_covariances,
        power_backward=lambda n, data, rows, grad, _, *grads: _on_tiles(
            "power_backward", n, n.rows, data, rows, grad, *grads
        ),
        covariances_backward=lambda n, data, weights, doubled, _, *grads: _on_tiles(
            "covariances_backward", n, n.rows, data, weights, weights.shape[2], doubled, *grads
        ),
    ),
)


def _plain_pack(spec: Tensor, wants_covariance: bool) -> tuple[Tensor, Tensor]:
    padded = torch.view_as_real(pad(spec, (0, -spec.shape[3] % LANES, 0, -spec.shape[2] % LANES)).resolve_conj())
    covariance = lanes.matmul(widen(spec), lanes.adjoint(widen(spec))) if wants_covariance else widen(spec.new_zeros(0))
    return padded.unflatten(3, (-1, LANES)).permute(0, 3, 2, 1, 5, 4), covariance


def _pack_gradient(wanted: Any, spec: Tensor, _: bool, grad: Tensor, covariance_grad: Tensor) -> tuple[Tensor]:
    identity = lanes.eye(grad.shape[3], grad).expand(len(grad), -1, -1, spec.shape[-1])
    spec_grad = apply(grad, identity.to(grad.dtype.to_complex()), spec.shape[2])
    if covariance_grad.numel():
        spec_grad = spec_grad + lanes.matmul((covariance_grad + lanes.adjoint(covariance_grad)).to(spec.dtype), spec)
    return (spec_grad,)


pack = Operator(
    "cpu_pack",
    "cpu",
    {"spec": _SPEC, "wants_covariance": "bool"},
    {"tiles": _TILES, "covariance": "wide? batch mics mics bins"},
    lambda n, spec, _, tiles, covariance: _on_tiles("pack", n, 0, tiles, spec, covariance),
    _plain_pack,
    {"mics": LIMITS["mics"]},
)
pack.differentiate_by(_pack_gradient)
pack.is_linear = lambda spec, wants_covariance: not wants_covariance
whiten = Operator(  # in place, which saves a copy of the spectrogram
    "cpu_whiten",
    "cpu",
    {"tiles": _TILES.replace("real", "real!"), "lower_inverse": NOISE, "frames": "size"},
    {},
    lambda n, tiles, inverse, _: _on_tiles("whiten", n, 0, tiles, inverse),
    limits={"mics": LIMITS["mics"]},
)
apply = Operator(
    "cpu_apply",
    "cpu",
    {"data": _TILES, "filters": ROWS, "frames": "size"},
    {"outputs": "complex batch rows frames bins"},
    lambda n, data, rows, _, outputs: _on_tiles("apply", n, 0, data, rows, n.rows, outputs),
    lambda data, rows, n_frames: lanes.matmul(rows, _channels(data, rows.shape[-1], n_frames).mT),
    {"mics": LIMITS["mics"]},
)


def _require_whole_prior(matrix: Tensor | None, strength: Tensor | None) -> None:
    if (matrix is None) != (strength is None):
        raise ValueError("torchgiva: a prior needs both its matrix and its strength")


def _iterate(n: Sizes, data: Tensor, noise: Tensor, rows: Tensor, weights: Tensor, *rest: Any) -> None:
    *prior, new_rows, power = rest
    _require_whole_prior(*prior[:2])
    _on_tiles("iterate", n, n.rows, data, rows, noise, power, new_rows, weights, weights.shape[2], *prior)


def _plain_iterate(data: Tensor, noise: Tensor, rows: Tensor, weights: Tensor, *prior: Any) -> tuple[Tensor, Tensor]:
    matrix, strength, is_adaptive = prior
    penalty = None if matrix is None else Penalty(matrix, None, is_adaptive, noise)  # its basis is not read
    rows = updated_rows(rows, PASSES.plain_covariances(data, noise, weights), penalty, strength, iterative_projection)
    return rows, PASSES.plain_power(data, noise, rows, weights.shape[-1])


def _iterate_backward(n: Sizes, data: Tensor, noise: Tensor, rows: Tensor, weights: Tensor, *rest: Any) -> None:
    prior, (new_rows, *given), (rows_grad, data_grad, noise_grad, *more) = rest[:3], rest[3:6], rest[-6:]
    _require_whole_prior(*prior[:2])
    arguments = (
        rows,
        noise,
        new_rows,
        weights,
        weights.shape[2],
        *prior,
        *given,
        data_grad,
        noise_grad,
        rows_grad,
        *more,
    )
    _on_tiles("iterate_backward", n, n.rows, data, *arguments)


def _plain_iterate_backward(data: Tensor, noise: Tensor, rows: Tensor, weights: Tensor, *rest: Any) -> list[Tensor]:
    (matrix, strength, is_adaptive, _, *grads), wants = rest[:6], rest[6:]
    weights = weights.expand(grads[1].shape)
    strength = None if strength is None else strength.expand(*rows.shape[:2], 1, 1, -1)
    wanted = (True, True, True, True, matrix is not None, matrix is not None, False)
    found = list(pull_back(iterate.plainly, wanted, data, noise, rows, weights, matrix, strength, is_adaptive, *grads))
    for place in (1, 4)[: 1 + (matrix is not None)]:  # the kernel gives a Hermitian matrix a Hermitian gradient
        found[place] = (found[place] + lanes.adjoint(found[place])) / 2
    rows_grad = found.pop(2)
    others: list[Any] = [*found[:4], *(gradient[:, :, 0, 0] for gradient in found[4:]), None, None]
    empty = (tensor.new_zeros(0) for tensor in (data, noise, weights, noise, weights))
    return [
        rows_grad,
        *(tensor if is_wanted else none for tensor, is_wanted, none in zip(others, wants, empty, strict=False)),
    ]


def _iterate_gradient(wanted: Any, *given: Any) -> list[Tensor | None]:
    rows_grad, *others = iterate_backward(*given, *wanted[:2], *wanted[3:6])
    grads = (*others[:2], rows_grad, *others[2:])
    return [
        grad.sum_to_size(tensor.shape) if wants else None
        for grad, tensor, wants in zip(grads, given, wanted, strict=False)
    ]


iterate = Operator(
    "cpu_iterate", "cpu", _ITERATION | _PRIOR, {"new_filters": ROWS, "power": POWER}, _iterate, _plain_iterate, LIMITS
)
iterate_backward = Operator(
    "cpu_iterate_backward",
    "cpu",
    _ITERATION
    | _PRIOR
    | {"new_filters": ROWS, "new_filters_grad": ROWS, "power_grad": POWER}
    | {f"wants_{name}": "bool" for name in _GRADS},
    {"filters_grad": ROWS} | {name: text.replace(" ", "? ", 1) for name, text in _GRADS.items()},
    _iterate_backward,
    _plain_iterate_backward,
    LIMITS,
)
iterate.differentiate_by(_iterate_gradient, kept_outputs=1)


def _matmul(n: Sizes, left: Tensor, right: Tensor, *rest: Any) -> None:
    operands: list[Tensor | int] = []
    tensors = left, lanes.adjoint(right), rest[-1]
    for tensor in tensors:
        operands += [tensor, *strides(tensor)[:-1], tensor.dtype == torch.complex64, -1 if tensor.is_conj() else 1]
    widest = Sizes(precision=max((tensor.dtype for tensor in tensors), key=lambda dtype: dtype.itemsize).to_real())
    launch(
        "matmul",
        widest,
        (1, 0),
        n.outer * n.inner * n.bands,
        n.bins,
        n.terms,
        None,
        n.inner,
        n.rows,
        n.columns,
        *operands,
    )


def _factor(n: Sizes, *tensors: Tensor | None) -> None:
    launch("factor", n, (1, 0), n.items * n.bands, n.bins, 0, None, n.size, *tensors)


ALGEBRA = FusedAlgebra("cpu", "cpu", _matmul, _factor)
