"""The CPU's kernels of the post-filter for whole recordings, declared as operators."""

from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch.nn.grad import conv2d_weight
from torch.utils.weak import WeakIdKeyDictionary

from torchgiva.backends.agreement import worst
from torchgiva.backends.cpu.convolution import FRAMES_PER_TASK, MOST_PADDED_ROW, PADDING, WEIGHT_TRANSFORM
from torchgiva.backends.cpu.dense import MOST_IN_A_ROW
from torchgiva.backends.cpu.launch import launch
from torchgiva.backends.cpu.vectors import LANES
from torchgiva.backends.formulas import FusedFormulas
from torchgiva.backends.layers import HIDDEN, RESIDUAL, FusedDense, declare_residual, residual_disagreement_db
from torchgiva.backends.operators import Operator, strides
from torchgiva.backends.parts import (
    COMBINED,
    GAINS,
    LIMITS,
    MEASURED,
    SPECTRA,
    SUMS,
    TALKERS,
    FusedParts,
    by_item,
    declare_parts,
    part_sizes,
    parts_disagreement_db,
)
from torchgiva.signal.bands import Layout, bands_of
from torchgiva.signal.formulas import FORMULAS, Formula
from torchgiva.signal.layers import Steps, residual_layer
from torchgiva.tensors.constants import constant, identity
from torchgiva.tensors.opaque import pull_back
from torchgiva.tensors.precision import exact_matmul

Sizes = SimpleNamespace
_SPECTRA_GRADS = {f"{name}_grad": SPECTRA[name].replace("~", "") for name in ("microphones", "outputs")}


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


def spectra_fields(n: Sizes, mics: Tensor, rows: Tensor, reference: Tensor, beams: Tensor | None) -> list[Any]:
    """Those of the kernels' `Spectra` and `BandTables`."""
    if not all(0 <= min(chosen) <= max(chosen) < n.mics for chosen in reference.tolist()):
        raise ValueError(f"torchgiva: the reference has to be one of {n.mics} microphones")
    mics, rows = by_item(mics), by_item(rows)
    tables = _band_tables(mics.real, Layout(n.top_bin, n.single_bands, n.all_bands), n.bins)
    sizes = n.mics, n.rows, n.talkers, n.beams, n.bins
    return [mics, mics.stride(0), rows, rows.stride(0), reference, beams, *sizes, *tables]


def _per_frame(name: str, n: Sizes, *given: Any) -> None:
    """`given` are the spectra, the reference, the beams or the gains, four sizes, and the kernel's other tensors."""
    fourth, tensors, is_measuring = given[3], given[8:], name.startswith("measure")
    if name.endswith("backward"):
        if n.bins > n.top_bin:
            raise ValueError(f"torchgiva::cpu_{name}: bins is {n.bins}, and only {n.top_bin} are measured")
        tensors[1].zero_(), tensors[2].zero_()
    own = (n.channels,) if is_measuring else (fourth, fourth[0].numel())
    fields = spectra_fields(n, given[0], given[1], given[2], fourth if is_measuring else None)
    launch(name, n, (1, 0), n.batch * n.frames, 1, n.frames, None, *fields, *own, *tensors)


def _add_gradient(forward: Operator, arguments: dict[str, str], grads: dict[str, str]) -> None:
    name, has_kernel = f"{forward.name}_backward", (True, True, False, "gains" in arguments, *[False] * 4)

    def plain(*given: Any) -> tuple[Tensor, ...]:
        return pull_back(forward.plainly, has_kernel, *given)

    backward = Operator(name, "cpu", arguments, grads, partial(_per_frame, name[4:]), plain, LIMITS, part_sizes)

    def rule(wanted: Any, mics: Tensor, *rest: Any) -> tuple[Tensor | None, ...] | None:
        if (wanted[3] and not has_kernel[3]) or mics.shape[-1] > rest[4]:
            return None
        mics_grad, rows_grad, *more = backward(mics, *rest)
        return mics_grad, rows_grad, None, *more

    forward.differentiate_by(rule)


class CpuParts(FusedParts):
    operators = declare_parts("cpu", "cpu", partial(_per_frame, "measure_parts"), partial(_per_frame, "combine_parts"))
    has_gradient_kernels = True


_add_gradient(CpuParts.operators[0], MEASURED | {"grad": SUMS}, _SPECTRA_GRADS)
_add_gradient(CpuParts.operators[1], COMBINED | {"grad": TALKERS}, _SPECTRA_GRADS | {"gains_grad": GAINS})


def _fits_residual(hidden: Tensor, dilation: int) -> bool:
    n_bands, channels = hidden.shape[2:]
    return not channels % LANES and dilation > 0 and (n_bands + PADDING * dilation) * channels <= MOST_PADDED_ROW


@constant
def _weight_transform(like: Tensor) -> Tensor:
    return like.new_tensor(WEIGHT_TRANSFORM)


_frozen_terms = WeakIdKeyDictionary()


