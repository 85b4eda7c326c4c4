"""The CPU's kernels of the post-filters, declared as operators."""

from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torchgiva.backends.cpu import live
from torchgiva.backends.cpu.convolution import MOST_PADDED_ROW, WEIGHT_TRANSFORM
from torchgiva.backends.cpu.launch import launch
from torchgiva.backends.cpu.parts import MOST_MEASURED_BINS
from torchgiva.backends.cpu.vectors import LANES
from torchgiva.backends.operators import Operator
from torchgiva.signal.bands import Layout, bands_of
from torchgiva.signal.parts import Parts
from torchgiva.signal.residual import residual_layer
from torchgiva.tensors.constants import constant, identity
from torchgiva.tensors.precision import exact_matmul

Sizes = SimpleNamespace
_SPECTRA = {
    "microphones": "complex~ batch mics frames bins",
    "outputs": "complex~ batch rows frames bins",
    "reference": "index batch frames",
}
_LAYOUT = {
    "talkers": "int",
    "top_bin": "int",
    "single_bands": "int",
    "all_bands": "int",
}  # the last three are a `Layout`
_BEAMS = "batch beams mics measured"


@constant
def _band_tables(like: Tensor, layout: Layout, n_bins: int) -> tuple[Tensor | int, ...]:
    """The fields of the kernels' `BandTables`."""
    bands, n_measured = bands_of(like, layout, n_bins), min(layout.n_bins, n_bins)
    band_of_bin, spread = bands.sum(identity(like, n_measured)).argmax(1), bands.spread(identity(like, layout.n_bands))
    first_bins = torch.searchsorted(band_of_bin, torch.arange(0, layout.n_bands + LANES, LANES, device=like.device))
    used = [block.any(1).nonzero() for block in spread.split(LANES, 1)]
    ranges = torch.stack([torch.cat([own[0], own[-1] + 1]) for own in used])
    lanes = identity(like, LANES)[band_of_bin % LANES]
    return layout.n_bands, n_measured, first_bins, lanes, ranges, spread.contiguous()


def _part_sizes(n: Sizes) -> dict[str, Any]:
    n_beams = getattr(n, "beams", 0)
    return {"measured": min(n.top_bin, n.bins), "beams": n_beams, "channels": 2 + n_beams + 6 * n.talkers}


def _spectra(n: Sizes, mics: Tensor, rows: Tensor, reference: Tensor, beams: Tensor | None) -> list[Any]:
    """The fields of the kernels' `Spectra` and `BandTables`."""
    if not (0 <= reference.min() <= reference.max() < n.mics and 1 <= n.talkers <= n.rows):
        raise ValueError(
            f"torchgiva: the reference has to be one of {n.mics} microphones, and the talkers among the rows"
        )
    mics, rows = (
        own if own[0].is_contiguous() and not own.is_conj() else own.resolve_conj().contiguous() for own in (mics, rows)
    )
    tables = _band_tables(mics.real, Layout(n.top_bin, n.single_bands, n.all_bands), n.bins)
    return [
        mics,
        mics.stride(0),
        rows,
        rows.stride(0),
        reference,
        beams,
        n.mics,
        n.rows,
        n.talkers,
        n.beams,
        n.bins,
        *tables,
    ]


def _plain_parts(mics: Tensor, rows: Tensor, reference: Tensor, n_talkers: int, *layout: int) -> Parts:
    return Parts(mics, rows, reference, n_talkers, bands_of(mics.real, Layout(*layout), mics.shape[-1]))


def _measure(n: Sizes, mics: Tensor, rows: Tensor, reference: Tensor, beams: Tensor | None, *rest: Any) -> None:
    given = *_spectra(n, mics, rows, reference, beams), n.channels, rest[-1]
    launch("measure_parts", n, (1, 0), n.batch * n.frames, 1, n.frames, None, *given)


