"""The post-filter of `Stream`. It gives the same three gains as the other, from the frames so far."""

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from torchgiva.spatial.steering import diffuse_coherence, steering_vectors
from torchgiva.stages.heard import Array
from torchgiva.stages.postfilter.bands import Bands, Layout
from torchgiva.stages.postfilter.evidence import beam_filters, best_other, diffuse_share
from torchgiva.stages.postfilter.network import three_gains
from torchgiva.stages.postfilter.weights import Network
from torchgiva.tensors import lanes

WEIGHTS = "causal-1.npz"
LAYOUT = Layout(n_bins=257, n_single=16, n_bands=40)
N_FEATURES = 15
_USUAL_FRAMES = 60.0
_FACTORS = ([0, 1, 2, 0, 0, 1, 3], [0, 1, 2, 1, 2, 2, 3])  # of own, others, rest and the microphone


class Listener:
    """Measures a stream's frames, and remembers their usual level."""

    def __init__(self, array: Array, hertz: Tensor, elevation: Tensor) -> None:
        self.array, self.hertz, self.elevation = array, hertz[: LAYOUT.n_bins], elevation
        self.bands = Bands(LAYOUT, len(hertz), hertz)
        self.coherence = diffuse_coherence(array.positions, self.hertz, array.speed_of_sound)
        self.factors = torch.tensor(_FACTORS, device=hertz.device)
        self.usual, self.count = hertz.new_zeros(()), 0
        self._doa: Tensor | None = None

    def steer(self, doa: Tensor) -> bool:
        """Whether these directions are new."""
        if doa is self._doa:
            return False
        array = self.array
        vectors = steering_vectors(
            array.positions, doa, self.hertz, elevation=self.elevation, speed_of_sound=array.speed_of_sound
        )
        self._doa, self.beams = doa, beam_filters(vectors)
        self.diffuse = diffuse_share(vectors, self.coherence, self.bands)
        return True

    def products(self, parts: Tensor) -> Tensor:
        """As `Parts.products`, and then the microphone's power: (7, batch, talkers, frames, bands)."""
        left, right = parts[..., : LAYOUT.n_bins][self.factors]
        return self.bands.sum((left * right.conj()).real)

    def novelty_steps(self, n_frames: int) -> list[float]:
        """How far the usual level moves toward each of the next frames'."""
        self.count += n_frames
        return [1 / min(count + 1, _USUAL_FRAMES) for count in range(self.count - n_frames, self.count)]

    def _novelty(self, level: Tensor) -> Tensor:
        usual = []
        for frame, step in zip(level.unbind(2), self.novelty_steps(level.shape[2]), strict=True):
            self.usual = torch.lerp(self.usual, frame, step)
            usual.append(self.usual)
        return level - torch.stack(usual, 2)

    def __call__(self, mics: Tensor, parts: Tensor, doa: Tensor) -> Tensor:
        """(batch · talkers, frames, bands, features), from spectra (batch, mics, frames, bins) and the parts.

        `parts` is (4, batch, talkers, frames, bins): own, others, rest, and their sum, the reference microphone.
        """
        self.steer(doa)
        products, mics = self.products(parts), mics[..., : LAYOUT.n_bins]
        beams = lanes.abs2((self.beams * mics[:, None]).sum(2))
        powers = self.bands.sum(torch.cat([lanes.abs2(mics).mean(1, keepdim=True), beams], 1))
        mean = products[6].mean(-1, keepdim=True) + 1e-24
        floor = torch.add(1e-7 * mean, products[6], alpha=1e-4)
        mic, array_power = products[6] + floor, powers[:, :1] + floor
        level, sizes, passed = mic.log(), (products[:3] + floor).rsqrt(), powers[:, 1:] / array_power
        singles = [
            self._novelty(level) * 0.3,
            (level - mean.log()) * 0.2,
            (array_power / mic).log(),
            (products[0] + products[3] + products[4]) / mic,
            (passed - self.diffuse) * 3,
            (passed - best_other(passed, passed.shape[1])) * 3,
            self.diffuse * 2,
            mean.new_full((1,), 2 / mics.shape[1]),
            mean.new_full((1,), float(passed.shape[1] == 1)),
        ]
        shares = torch.add(level * -0.3, sizes.log(), alpha=-0.6)
        likeness = products[3:6] * sizes[self.factors[:, 3:6]].prod(0)
        features = torch.cat([shares, likeness, torch.stack(torch.broadcast_tensors(*singles))]).clamp(-3, 3)
        return features.movedim(0, -1).flatten(0, 1)


def _with_neighbours(hidden: Tensor) -> Tensor:
    padded = pad(hidden, (0, 0, 1, 1))
    return torch.cat([padded[:, :, :-2], hidden, padded[:, :, 2:]], -1)


class CausalNetwork(Network):
    """A recurrent unit per band, between layers that look across the bands."""

    def _layer(self, name: str, hidden: Tensor) -> Tensor:
        return linear(hidden, self.weight(name, hidden), self.weight(f"{name}_bias", hidden))

    def _across(self, name: str, hidden: Tensor) -> Tensor:
        narrow = self._layer(f"{name}_in", hidden)
        return self._layer(name, narrow.flatten(2)).relu().view_as(narrow)

    def forward(self, features: Tensor, memory: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Gains (3, talkers, frames, bands), and the memory for the next frames."""
        n_talkers, n_frames, n_bands = features.shape[:3]
        first = (self._layer("entry", _with_neighbours(features)) + self.weight("places", features)).relu()
        steps = torch.cat([first, self._across("early", first)], -1).transpose(0, 1).flatten(1, 2)
        weights = [self.weight(name, steps) for name in ("input", "state", "input_bias", "state_bias")]
        memory = steps.new_zeros(1, steps.shape[1], weights[1].shape[1]) if memory is None else memory
        states, memory = torch.gru(steps, memory, weights, True, 1, 0.0, torch.is_grad_enabled(), False, False)
        states = states.view(n_frames, n_talkers, n_bands, -1).transpose(0, 1)
        mixed = self._layer("mix", torch.cat([states, first, self._across("late", states)], -1))
        mixed = (mixed + self._layer("overall", states.mean(2, keepdim=True))).relu()
        return three_gains(self._layer("exit", _with_neighbours(mixed)).movedim(-1, 0)), memory


class CausalFilter:
    """The post-filter of one stream, with its memory."""

    def __init__(self, network: CausalNetwork, listener: Listener) -> None:
        self.network, self.listener = network, listener
        self.memory: Tensor | None = None

    def __call__(self, spectra: Tensor, reference: Tensor, doa: Tensor) -> Tensor:
        """The talkers (batch, talkers, frames, bins), from the microphones' and then the rows' spectra.

        `reference` (batch, frames) is the microphone that the rows imitate.
        """
        mics, rows = spectra.tensor_split([len(self.listener.array.positions)], 1)
        whole = mics.gather(1, reference[:, None, :, None].expand(-1, -1, -1, mics.shape[-1]))
        own, outputs = rows[:, : doa.shape[1]], rows.sum(1, keepdim=True)
        parts = torch.stack(torch.broadcast_tensors(own, outputs - own, whole - outputs, whole))
        gains, self.memory = self.network(self.listener(mics, parts, doa), self.memory)
        return (self.listener.bands.spread(gains.unflatten(1, own.shape[:2])) * parts[:3]).sum(0)
