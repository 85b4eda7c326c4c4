"""The post-filter of `Stream`. It gives the same three gains as the other, from the frames so far."""

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from torchgiva.inputs.observation import Array
from torchgiva.postfilter.bands import Bands, Layout
from torchgiva.postfilter.causal_network import N_FEATURES, features_of, floor_of, network_outputs
from torchgiva.postfilter.gains import three_gains
from torchgiva.postfilter.parts import Parts, best_other, delay_and_sum
from torchgiva.postfilter.weights import Network, random_weights
from torchgiva.spatial.steering import diffuse_coherence, steering_vectors

LAYOUT = Layout(n_bins=257, n_single=16, n_bands=40)
FIRST, STATE, ACROSS, MIXED = 32, 48, 4, 32  # channels
_WIDE = ACROSS * LAYOUT.n_bands
# Each layer's weight, as (out, in).
LAYERS: dict[str, tuple[int, ...]] = {
    "entry": (FIRST, 3 * N_FEATURES),
    "early_in": (ACROSS, FIRST),
    "early": (_WIDE, _WIDE),
    "input": (3 * STATE, FIRST + ACROSS),
    "state": (3 * STATE, STATE),
    "late_in": (ACROSS, STATE),
    "late": (_WIDE, _WIDE),
    "mix": (MIXED, STATE + FIRST + ACROSS),
    "overall": (MIXED, STATE),
    "exit": (5, 3 * MIXED),
}
_USUAL_FRAMES = 60.0


class Listener:
    """Measures a stream's frames, and remembers their usual level."""

    def __init__(self, array: Array, hertz: Tensor, elevation: Tensor) -> None:
        self.array, self.hertz, self.elevation = array, hertz[: LAYOUT.n_bins], elevation
        self.bands = Bands(LAYOUT, len(hertz), hertz)
        self.coherence = diffuse_coherence(array.positions, self.hertz, array.speed_of_sound)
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
        self._doa, (self.beams, self.diffuse) = doa, delay_and_sum(vectors, self.coherence, self.bands)
        return True

    def novelty_steps(self, n_frames: int) -> list[float]:
        """How far the usual level moves toward each of the next frames'."""
        self.count += n_frames
        return [1 / min(count + 1, _USUAL_FRAMES) for count in range(self.count - n_frames, self.count)]

    def _usual(self, level: Tensor) -> Tensor:
        usual = []
        for frame, step in zip(level.unbind(2), self.novelty_steps(level.shape[2]), strict=True):
            self.usual = torch.lerp(self.usual, frame, step)
            usual.append(self.usual)
        return torch.stack(usual, 2)

    def __call__(self, parts: Parts, doa: Tensor) -> Tensor:
        """(batch · talkers, frames, bands, features)."""
        self.steer(doa)
        sums = parts.measure(self.beams)
        mean = sums.mic.mean(-1, keepdim=True) + 1e-24
        floor, n_beams = floor_of(sums.mic, mean), sums.beams.shape[1]
        powers = sums.mic, mean, sums.array, sums.beams, best_other(sums.beams, n_beams)
        facts = mean.new_full((1,), 2 / parts.mics.shape[1]), mean.new_full((1,), float(n_beams == 1))
        usual = self._usual((sums.mic + floor).log())
        features = features_of(powers, sums.products.unbind(2), floor, usual, self.diffuse, facts)
        return torch.stack(torch.broadcast_tensors(*features), -1).flatten(0, 1)


class _Layers:
    """On (talkers, frames, bands, channels)."""

    def __init__(self, network: Network, memory: Tensor | None) -> None:
        self.weight, self.memory = network.weight, memory

    def linear(self, name: str, source: Tensor) -> Tensor:
        return linear(source, self.weight(name, source), self.weight(f"{name}_bias", source))

    def across(self, name: str, source: Tensor) -> Tensor:
        return self.linear(name, source.flatten(2)).view_as(source)

    def placed(self, name: str, source: Tensor) -> Tensor:
        return source + self.weight(name, source)

    def _recurrent_weights(self, like: Tensor) -> list[Tensor]:
        """As views of one buffer, in cuDNN's order. Otherwise it would warn, and copy them itself, in every call."""
        parts = [self.weight(name, like) for name in ("input", "state", "input_bias", "state_bias")]
        if not like.is_cuda:
            return parts
        flat = torch.cat([part.flatten() for part in parts]).split([part.numel() for part in parts])
        return [piece.view_as(part) for piece, part in zip(flat, parts, strict=True)]

    def recurrent(self, source: Tensor) -> Tensor:
        steps, weights = source.transpose(0, 1).flatten(1, 2), self._recurrent_weights(source)
        memory = steps.new_zeros(1, steps.shape[1], weights[1].shape[1]) if self.memory is None else self.memory
        states, self.memory = torch.gru(steps, memory, weights, True, 1, 0.0, torch.is_grad_enabled(), False, False)
        return states.unflatten(1, (len(source), -1)).transpose(0, 1)

    def with_neighbours(self, source: Tensor) -> Tensor:
        padded = pad(source, (0, 0, 1, 1))
        return self.joined(padded[:, :, :-2], source, padded[:, :, 2:])

    def mean(self, source: Tensor) -> Tensor:
        return source.mean(2, keepdim=True)

    def joined(self, *sources: Tensor) -> Tensor:
        return torch.cat(sources, -1)

    def rectified(self, *terms: Tensor) -> Tensor:
        return sum(terms[1:], terms[0]).relu()


class CausalNetwork(Network):
    @classmethod
    def untrained(cls) -> "CausalNetwork":
        weights = random_weights(LAYERS) | {"places": torch.zeros(1, LAYOUT.n_bands, FIRST)}
        weights["state_bias"][STATE : 2 * STATE] = torch.linspace(-2, 4, STATE)  # memories from one frame to a second
        return cls(weights, learn=True)

    def forward(self, features: Tensor, memory: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """Gains (3, talkers, frames, bands), and the memory for the next frames."""
        layers = _Layers(self, memory)
        return torch.stack(three_gains(*network_outputs(layers, features).unbind(-1))), layers.memory


class CausalFilter:
    """The post-filter of one stream, with its memory."""

    def __init__(self, network: CausalNetwork, listener: Listener) -> None:
        self.network, self.listener = network, listener
        self.memory: Tensor | None = None

    def __call__(self, spectra: Tensor, reference: Tensor, doa: Tensor) -> Tensor:
        """The talkers (batch, talkers, frames, bins), from the microphones' and then the rows' spectra.

        `reference` (batch, frames) is the microphone that the rows imitate.
        """
        listener, (mics, rows) = self.listener, spectra.tensor_split([len(self.listener.array.positions)], 1)
        parts = Parts(mics, rows, reference, doa.shape[1], listener.bands)
        gains, self.memory = self.network(listener(parts, doa), self.memory)
        return parts.combine(gains.unflatten(1, doa.shape))
