"""`Parts`, the residual layers and `CausalFilter` on the CPU's kernels."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.backends.agreement import difference_db, small_input
from torchgiva.backends.cpu import live
from torchgiva.backends.cpu.compiler import compile_kernel
from torchgiva.backends.cpu.convolution import MOST_PADDED_ROW, WEIGHT_TRANSFORM
from torchgiva.backends.cpu.parts import MOST_MEASURED_BINS
from torchgiva.backends.cpu.threads import run_on_threads
from torchgiva.backends.cpu.vectors import LANES
from torchgiva.backends.passes import plain
from torchgiva.settings import Settings
from torchgiva.spatial.shape import shape_of
from torchgiva.spatial.steering import SPEED_OF_SOUND
from torchgiva.stages.heard import Array
from torchgiva.stages.postfilter.bands import Layout, bands_of
from torchgiva.stages.postfilter.causal import LAYOUT, CausalFilter, CausalNetwork, Listener
from torchgiva.stages.postfilter.network import plain_residual
from torchgiva.stages.postfilter.parts import Parts, Sums
from torchgiva.stages.postfilter.weights import shipped
from torchgiva.tensors.constants import constant, counting, identity
from torchgiva.tensors.precision import exact_matmul, needs_grad, without_autocast


@constant
def _band_tables(like: Tensor, layout: Layout, n_bins: int) -> tuple[Tensor | int, ...]:
    """The fields of the kernels' `BandTables`."""
    bands, n_measured = bands_of(like, layout, n_bins), min(layout.n_bins, n_bins)
    assert n_measured <= MOST_MEASURED_BINS
    band_of_bin, spread = bands.sum(identity(like, n_measured)).argmax(1), bands.spread(identity(like, layout.n_bands))
    first_bins = torch.searchsorted(band_of_bin, torch.arange(0, layout.n_bands + LANES, LANES, device=like.device))
    used = [block.any(1).nonzero() for block in spread.split(LANES, 1)]
    ranges = torch.stack([torch.cat([own[0], own[-1] + 1]) for own in used])
    lanes = identity(like, LANES)[band_of_bin % LANES]
    return layout.n_bands, n_measured, first_bins, lanes, ranges, spread.contiguous()


def _spectra(mics: Tensor, rows: Tensor, reference: Tensor, beams: Tensor | None, n_talkers: int) -> list[Any]:
    """The fields of the kernels' `Spectra`."""
    mics, rows = (part if part[0].is_contiguous() else part.contiguous() for part in (mics, rows))
    sizes = mics.shape[1], rows.shape[1], n_talkers, 0 if beams is None else beams.shape[1], mics.shape[-1]
    return [mics, mics.stride(0), rows, rows.stride(0), reference.contiguous(), beams, *sizes]


class FusedParts(Parts):
    def _run(self, name: str, beams: Tensor | None, *own: Tensor | int) -> None:
        (n_items, _, n_frames, n_bins), like = self.mics.shape, self.bands.widths
        spectra = _spectra(self.mics, self.rows, self.reference, beams, self.n_talkers)
        arguments = [1, n_frames, None, *spectra, *_band_tables(like, self.bands.layout, n_bins), *own]
        run_on_threads(compile_kernel(name, 1, 0, 8 * like.element_size()), n_items * n_frames, arguments)

    def measure(self, beams: Tensor | None) -> Sums:
        if needs_grad(self.mics, self.rows, beams):
            return super().measure(beams)
        sizes, like = [1, 1, 0 if beams is None else beams.shape[1], 6 * self.n_talkers], self.bands.widths
        sums = like.new_empty(len(self.mics), sum(sizes), self.mics.shape[2], like.shape[-1])
        self._run("measure_parts", None if beams is None else plain(beams), sum(sizes), sums)
        mic, array, passed, products = sums.split(sizes, 1)
        return Sums(mic, array, passed, products.unflatten(1, (-1, 6)))

    def combine(self, gains: Tensor) -> Tensor:
        if needs_grad(self.mics, self.rows, gains):
            return super().combine(gains)
        output = self.rows.new_empty(*gains.shape[1:-1], self.rows.shape[-1])
        self._run("combine_parts", None, gains.contiguous(), gains[0].numel(), output)
        return output


@constant
def _weight_transform(like: Tensor) -> Tensor:
    return like.new_tensor(WEIGHT_TRANSFORM)


def fused_residual(hidden: Tensor, valid: Tensor | None, weight: Tensor, bias: Tensor, dilation: int) -> Tensor:
    n_talkers, n_frames, n_bands, channels = hidden.shape
    fits = (n_bands + 4 * dilation) * channels <= MOST_PADDED_ROW and weight.shape == (channels, channels, 3, 3)
    if needs_grad(hidden, weight, bias) or channels % LANES or not fits:
        return plain_residual(hidden, valid, weight, bias, dilation)
    terms = exact_matmul(_weight_transform(weight), weight.permute(3, 2, 1, 0).reshape(3, -1))
    given = (None if part is None else part.contiguous() for part in (hidden, valid, terms, bias))
    output, kernel = hidden.new_empty(hidden.shape), compile_kernel("residual", 1, channels, 8 * hidden.element_size())
    run_on_threads(kernel, n_talkers * n_frames, [1, n_frames, None, *given, n_bands, dilation, output])
    return output


