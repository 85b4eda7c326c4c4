"""`Parts`, the residual layers and `CausalFilter` on the CPU's kernels."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.backends.agreement import difference_db, small_input
from torchgiva.backends.cpu import live, postfilter
from torchgiva.backends.cpu.vectors import LANES
from torchgiva.settings import Settings
from torchgiva.signal.parts import Parts, Sums
from torchgiva.signal.residual import residual_layer
from torchgiva.spatial.shape import shape_of
from torchgiva.spatial.steering import SPEED_OF_SOUND
from torchgiva.stages.heard import Array
from torchgiva.stages.postfilter.causal import LAYOUT, CausalFilter, CausalNetwork, Listener
from torchgiva.stages.postfilter.weights import shipped
from torchgiva.tensors.constants import counting
from torchgiva.tensors.precision import needs_grad, without_autocast


class FusedParts(Parts):
    """A gradient is quicker from the plain operations than from doing them again."""

    def measure(self, beams: Tensor | None) -> Sums:
        if needs_grad(self.mics, self.rows, beams):
            return super().measure(beams)
        sums = postfilter.measure_parts(self.mics, self.rows, self.reference, beams, self.n_talkers, *self.bands.layout)
        mic, array, passed, products = sums.split([1, 1, 0 if beams is None else beams.shape[1], 6 * self.n_talkers], 1)
        return Sums(mic, array, passed, products.unflatten(1, (-1, 6)))

    def combine(self, gains: Tensor) -> Tensor:
        if needs_grad(self.mics, self.rows, gains):
            return super().combine(gains)
        return postfilter.combine_parts(self.mics, self.rows, self.reference, gains, self.n_talkers, *self.bands.layout)


def fused_residual(hidden: Tensor, valid: Tensor | None, weight: Tensor, bias: Tensor, dilation: int) -> Tensor:
    is_fused = postfilter.fits_residual(hidden, dilation) and not needs_grad(hidden, weight, bias)
    return (postfilter.residual if is_fused else residual_layer)(hidden, valid, weight, bias, dilation)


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
        self.weights = _packed(network, like)
        self.usual = like.new_zeros(n_items, live.PLANE)
        self.states = like.new_zeros(n_items, n_talkers, live.STATE, live.PLANE)

    def __call__(self, spectra: Tensor, reference: Tensor, doa: Tensor) -> Tensor:
        listener = self.listener
        if listener.steer(doa):
            self.beams, self.diffuse = listener.beams.resolve_conj().contiguous(), _planes(listener.diffuse)
        n_mics, steps = self.beams.shape[2], self.usual.new_tensor(listener.novelty_steps(spectra.shape[2]))
        heard = spectra[:, :n_mics], spectra[:, n_mics:], reference, self.beams, self.diffuse, self.usual, steps
        return postfilter.live_filter(*heard, self.weights, self.states, LAYOUT.n_bins, LAYOUT.n_single)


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
        difference_db(run(FusedParts), run(Parts)), difference_db(fused_residual(*layer), residual_layer(*layer))
    )


def causal_disagreement_db() -> float:
    def run(kind: type[CausalFilter]) -> Tensor:
        listener, *given = _small_case()
        with without_autocast(torch.device("cpu")):
            return kind(CausalNetwork(shipped(Settings().method.causal_weights), learn=False), listener)(*given)

    return difference_db(run(FusedCausalFilter), run(CausalFilter))
