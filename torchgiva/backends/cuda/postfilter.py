"""The Triton kernels of the post-filters, declared as operators."""

from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from triton import cdiv

from torchgiva.backends.agreement import worst
from torchgiva.backends.cuda.operators import DEVICE, block_sizes, launch
from torchgiva.backends.formulas import FusedFormulas
from torchgiva.backends.layers import FusedDense, declare_residual, residual_disagreement_db
from torchgiva.backends.operators import strides
from torchgiva.backends.parts import FusedParts, by_item, declare_parts, parts_disagreement_db
from torchgiva.signal.bands import Bands, Layout
from torchgiva.signal.formulas import Formula
from torchgiva.signal.layers import Steps, residual_layer
from torchgiva.tensors.constants import constant
from torchgiva.tensors.precision import needs_grad


@cache
def _band_numbers(layout: Layout, n_bins: int) -> tuple[list[int], list[list[int]]]:
    """Each band's first bin and then the end, and for each bin the first band and the count that it follows."""
    bands = Bands(layout, n_bins, torch.empty(0, device="cpu"))
    follows = bands.spread(torch.eye(layout.n_bands, device="cpu")) > 0
    widths = follows[:, : layout.n_bins].sum(1)
    if widths.max() > block_sizes(1, 1)["measure_parts"]["WIDTH"]:
        raise ValueError(f"torchgiva::cuda_measure_parts: a band of {widths.max()} bins does not fit the kernel")
    return [0, *widths.cumsum(0).tolist()], [follows.int().argmax(0).tolist(), follows.sum(0).tolist()]


@constant
def _band_table(like: Tensor, layout: Layout, n_bins: int, which: int) -> Tensor:
    return like.new_tensor(_band_numbers(layout, n_bins)[which])


def _per_frame(name: str, n: SimpleNamespace, mics: Tensor, rows: Tensor, reference: Tensor, *rest: Any) -> None:
    """`rest` starts with the beams or the gains, and ends with the output."""
    mics, rows, tile, is_combining = by_item(mics), by_item(rows), block_sizes(1, 1)[name], name == "combine_parts"
    table = _band_table(reference, Layout(n.top_bin, n.single_bands, n.all_bands), n.bins, int(is_combining))
    given = mics, mics.stride(0), rows, rows.stride(0), reference, mics if rest[0] is None else rest[0], table, rest[-1]
    sizes = n.mics, n.rows, n.talkers, n.frames, n.bins, n.all_bands
    n_blocks = cdiv(n.bins, tile["BINS"]) if is_combining else cdiv(n.all_bands, tile["BANDS"])
    own = (rest[0].numel() // 3,) if is_combining else (n.beams, n.measured)
    launch(name, (n.batch * n.frames * n_blocks,), (1, 1), *given, *sizes, *own)


class TritonParts(FusedParts):
    operators = declare_parts(
        "cuda", DEVICE, partial(_per_frame, "measure_parts"), partial(_per_frame, "combine_parts")
    )


def _formula(formula: Formula, n: SimpleNamespace, results: Tensor, *inputs: Any) -> None:
    name, n_rows = formula.__name__, n.batch * n.talkers * n.frames
    grid = (n_rows * cdiv(n.width, block_sizes(1, 1)[name]["WIDTH"]),)
    launch(name, grid, (1, 1), results, n_rows * n.width, n.talkers, n.frames, n.width, *inputs)


def _dense(n: SimpleNamespace, source: Tensor, weight: Tensor, bias: Tensor, *rest: Any) -> None:
    n_rows, n_columns, tile = n.frames // n.side, n.width // n.side, block_sizes(1, 1)["dense"]
    terms = [(bias, 0, 0, 0, 0) if own is None else (own, *strides(own)[:3], n.channels) for own in rest[:2]]
    grid = n.talkers * cdiv(n_rows * n_columns, tile["SQUARES"]), cdiv(n.channels, tile["CHANNELS"])
    tensors = source, *source.stride(), weight, bias, *terms[0], *terms[1], rest[-1]
    launch("dense", grid, (1, 1), *tensors, n_rows, n_columns, n.inputs, n.channels, n.side, n.spread, n.rectifies)


def _residual(
    n: SimpleNamespace, hidden: Tensor, valid: Tensor | None, weight: Tensor, bias: Tensor, *rest: Any
) -> None:
    tile = block_sizes(1, 1)["residual"]
    grid = n.talkers * cdiv(n.frames * n.width, tile["CELLS"]), cdiv(n.channels, tile["CHANNELS"])
    tensors = hidden, hidden if valid is None else valid, weight, bias, rest[-1]
    launch("residual", grid, (1, 1), *tensors, n.frames, n.width, n.channels, n.dilation, valid is not None)


def fused_residual(hidden: Tensor, valid: Tensor | None, weight: Tensor, bias: Tensor, dilation: int) -> Tensor:
    """Training is left to cuDNN, which has the backward pass."""
    is_plain = needs_grad(hidden, weight, bias) or hidden.dtype != torch.float32
    return (residual_layer if is_plain else residual)(hidden, valid, weight, bias, dilation)


residual = declare_residual("cuda", DEVICE, _residual)
formulas = FusedFormulas("cuda", DEVICE, _formula)
dense = FusedDense("cuda", DEVICE, _dense, lambda source, _: source.dtype == torch.float32)
STEPS = Steps(TritonParts, formulas, fused_residual, dense)


def disagreement_db(device: torch.device, gradient: bool) -> float:
    of_steps = (step.disagreement_db(device) for step in (formulas, dense))
    of_layer = residual_disagreement_db(residual, device, False)
    return worst(of_layer, *of_steps, parts_disagreement_db(TritonParts, device, gradient))
