"""A stream's post-filter that hands each frame to the CPU's kernel."""

from typing import Any

import torch
from torch import Tensor

from torchgiva.backends.agreement import difference_db, small_input
from torchgiva.inputs.observation import Array
from torchgiva.postfilter.causal import LAYOUT, CausalFilter, CausalNetwork, Listener
from torchgiva.postfilter.kernels import live_operator
from torchgiva.postfilter.weights import shipped
from torchgiva.settings import Settings
from torchgiva.spatial.shape import shape_of
from torchgiva.spatial.steering import SPEED_OF_SOUND
from torchgiva.tensors.constants import counting
from torchgiva.tensors.precision import without_autocast


class FusedCausalFilter(CausalFilter):
    def __init__(self, network: CausalNetwork, listener: Listener) -> None:
        super().__init__(network, listener)
        like, (n_items, n_talkers), n_states = listener.hertz, listener.elevation.shape, self._pack()
        self.usual = live_operator.as_planes(like.new_zeros(n_items, LAYOUT.n_bands))
        self.states = live_operator.as_planes(like.new_zeros(n_items, n_talkers, n_states, LAYOUT.n_bands))

    def _pack(self) -> int:
        """Returns the channels of a state."""
        like = self.listener.hertz
        packed = live_operator.PackedWeights(
            lambda name, shape: self.network.weight(name, like).view(shape), LAYOUT.n_bands
        )
        self.weights, self.widths = packed.flat, packed.widths
        return packed.n_states

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._pack()  # another release may have laid them out otherwise

    def __call__(self, spectra: Tensor, reference: Tensor, doa: Tensor) -> Tensor:
        listener = self.listener
        if listener.steer(doa):
            self.beams, self.diffuse = (
                listener.beams.resolve_conj().contiguous(),
                live_operator.as_planes(listener.diffuse),
            )
        n_mics, steps = self.beams.shape[2], self.usual.new_tensor(listener.novelty_steps(spectra.shape[2]))
        heard = spectra[:, :n_mics], spectra[:, n_mics:], reference, self.beams, self.diffuse, self.usual, steps
        return live_operator.live_filter(*heard, self.weights, self.states, self.widths, *LAYOUT)


def causal_disagreement_db() -> float:
    """The power of the difference from the plain result, relative to that."""

    def run(kind: type[CausalFilter]) -> Tensor:
        spectra = small_input(torch.device("cpu"), 1, 5, 4, LAYOUT.n_bins)
        positions, doa = spectra.real.new_tensor([[0, 0], [0.1, 0], [0, 0.1]]), spectra.real.new_tensor([[20, 100]])
        array, hertz = Array(positions, shape_of(positions), SPEED_OF_SOUND), counting(doa, 0, LAYOUT.n_bins, 1, 30.0)
        network = CausalNetwork(shipped(Settings().method.causal_weights), learn=False)
        with without_autocast(torch.device("cpu")):
            return kind(network, Listener(array, hertz, 0 * doa))(spectra, doa.new_tensor([[0, 0, 1, 2]]).long(), doa)

    return difference_db(run(FusedCausalFilter), run(CausalFilter))
