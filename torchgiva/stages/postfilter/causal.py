"""The post-filter of `Stream`. It gives the same three gains as the other, from the frames so far."""

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from torchgiva.signal.bands import Bands, Layout
from torchgiva.signal.parts import Parts, best_other, delay_and_sum
from torchgiva.spatial.steering import diffuse_coherence, steering_vectors
from torchgiva.stages.heard import Array
from torchgiva.stages.postfilter.network import three_gains
from torchgiva.stages.postfilter.weights import Network

LAYOUT = Layout(n_bins=257, n_single=16, n_bands=40)
N_FEATURES = 15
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

    def _novelty(self, level: Tensor) -> Tensor:
        usual = []
        for frame, step in zip(level.unbind(2), self.novelty_steps(level.shape[2]), strict=True):
            self.usual = torch.lerp(self.usual, frame, step)
            usual.append(self.usual)
        return level - torch.stack(usual, 2)

    def __call__(self, parts: Parts, doa: Tensor) -> Tensor:
        """(batch · talkers, frames, bands, features)."""
        self.steer(doa)
        sums = parts.measure(self.beams)
        products, mean = sums.products.movedim(2, 0), sums.mic.mean(-1, keepdim=True) + 1e-24
        floor = torch.add(1e-7 * mean, sums.mic, alpha=1e-4)
        mic, array_power = sums.mic + floor, sums.array + floor
        level, sizes, passed = mic.log(), (products[:3] + floor).rsqrt(), sums.beams / array_power
        singles = [
            self._novelty(level) * 0.3,
            (level - mean.log()) * 0.2,
            (array_power / mic).log(),
            (products[0] + products[3] + products[4]) / mic,
            (passed - self.diffuse) * 3,
            (passed - best_other(passed, passed.shape[1])) * 3,
            self.diffuse * 2,
            mean.new_full((1,), 2 / parts.mics.shape[1]),
            mean.new_full((1,), float(passed.shape[1] == 1)),
        ]
        shares = torch.add(level * -0.3, sizes.log(), alpha=-0.6)
        likeness = products[3:] * torch.cat([sizes[:1] * sizes[1:], sizes[1:2] * sizes[2:]])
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

    def _recurrent_weights(self, like: Tensor) -> list[Tensor]:
        """As views of one buffer, in cuDNN's order. Otherwise it would warn, and copy them itself, in every call."""
        parts = [self.weight(name, like) for name in ("input", "state", "input_bias", "state_bias")]
        if not like.is_cuda:
            return parts
        flat = torch.cat([part.flatten() for part in parts]).split([part.numel() for part in parts])
        return [own.view_as(part) for own, part in zip(flat, parts, strict=True)]

    def forward(self, features: Tensor, memory: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Gains (3, talkers, frames, bands), and the memory for the next frames."""
        n_talkers, n_frames, n_bands = features.shape[:3]
        first = (self._layer("entry", _with_neighbours(features)) + self.weight("places", features)).relu()
        steps = torch.cat([first, self._across("early", first)], -1).transpose(0, 1).flatten(1, 2)
        weights = self._recurrent_weights(steps)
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
        listener, (mics, rows) = self.listener, spectra.tensor_split([len(self.listener.array.positions)], 1)
        parts = Parts(mics, rows, reference, doa.shape[1], listener.bands)
        gains, self.memory = self.network(listener(parts, doa), self.memory)
        return parts.combine(gains.unflatten(1, doa.shape))
