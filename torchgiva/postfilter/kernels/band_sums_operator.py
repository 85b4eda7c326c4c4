"""The kernels of the post-filter's way from spectra to bands and back, declared as operators."""

from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torchgiva.backends.agreement import difference_db, small_input
from torchgiva.backends.cpu.compiler import add_kernels
from torchgiva.backends.cpu.launch import launch
from torchgiva.backends.cpu.vectors import LANES
from torchgiva.backends.operators import Operator
from torchgiva.postfilter.bands import Layout, bands_of
from torchgiva.postfilter.kernels import band_sums
from torchgiva.postfilter.parts import Parts, Sums
from torchgiva.tensors.constants import constant, identity
from torchgiva.tensors.precision import needs_grad, own_graph

Sizes = SimpleNamespace
SPECTRA = {
    "microphones": "complex~ batch mics frames bins",
    "outputs": "complex~ batch rows frames bins",
    "reference": "index batch frames",
}
_SIZES = {
    "talkers": "int",
    "top_bin": "int",
    "single_bands": "int",
    "all_bands": "int",
}  # the last three are a `Layout`
GAINS, SUMS = "real 3 batch talkers frames all_bands", "real batch channels frames all_bands"
TALKERS = "complex batch talkers frames bins"
MEASURED = SPECTRA | {"steering": "complex? batch beams mics measured"} | _SIZES
COMBINED = SPECTRA | {"gains": GAINS} | _SIZES
LIMITS = {"measured": band_sums.MOST_MEASURED_BINS}
add_kernels(band_sums)


def part_sizes(n: SimpleNamespace) -> dict[str, Any]:
    n_beams = getattr(n, "beams", 0)
    if not 1 <= n.talkers <= n.rows:
        raise ValueError(f"torchgiva: talkers is {n.talkers}, and they have to be among the {n.rows} rows")
    return {"measured": min(n.top_bin, n.bins), "beams": n_beams, "channels": 2 + n_beams + 6 * n.talkers}


def by_item(spectra: Tensor) -> Tensor:
    """With each item contiguous."""
    return spectra if spectra[0].is_contiguous() and not spectra.is_conj() else spectra.resolve_conj().contiguous()


def _plain_parts(mics: Tensor, rows: Tensor, reference: Tensor, n_talkers: int, *layout: int) -> Parts:
    return Parts(mics, rows, reference, n_talkers, bands_of(mics.real, Layout(*layout), mics.shape[-1]))


def _plain_measure(mics: Tensor, rows: Tensor, reference: Tensor, beams: Tensor | None, *sizes: int) -> Tensor:
    mic, array, passed, products = _plain_parts(mics, rows, reference, *sizes).measure(beams)
    return torch.cat([mic, array, passed, products.flatten(1, 2)], 1)


def _plain_combine(mics: Tensor, rows: Tensor, reference: Tensor, gains: Tensor, *sizes: int) -> Tensor:
    return _plain_parts(mics, rows, reference, *sizes).combine(gains)


@constant
def _band_tables(like: Tensor, layout: Layout, n_bins: int) -> tuple[Tensor | int, ...]:
    """The fields of the kernels' `BandTables`."""
    bands, n_measured = bands_of(like, layout, n_bins), min(layout.n_bins, n_bins)
    band_of_bin, spread = bands.sum(identity(like, n_measured)).argmax(1), bands.spread(identity(like, layout.n_bands))
    first_bins = torch.searchsorted(band_of_bin, torch.arange(0, layout.n_bands + LANES, LANES, device=like.device))
    used = [block.any(1).nonzero() for block in spread.split(LANES, 1)]
    ranges = torch.stack([torch.cat([bins[0], bins[-1] + 1]) for bins in used])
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
    """`given` are the spectra, the reference, the beams or the gains, four sizes, and the output."""
    fourth, tensors, is_measuring = given[3], given[8:], name.startswith("measure")
    own = (n.channels,) if is_measuring else (fourth, fourth[0].numel())
    fields = spectra_fields(n, given[0], given[1], given[2], fourth if is_measuring else None)
    launch(name, n, (1, 0), n.batch * n.frames, 1, n.frames, None, *fields, *own, *tensors)


measure_parts = Operator(
    "cpu_measure_parts",
    "cpu",
    MEASURED,
    {"sums": SUMS},
    partial(_per_frame, "measure_parts"),
    _plain_measure,
    LIMITS,
    part_sizes,
)
combine_parts = Operator(
    "cpu_combine_parts",
    "cpu",
    COMBINED,
    {"spectra": TALKERS},
    partial(_per_frame, "combine_parts"),
    _plain_combine,
    LIMITS,
    part_sizes,
)


class FusedParts(Parts):
    def measure(self, beams: Tensor | None) -> Sums:
        if needs_grad(self.mics, self.rows, beams):
            return super().measure(beams)
        sums = measure_parts(self.mics, self.rows, self.reference, beams, self.n_talkers, *self.bands.layout)
        mic, array, passed, products = sums.split([1, 1, 0 if beams is None else beams.shape[1], 6 * self.n_talkers], 1)
        return Sums(mic, array, passed, products.unflatten(1, (-1, 6)))

    def combine(self, gains: Tensor) -> Tensor:
        if needs_grad(self.mics, self.rows, gains):
            return super().combine(gains)
        return combine_parts(self.mics, self.rows, self.reference, gains, self.n_talkers, *self.bands.layout)


def disagreement_db(device: torch.device) -> float:
    """The power of the difference from the reference's output, relative to that."""
    layout = Layout(n_bins=37, n_single=6, n_bands=18)

    def run(kind: type[Parts]) -> Tensor:
        spectra = small_input(device, 2, 6, 2, layout.n_bins)
        reference, bands = torch.tensor([[0, 2], [1, 1]], device=device), bands_of(spectra.real, layout, layout.n_bins)
        parts = kind(spectra[:, :3], spectra[:, 3:], reference, 2, bands)
        sums = parts.measure(small_input(device, 2, 2, 3, layout.n_bins))
        products = sums.products.movedim(2, 0)
        return parts.combine(products[:3] + 3 * products[3:] + sums.mic + sums.array + sums.beams)

    with torch.inference_mode(False), own_graph(False):
        return difference_db(run(FusedParts), run(Parts))
