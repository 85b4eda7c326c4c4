"""WPE on CUDA: five launches to whiten, three per iteration, and one for the result."""

from dataclasses import astuple
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from triton import cdiv

from torchgiva.backends.algebra import LARGEST_FACTOR
from torchgiva.backends.cuda.operators import ALGEBRA, DEVICE, block_sizes, launch
from torchgiva.backends.operators import resolved
from torchgiva.backends.wpe import declare_wpe
from torchgiva.matrices import lanes
from torchgiva.signal.wpe import Prediction, plain_wpe


def _run(n: SimpleNamespace, spec: Tensor, counts: Tensor, *rest: Any) -> None:
    if n.precision != torch.float32:
        raise ValueError("torchgiva::cuda_wpe works in single precision")
    spec, how, output, size = resolved(spec), Prediction(*rest[:-1]), rest[-1], n.taps * n.mics
    tiles, sizes = block_sizes(n.mics, 1), (n.taps, n.delay + n.taps - 1, n.mics, n.frames, n.bins)

    def over_bins(name: str, repeats: int, *arguments: Any, more: tuple[int, ...] = ()) -> None:
        launch(name, (n.batch * repeats * cdiv(n.bins, tiles[name]["BINS"]), *more), (n.mics, 1), *arguments)

    power, weights, levels, loads = (spec.real.new_empty(n.batch, rows, n.bins) for rows in (n.frames, n.frames, 2, 1))
    observed = torch.empty_like(spec)
    over_bins("wpe_level", 1, spec, counts, observed, power, levels, loads, *sizes[2:])
    whitener = ALGEBRA.factor(ALGEBRA.matmul(observed, lanes.adjoint(observed)), loads[:, None])[1]
    white, ridge = ALGEBRA.matmul(whitener, observed), ALGEBRA.matmul(whitener, lanes.adjoint(whitener))
    system, filters = (
        spec.new_empty(n.batch, n.bins, size, size + n.mics),
        spec.new_empty(n.batch, size, n.mics, n.bins),
    )
    parts, side = how.parts(n.mics), tiles["wpe_correlate"]["SIDE"]
    for n_done in range(n.n_iter + 1):
        given = observed, white, filters, counts, levels, weights, output, float(n.power_floor), n_done, *parts
        over_bins("wpe_subtract", cdiv(n.frames, tiles["wpe_subtract"]["FRAMES"]), *given, *sizes, n_done == n.n_iter)
        if n_done < n.n_iter:
            blocks = cdiv(size, side), cdiv(size + n.mics, side)
            over_bins("wpe_correlate", 1, observed, white, weights, counts, system, *sizes, more=blocks)
            solving = system, ridge, weights, power, filters, float(n.loading)
            launch("wpe_solve", (n.batch * n.bins,), (n.mics, 1), *solving, *sizes)


wpe = declare_wpe("cuda", DEVICE, _run, mics=LARGEST_FACTOR)


def fused_wpe(spec: Tensor, counts: Tensor, how: Prediction) -> Tensor:
    """As `plain_wpe`, which also gives the gradient."""
    if spec.dtype != torch.complex64 or spec.shape[1] > LARGEST_FACTOR:
        return plain_wpe(spec, counts, how)
    return wpe(spec.mT, counts, *astuple(how)).mT