def _plain_measure(mics: Tensor, rows: Tensor, reference: Tensor, beams: Tensor | None, *sizes: int) -> Tensor:
    mic, array, passed, products = _plain_parts(mics, rows, reference, *sizes).measure(beams)
    return torch.cat([mic, array, passed, products.flatten(1, 2)], 1)


def _combine(n: Sizes, mics: Tensor, rows: Tensor, reference: Tensor, gains: Tensor, *rest: Any) -> None:
    given = *_spectra(n, mics, rows, reference, None), gains, gains[0].numel(), rest[-1]
    launch("combine_parts", n, (1, 0), n.batch * n.frames, 1, n.frames, None, *given)


measure_parts = Operator(
    "cpu_measure_parts",
    "cpu",
    _SPECTRA | {"steering": f"complex? {_BEAMS}"} | _LAYOUT,
    {"sums": "real batch channels frames all_bands"},
    _measure,
    _plain_measure,
    {"measured": MOST_MEASURED_BINS},
    _part_sizes,
)
combine_parts = Operator(
    "cpu_combine_parts",
    "cpu",
    _SPECTRA | {"gains": "real 3 batch talkers frames all_bands"} | _LAYOUT,
    {"spectra": "complex batch talkers frames bins"},
    _combine,
    lambda mics, rows, reference, gains, *sizes: _plain_parts(mics, rows, reference, *sizes).combine(gains),
    {"measured": MOST_MEASURED_BINS},
    _part_sizes,
)


def fits_residual(hidden: Tensor, dilation: int) -> bool:
    n_bands, channels = hidden.shape[2:]
    return not channels % LANES and dilation > 0 and (n_bands + 4 * dilation) * channels <= MOST_PADDED_ROW


@constant
def _weight_transform(like: Tensor) -> Tensor:
    return like.new_tensor(WEIGHT_TRANSFORM)


def _residual(
    n: Sizes, hidden: Tensor, valid: Tensor | None, weight: Tensor, bias: Tensor, dilation: int, output: Tensor
) -> None:
    if not fits_residual(hidden, dilation):
        raise ValueError(f"torchgiva::cpu_residual: hidden {tuple(hidden.shape)} does not fit the kernel")
    terms = exact_matmul(_weight_transform(weight), weight.permute(3, 2, 1, 0).reshape(3, -1))
    given = hidden, valid, terms, bias, n.width, dilation, output
    launch("residual", n, (1, n.channels), n.talkers * n.frames, 1, n.frames, None, *given)


_HIDDEN = "real talkers frames width channels"
residual = Operator(
    "cpu_residual",
    "cpu",
    {
        "hidden": _HIDDEN,
        "valid": "real? talkers frames 1 1",
        "weight": "real channels channels 3 3",
        "bias": "real channels",
        "dilation": "int",
    },
    {"output": _HIDDEN},
    _residual,
    residual_layer,
)


def _live(n: Sizes, mics: Tensor, rows: Tensor, reference: Tensor, beams: Tensor, *rest: Any) -> None:
    given = *_spectra(n, mics, rows, reference, beams), *rest[:5], rest[-1]
    launch("live_filter", n, (1, 0), n.batch, 1, n.frames, None, *given)


live_filter = Operator(  # it keeps a stream's memory up to date in place, and a stream has no gradient
    "cpu_live_filter",
    "cpu",
    _SPECTRA
    | {
        "steering": "complex batch talkers mics measured",
        "diffuse": f"real batch talkers 1 {live.PLANE}",
        "usual": f"real! batch {live.PLANE}",
        "steps": "real frames",
        "weights": f"real {live.N_WEIGHTS}",
        "states": f"real! batch talkers {live.STATE} {live.PLANE}",
        "top_bin": "int",
        "single_bands": "int",
    },
    {"spectra": "complex batch talkers frames bins"},
    _live,
    limits={"talkers": live.MOST_TALKERS, "measured": MOST_MEASURED_BINS},
    more_sizes=lambda n: _part_sizes(n) | {"beams": n.talkers, "all_bands": live.N_BANDS},
)