def _planes(values: Tensor) -> Tensor:
    """(..., bands) as the kernel lays them out."""
    return pad(values, (0, live.PLANE - live.N_BANDS)).contiguous()


def _packed(network: CausalNetwork, like: Tensor) -> Tensor:
    """The layers in the order in which the kernel reads them. A layer of other sizes than the kernel's fails here."""

    def get(name: str, *shape: int) -> Tensor:
        return network.weight(name, like).view(shape)

    def layer(name: str, n_in: int, n_out: int) -> list[Tensor]:
        return [_planes(get(f"{name}_bias", n_out, 1).expand(-1, live.N_BANDS)), get(name, n_out, n_in)]

    def across(name: str, n_in: int) -> list[Tensor]:
        cells = live.N_BANDS, live.ACROSS
        bias, weight = get(f"{name}_bias", *cells).T, get(name, *cells, *cells).permute(1, 3, 2, 0)
        return [*layer(f"{name}_in", n_in, live.ACROSS), _planes(bias), _planes(weight)]

    entry, overall = layer("entry", 3 * live.FEATURES, live.FIRST), layer("overall", live.STATE, live.MIXED)
    mix = layer("mix", live.STATE + live.FIRST + live.ACROSS, live.MIXED)
    parts = [
        entry[0] + _planes(get("places", live.N_BANDS, live.FIRST).T),
        entry[1],
        *across("early", live.FIRST),
        *layer("input", live.FIRST + live.ACROSS, 3 * live.STATE),
        *layer("state", live.STATE, 3 * live.STATE),
        *across("late", live.STATE),
        mix[0] + overall[0],
        torch.cat([mix[1], overall[1]], 1),
        *layer("exit", 3 * live.MIXED, live.EXIT),
    ]
    return torch.cat([part.flatten() for part in parts])


class FusedCausalFilter(CausalFilter):
    def __init__(self, network: CausalNetwork, listener: Listener) -> None:
        super().__init__(network, listener)
        like, (n_items, n_talkers) = listener.hertz, listener.elevation.shape
        self.weights, self.tables = _packed(network, like), _band_tables(like, LAYOUT, listener.bands.n_bins)
        self.usual = like.new_zeros(n_items, live.PLANE)
        self.states = like.new_zeros(n_items, n_talkers, live.STATE, live.PLANE)

    def __call__(self, spectra: Tensor, reference: Tensor, doa: Tensor) -> Tensor:
        listener, (n_items, _, n_frames, n_bins) = self.listener, spectra.shape
        if listener.steer(doa):
            self.beams, self.diffuse = plain(listener.beams), _planes(listener.diffuse)
        n_talkers, n_mics = self.beams.shape[1:3]
        given = _spectra(spectra[:, :n_mics], spectra[:, n_mics:], reference, self.beams, n_talkers)
        heard = self.diffuse, self.usual, self.usual.new_tensor(listener.novelty_steps(n_frames))
        output = spectra.new_empty(n_items, n_talkers, n_frames, n_bins)
        arguments = [1, n_frames, None, *given, *self.tables, *heard, self.weights, self.states, output]
        run_on_threads(compile_kernel("live_filter", 1, 0, 8 * self.usual.element_size()), n_items, arguments)
        return output


def _small_case() -> tuple[Listener, Tensor, Tensor, Tensor]:
    """A listener, and what a `CausalFilter` is called with."""
    spectra = small_input(torch.device("cpu"), 1, 5, 4, LAYOUT.n_bins)
    positions, doa = spectra.real.new_tensor([[0, 0], [0.1, 0], [0, 0.1]]), spectra.real.new_tensor([[20, 100]])
    array, hertz = Array(positions, shape_of(positions), SPEED_OF_SOUND), counting(doa, 0, LAYOUT.n_bins, 1, 30.0)
    return Listener(array, hertz, 0 * doa), spectra, doa.new_tensor([[0, 0, 1, 2]]).long(), doa


def offline_disagreement_db() -> float:
    """The power of the difference from the plain result, relative to that."""

    def run(kind: type[Parts]) -> Tensor:
        listener, spectra, reference, doa = _small_case()
        parts = kind(spectra[:, :3], spectra[:, 3:], reference, 2, listener.bands)
        return parts.combine(listener(parts, doa).movedim(-1, 0).unflatten(0, (3, -1)).sum(1, keepdim=True))

    shapes = (2, 5, 22, LANES), (2, 5, 1, 1), (LANES, LANES, 3, 3), (LANES,)
    layer: list[Any] = [*(small_input(torch.device("cpu"), *shape).real for shape in shapes), 2]
    return max(
        difference_db(run(FusedParts), run(Parts)), difference_db(fused_residual(*layer), plain_residual(*layer))
    )


def causal_disagreement_db() -> float:
    def run(kind: type[CausalFilter]) -> Tensor:
        listener, *given = _small_case()
        with without_autocast(torch.device("cpu")):
            return kind(CausalNetwork(shipped(Settings().method.causal_weights), learn=False), listener)(*given)

    return difference_db(run(FusedCausalFilter), run(CausalFilter))