def _terms(weight: Tensor, is_backward: bool) -> Tensor:
    """The weights as the kernel reads them. Those that are no parameters are transformed once."""
    is_frozen = not (isinstance(weight, torch.nn.Parameter) or weight.requires_grad or weight.is_inference())
    known = _frozen_terms.setdefault(weight, {}) if is_frozen else {}
    stamp = (weight._version, weight.data_ptr()) if is_frozen else None
    if is_backward not in known or known[is_backward][0] != stamp:
        laid_out = weight.flip(2, 3).permute(3, 2, 0, 1) if is_backward else weight.permute(3, 2, 1, 0)
        known[is_backward] = stamp, exact_matmul(_weight_transform(weight), laid_out.reshape(3, -1))
    return known[is_backward][1]


def _residual(name: str, n: Sizes, hidden: Tensor, valid: Any, weight: Tensor, other: Tensor, *rest: Any) -> None:
    """`other` is the bias, or the output's gradient."""
    if not _fits_residual(hidden, n.dilation):
        raise ValueError(f"torchgiva::cpu_{name}: hidden {tuple(hidden.shape)} does not fit the kernel")
    given = hidden, valid, _terms(weight, name.endswith("backward")), n.width, n.dilation, other, rest[-1]
    launch(name, n, (1, n.channels), n.talkers * -(-n.frames // FRAMES_PER_TASK), 1, n.frames, None, *given)


def _plain_residual_backward(hidden: Tensor, valid: Any, weight: Tensor, grad: Tensor, dilation: int) -> Any:
    given = hidden, valid, weight, weight.new_zeros(len(weight)), dilation, grad
    return pull_back(residual.plainly, (True, False, False, False, False), *given)


def _residual_gradient(
    wanted: Any, hidden: Tensor, valid: Any, weight: Tensor, _: Any, dilation: int, grad: Tensor
) -> Any:
    if wanted[1]:
        return None
    weight_grad = None
    if wanted[2]:
        active, spaced = (
            hidden.relu() if valid is None else hidden.relu() * valid,
            {"padding": dilation, "dilation": dilation},
        )
        weight_grad = conv2d_weight(active.movedim(3, 1), weight.shape, grad.movedim(3, 1), **spaced)
    bias_grad = grad.sum((0, 1, 2)) if wanted[3] else None
    return residual_backward(hidden, valid, weight, grad, dilation), None, weight_grad, bias_grad


residual = declare_residual("cpu", "cpu", partial(_residual, "residual"))
residual_backward = Operator(
    "cpu_residual_backward",
    "cpu",
    RESIDUAL | {"grad": HIDDEN, "dilation": "int"},
    {"hidden_grad": HIDDEN},
    partial(_residual, "residual_backward"),
    _plain_residual_backward,
)
residual.differentiate_by(_residual_gradient)


def fused_residual(hidden: Tensor, valid: Tensor | None, weight: Tensor, bias: Tensor, dilation: int) -> Tensor:
    return (residual if _fits_residual(hidden, dilation) else residual_layer)(hidden, valid, weight, bias, dilation)


def _fits_dense(source: Tensor, weight: Tensor) -> bool:
    return (
        not len(weight) % LANES
        and source.shape[2] * max(source.shape[3], len(weight) // weight.shape[3]) <= MOST_IN_A_ROW
    )


def _dense(n: Sizes, source: Tensor, weight: Tensor, bias: Tensor, first: Any, second: Any, *rest: Any) -> None:
    if not _fits_dense(source, weight):
        raise ValueError(f"torchgiva::cpu_dense: source {tuple(source.shape)} does not fit the kernel")
    tensors = source.contiguous() if n.rectifies or n.side > 1 else source, first, second
    cells = [field for own in tensors for field in ([None] * 5 if own is None else (own, *strides(own)))]
    layer = weight.permute(2, 3, 1, 0).contiguous(), bias, n.inputs, n.side, n.rectifies, n.spread
    n_frames, n_squares = n.frames // n.side, n.width // n.side
    launch("dense", n, (1, n.channels), n.talkers * n_frames, n_squares, n_frames, None, *layer, *cells, rest[-1])


def _formula(formula: Formula, n: Sizes, results: Tensor, *inputs: Any) -> None:
    variant, n_rows = (FORMULAS.index(formula), len(inputs) // 5), n.batch * n.talkers * n.frames
    launch("formula", n, variant, n_rows, n.width, n.frames, None, results, n_rows * n.width, n.talkers, *inputs)


formulas, dense = FusedFormulas("cpu", "cpu", _formula), FusedDense("cpu", "cpu", _dense, _fits_dense)
STEPS = Steps(CpuParts, formulas, fused_residual, dense)


def disagreement_db(device: torch.device, gradient: bool) -> float:
    of_layer = residual_disagreement_db(residual, device, gradient)
    of_steps = (step.disagreement_db(device) for step in (formulas, dense))
    return worst(of_layer, *of_steps, parts_disagreement_db(CpuParts, device, gradient))
