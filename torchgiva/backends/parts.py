"""A post-filter's way from spectra to bands and back, as operators. A back end supplies the kernels."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torchgiva.backends.agreement import difference_db, small_input
from torchgiva.backends.operators import Operator
from torchgiva.signal.bands import Layout, bands_of
from torchgiva.signal.parts import Parts, Sums
from torchgiva.tensors.precision import needs_grad, own_graph

MOST_MEASURED_BINS = 528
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
LIMITS = {"measured": MOST_MEASURED_BINS}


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


def declare_parts(
    prefix: str, device: str, run_measure: Callable[..., None], run_combine: Callable[..., None]
) -> tuple[Operator, Operator]:
    rest = LIMITS, part_sizes
    return (
        Operator(f"{prefix}_measure_parts", device, MEASURED, {"sums": SUMS}, run_measure, _plain_measure, *rest),
        Operator(f"{prefix}_combine_parts", device, COMBINED, {"spectra": TALKERS}, run_combine, _plain_combine, *rest),
    )


class FusedParts(Parts):
    """A gradient that no kernel covers is quicker from the plain operations than from doing them again."""

    operators: tuple[Operator, Operator]
    has_gradient_kernels = False

    def _is_plain(self, *more: Tensor | None) -> bool:
        is_covered = self.has_gradient_kernels and self.mics.shape[-1] <= self.bands.layout.n_bins
        return needs_grad(self.mics, self.rows, *more) and not is_covered

    def measure(self, beams: Tensor | None) -> Sums:
        if needs_grad(beams) or self._is_plain():
            return super().measure(beams)
        sums = self.operators[0](self.mics, self.rows, self.reference, beams, self.n_talkers, *self.bands.layout)
        mic, array, passed, products = sums.split([1, 1, 0 if beams is None else beams.shape[1], 6 * self.n_talkers], 1)
        return Sums(mic, array, passed, products.unflatten(1, (-1, 6)))

    def combine(self, gains: Tensor) -> Tensor:
        if self._is_plain(gains):
            return super().combine(gains)
        return self.operators[1](self.mics, self.rows, self.reference, gains, self.n_talkers, *self.bands.layout)


def parts_disagreement_db(fused: type[Parts], device: torch.device, gradient: bool) -> float:
    """The power of the difference from the reference's output or gradient, relative to that."""
    layout = Layout(n_bins=37, n_single=6, n_bands=18)

    def run(kind: type[Parts]) -> Tensor:
        spectra = small_input(device, 2, 6, 2, layout.n_bins).requires_grad_(gradient)
        reference, bands = torch.tensor([[0, 2], [1, 1]], device=device), bands_of(spectra.real, layout, layout.n_bins)
        parts = kind(spectra[:, :3], spectra[:, 3:], reference, 2, bands)
        sums = parts.measure(small_input(device, 2, 2, 3, layout.n_bins))
        products = sums.products.movedim(2, 0)
        found = parts.combine(products[:3] + 3 * products[3:] + sums.mic + sums.array + sums.beams)
        return torch.autograd.grad(found.abs().square().sum(), spectra)[0] if gradient else found

    with torch.inference_mode(False), own_graph(gradient):
        return difference_db(run(fused), run(Parts))
