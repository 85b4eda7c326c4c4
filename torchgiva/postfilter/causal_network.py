"""A stream's post-filter, written once. PyTorch and the CPU's kernel each run it, on values of their own kind."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

from torchgiva.postfilter.gains import Value

Planes = TypeVar("Planes")  # channels of one number per band
N_FEATURES = 15


class Layers(Protocol[Planes]):
    """A layer is found by its name, and its sizes follow from its weights."""

    def linear(self, name: str, source: Planes) -> Planes:
        """Within each band."""

    def across(self, name: str, source: Planes) -> Planes:
        """From all bands to all bands."""

    def placed(self, name: str, source: Planes) -> Planes:
        """Plus a weight per band."""

    def recurrent(self, source: Planes) -> Planes:
        """A gated recurrent unit per band. It brings its state up to date."""

    def with_neighbours(self, source: Planes) -> Planes: ...

    def mean(self, source: Planes) -> Planes: ...

    def joined(self, *sources: Planes) -> Planes: ...

    def rectified(self, *terms: Planes) -> Planes:
        """Of their sum."""


def network_outputs(net: Layers[Planes], features: Planes) -> Planes:
    """A recurrent unit per band, between layers that look across the bands."""

    def across(name: str, source: Planes) -> Planes:
        return net.rectified(net.across(name, net.linear(f"{name}_in", source)))

    first = net.rectified(net.placed("places", net.linear("entry", net.with_neighbours(features))))
    states = net.recurrent(net.joined(first, across("early", first)))
    own = net.linear("mix", net.joined(states, first, across("late", states)))
    return net.linear("exit", net.with_neighbours(net.rectified(own, net.linear("overall", net.mean(states)))))


def floor_of(mic: Value, mean: Value) -> Value:
    """What is added to every power, from the reference microphone's and its mean over the bands."""
    return mean * 1e-7 + mic * 1e-4


def features_of(
    powers: Sequence[Value],
    products: Sequence[Value],
    floor: Value,
    usual: Value,
    diffuse: Value,
    facts: Sequence[Value],
) -> list[Value]:
    """The network's inputs.

    powers: of the reference microphone, its mean over the bands, the array, the talker's beam and the best other one.
    products: the six of `parts.Sums`.
    usual: the logarithm of the microphone's usual power.
    diffuse: the beam's share of diffuse noise.
    facts: two over the number of microphones, and whether the talker is the only one.
    """
    mic, mean, array, beam, rival = powers
    level, per_mic, per_array = (mic + floor).log(), (mic + floor).reciprocal(), (array + floor).reciprocal()
    sizes = [(power + floor).sqrt().reciprocal() for power in products[:3]]
    values = [
        *(level * -0.3 - size.log() * 0.6 for size in sizes),
        *(products[3 + index] * sizes[a] * sizes[b] for index, (a, b) in enumerate(((0, 1), (0, 2), (1, 2)))),
        (level - usual) * 0.3,
        (level - mean.log()) * 0.2,
        ((array + floor) * per_mic).log(),
        (products[0] + products[3] + products[4]) * per_mic,
        (beam * per_array - diffuse) * 3,
        (beam - rival) * per_array * 3,
        diffuse * 2,
        *facts,
    ]
    return [value.clamp(-3, 3) for value in values]
