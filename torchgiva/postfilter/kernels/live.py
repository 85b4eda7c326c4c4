"""The CPU kernel of a stream's post-filter. It runs `signal.causal_network`, with the bands as lanes.

In PyTorch one frame is some 150 tiny operations, whose overhead alone takes a tenth of real time.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from torchgiva.backends.cpu.program import Memory, Program
from torchgiva.backends.cpu.tile import Tile
from torchgiva.backends.cpu.vectors import LANES, Index, Real, lane_sums, total
from torchgiva.postfilter.causal_network import N_FEATURES, features_of, floor_of, network_outputs
from torchgiva.postfilter.gains import three_gains
from torchgiva.postfilter.kernels.band_sums import BandTables, Frame, Spectra

MOST_TALKERS = 8


def plane_size(n_bands: int) -> int:
    """Numbers: one per band, and then zeros, which the neighbours of the outer bands read."""
    return (-(-n_bands // LANES) + 1) * LANES


@dataclass(frozen=True)
class _Planes:
    """`count` channels of one number per band."""

    program: Program
    n_bands: int
    memory: Memory
    count: int

    @property
    def n_parts(self) -> int:
        """Vectors that hold the bands."""
        return -(-self.n_bands // LANES)

    def new(self, count: int, value: Callable[[Index, Index], Real] | None = None) -> "_Planes":
        size, zero = plane_size(self.n_bands) // LANES, self.program.constant(0)
        memory = self.program.scratch(1 + count * size)
        with self.program.loop(0, 1 + count * size, size if value else 1) as index:
            memory[index] = zero
        planes = replace(self, memory=memory.shifted(LANES), count=count)
        return planes.fill(value) if value else planes

    def __getitem__(self, channel: Index | int) -> Memory:
        return self.memory.shifted(channel * plane_size(self.n_bands))

    def channels(self, first: Index | int, count: int) -> "_Planes":
        return replace(self, memory=self[first], count=count)

    def fill(self, value: Callable[[Index, Index], Real]) -> "_Planes":
        """From value(channel, part)."""
        with self.program.loop(0, self.count) as channel, self.program.loop(0, self.n_parts) as part:
            self[channel][part] = value(channel, part).first(part * -LANES + self.n_bands)
        return self

    def add(self, numbers: Memory, source: "_Planes") -> None:
        """self[c] += Σ numbers[c, i] · source[i]."""
        program, group = self.program, next(size for size in (4, 5, 1) if self.count % size == 0)
        places = list(enumerate((channel, part) for channel in range(group) for part in range(self.n_parts)))
        with program.loop(0, self.count, group) as first, program.slices() as lanes:
            sums, view = lanes.zeros(len(places)), lanes.view
            with program.loop(0, source.count) as term:
                for index, (channel, part) in places:
                    factor = view(numbers).broadcast((first + channel) * source.count + term)
                    sums[index] = sums[index] + factor * view(source[term])[part]
            for index, (channel, part) in places:
                target = view(self[first + channel])
                target[part] = target[part] + sums[index]

    def mean(self, channel: Index | int) -> Real:
        return lane_sums([total(self[channel][part] for part in range(self.n_parts))] * LANES) * (1 / self.n_bands)


class _Layers:
    """Reads the weights in the order in which they are used. `widths` are the outputs of each layer that has a bias."""

    def __init__(self, weights: Memory, widths: Iterator[int], state: _Planes) -> None:
        self.weights, self.widths, self.state = weights, widths, state

    def _take(self, count: int) -> Memory:
        taken, self.weights = self.weights, self.weights.shifted(count)
        return taken

    def _take_planes(self, count: int) -> _Planes:
        return replace(self.state, memory=self._take(count * plane_size(self.state.n_bands)), count=count)

    def linear(self, name: str, source: _Planes) -> _Planes:
        bias = self._take(count := next(self.widths))
        target = source.new(count, lambda c, _: bias.broadcast(c))
        target.add(self._take(count * source.count), source)
        return target

    def across(self, name: str, source: _Planes) -> _Planes:
        count, n_bands, loop = source.count, source.n_bands, source.program.loop
        bias, weights = self._take_planes(count), self._take_planes(count * count * n_bands)
        target = source.new(count, lambda c, part: bias[c][part])
        with loop(0, count) as out, loop(0, count) as own:
            target.channels(out, 1).add(source[own], weights.channels((out * count + own) * n_bands, n_bands))
        return target

    def placed(self, name: str, source: _Planes) -> _Planes:
        places = self._take_planes(source.count)
        return source.fill(lambda c, part: source[c][part] + places[c][part])

    def recurrent(self, source: _Planes) -> _Planes:
        state, size = self.state, self.state.count
        new, old = self.linear("input", source), self.linear("state", state)

        def updated(c: Index, part: Index) -> Real:
            reset, keep = ((new[c + gate][part] + old[c + gate][part]).sigmoid() for gate in (0, size))
            candidate = ((new[c + 2 * size][part] + reset * old[c + 2 * size][part]) * 2).sigmoid() * 2 - 1
            return candidate + keep * (state[c][part] - candidate)

        return state.fill(updated)

    def with_neighbours(self, source: _Planes) -> _Planes:
        return self.joined(*(replace(source, memory=source.memory.shifted(by)) for by in (-1, 0, 1)))

    def mean(self, source: _Planes) -> _Planes:
        return source.new(source.count, lambda c, _: source.mean(c))

    def joined(self, *sources: _Planes) -> _Planes:
        target, first = self.state.new(sum(source.count for source in sources)), 0
        for source in sources:
            target.channels(first, source.count).fill(lambda c, part: source[c][part])  # noqa: B023 - called at once
            first += source.count
        return target

    def rectified(self, *terms: _Planes) -> _Planes:
        zero = self.state.program.constant(0)
        return terms[0].fill(lambda c, part: total(term[c][part] for term in terms).at_least(zero))


@dataclass(frozen=True)
class Listening:
    diffuse: Index  # (batch, talkers) planes
    usual: Index  # (batch,) planes
    novelty_steps: Index  # (frames,)


def _features(frame: Frame, talker: Index, heard: Listening, sums: _Planes) -> _Planes:
    """From the channels of `Frame.measure`. The first talker's call brings the usual level up to date."""
    program, given, size = frame.program, frame.spectra, plane_size(sums.n_bands)
    features, mean = sums.new(N_FEATURES), sums.mean(0) + 1e-24
    usual = program.memory(heard.usual).shifted(frame.item * size)
    diffuse = program.memory(heard.diffuse).shifted((frame.item * given.n_talkers + talker) * size)
    facts = given.n_mics.to_real(program).reciprocal() * 2, (given.n_talkers.at_most(2) * -1 + 2).to_real(program)
    with program.loop(0, sums.n_parts) as part:
        products = [sums[given.n_talkers + talker * 6 + (2 + index)][part] for index in range(6)]
        mic, floor, rival = sums[0][part], floor_of(sums[0][part], mean), program.zeros(1)
        with program.loop(0, given.n_talkers) as other, (other - talker).if_nonzero():
            rival[0] = rival[0].at_least(sums[other + 2][part])
        with program.loop(talker, 1):
            step = program.memory(heard.novelty_steps).broadcast(frame.index)
            usual[part] = usual[part] + ((mic + floor).log() - usual[part]) * step
        powers = mic, mean, sums[1][part], sums[talker + 2][part], rival[0]
        for index, value in enumerate(features_of(powers, products, floor, usual[part], diffuse[part], facts)):
            features[index][part] = value.first(part * -LANES + sums.n_bands)
    return features


