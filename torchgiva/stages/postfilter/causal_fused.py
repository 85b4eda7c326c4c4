"""`CausalFilter` on the CPU's kernel."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.backends.agreement import difference_db, is_trusted, small_input
from torchgiva.backends.cpu import live
from torchgiva.backends.cpu.compiler import compile_kernel
from torchgiva.backends.cpu.threads import run_on_threads
from torchgiva.spatial.array import MicArray
from torchgiva.spatial.shape import shape_of
from torchgiva.spatial.steering import SPEED_OF_SOUND
from torchgiva.stages.heard import Array
from torchgiva.stages.postfilter.causal import WEIGHTS, CausalFilter, CausalNetwork, Listener
from torchgiva.stages.postfilter.weights import shipped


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
        like, bands = listener.hertz, listener.bands
        self.weights = _packed(network, like)
        self.band_of_bin = _planes(bands.sum(torch.eye(len(like)).to(like)))
        self.bins_of_band = bands.spread(torch.eye(live.N_BANDS).to(like)).contiguous()
        n_items, n_talkers = listener.elevation.shape
        self.usual = like.new_zeros(n_items, live.PLANE)
        self.states = like.new_zeros(n_items, n_talkers, live.STATE, live.PLANE)

    def __call__(self, spectra: Tensor, reference: Tensor, doa: Tensor) -> Tensor:
        listener, (n_items, n_channels, n_frames, n_bins) = self.listener, spectra.shape
        if listener.steer(doa):
            self.beams, self.diffuse = listener.beams.contiguous(), _planes(listener.diffuse)
        n_talkers, n_mics = self.beams.shape[1:3]
        output, steps = spectra.new_empty(n_items, n_talkers, n_frames, n_bins), listener.novelty_steps(n_frames)
        given = spectra.contiguous(), n_mics, n_channels - n_mics, n_talkers, n_bins, reference.contiguous()
        heard = self.beams, self.diffuse, self.band_of_bin, self.bins_of_band, self.usual, self.usual.new_tensor(steps)
        kernel = compile_kernel("live_filter", 1, 0, 8 * self.usual.element_size())
        run_on_threads(kernel, n_items, [1, n_frames, None, *given, *heard, self.weights, self.states, output])
        return output


def disagreement_db() -> float:
    """The power of the difference from the plain filter's output, relative to that."""
    cpu, positions = torch.device("cpu"), MicArray.circular(3, 0.1).positions.float()
    network, array = CausalNetwork(shipped(WEIGHTS), learn=False), Array(positions, shape_of(positions), SPEED_OF_SOUND)
    doa, hertz = positions.new_tensor([[20, 100]]), torch.linspace(0, 8000, 257).to(positions)
    given = small_input(cpu, 1, 5, 4, 257), torch.zeros(1, 4, dtype=torch.long, device=cpu), doa
    kinds = FusedCausalFilter, CausalFilter
    return difference_db(*(kind(network, Listener(array, hertz, 0 * doa))(*given) for kind in kinds))


def suits(n_talkers: int) -> bool:
    name = "the live post-filter's kernel"
    return n_talkers <= live.MOST_TALKERS and is_trusted(name, name, disagreement_db)