def live_filter(
    tile: Tile, spectra: Spectra, bands: BandTables, heard: Listening, weights: Index, states: Index, output: Index
) -> None:
    """One item's frames, into output (batch, talkers, frames, bins). `states` is (batch, talkers, channels) planes.

    It is compiled for the bands, the channels of a state, and the layers' widths.
    """
    program, (n_bands, n_states, *widths) = tile.program, tile.more_sizes
    all_states = _Planes(program, n_bands, program.memory(states), n_states)
    sums = all_states.new(2 + 7 * MOST_TALKERS)

    def store(channel: Index, band: Index, values: Real) -> None:
        sums[channel].shifted(band)[0] = values

    with program.loop(0, tile.n_frames) as index:
        frame = Frame(program, spectra, bands, tile.n_frames, tile.item, index)
        frame.measure(store)
        with program.loop(0, spectra.n_talkers) as talker:
            state = all_states.channels((tile.item * spectra.n_talkers + talker) * n_states, n_states)
            layers = _Layers(program.memory(weights), iter(widths), state)
            outputs = network_outputs(layers, _features(frame, talker, heard, sums))
            with program.loop(0, outputs.n_parts) as part:
                for number, gain in enumerate(three_gains(*(outputs[c][part] for c in range(outputs.count)))):
                    outputs[number][part] = gain
            frame.combine(talker, [outputs[number] for number in range(3)], output)
