"""The CPU kernel of a stream's post-filter. It mirrors `stages.postfilter.causal`, with the bands as lanes.

In PyTorch one frame is some 150 tiny operations, whose overhead alone takes a tenth of real time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torchgiva.backends.cpu.parts import BandTables, Frame, Spectra
from torchgiva.backends.cpu.program import Memory, Program
from torchgiva.backends.cpu.tile import Tile
from torchgiva.backends.cpu.vectors import LANES, Index, Real, lane_sums, total

N_BANDS, MOST_TALKERS = 40, 8
PLANE = 4 * LANES  # numbers: one per band, and then zeros, which the neighbours of the outer bands read
FEATURES, FIRST, ACROSS, STATE, MIXED, EXIT = 15, 32, 4, 48, 32, 5  # channels
_PARTS = 3  # vectors that hold the bands
_LAYERS = (  # inputs and outputs
    (3 * FEATURES, FIRST),
    (FIRST, ACROSS),
    (FIRST + ACROSS, 3 * STATE),
    (STATE, 3 * STATE),
    (STATE, ACROSS),
    (2 * STATE + FIRST + ACROSS, MIXED),
    (3 * MIXED, EXIT),
)
N_WEIGHTS = sum((n_in + PLANE) * n_out for n_in, n_out in _LAYERS) + 2 * ACROSS * PLANE * (1 + ACROSS * N_BANDS)


@dataclass(frozen=True)
class _Planes:
    """Channels of one number per band."""

    program: Program
    memory: Memory

    @classmethod
    def scratch(cls, program: Program, count: int) -> "_Planes":
        memory = program.scratch(1 + count * PLANE // LANES)
        with program.loop(0, 1 + count * PLANE // LANES) as index:
            memory[index] = program.constant(0)
        return cls(program, memory.shifted(LANES))

    def __getitem__(self, channel: Index | int) -> Memory:
        return self.memory.shifted(channel * PLANE)

    def after(self, count: Index | int) -> "_Planes":
        return _Planes(self.program, self[count])

    def fill(self, count: int, value: Callable[[Index, Index], Real]) -> None:
        """From value(channel, part)."""
        with self.program.loop(0, count) as channel, self.program.loop(0, _PARTS) as part:
            self[channel][part] = value(channel, part).first(part * -LANES + N_BANDS)

    def add(self, count: int, numbers: Memory, stride: int, source: "_Planes", n_terms: Index | int) -> None:
        """self[c] += Σ numbers[c · stride + i] · source[i]."""
        program, group = self.program, next(size for size in (4, 5, 1) if count % size == 0)
        places = list(enumerate((channel, part) for channel in range(group) for part in range(_PARTS)))
        with program.loop(0, count, group) as first, program.slices() as lanes:
            sums, view = lanes.zeros(len(places)), lanes.view
            with program.loop(0, n_terms) as term:
                for index, (channel, part) in places:
                    factor = view(numbers).broadcast((first + channel) * stride + term)
                    sums[index] = sums[index] + factor * view(source[term])[part]
            for index, (channel, part) in places:
                target = view(self[first + channel])
                target[part] = target[part] + sums[index]

    def mean(self, channel: Index | int) -> Real:
        return lane_sums([total(self[channel][part] for part in range(_PARTS))] * LANES) * (1 / N_BANDS)

    def with_neighbours(self, count: int) -> "_Planes":
        wide = _Planes.scratch(self.program, 3 * count)
        for shift in range(3):
            wide.after(shift * count).fill(count, lambda c, part, by=shift - 1: self[c].shifted(by)[part])  # type: ignore[misc]
        return wide


def _sigmoid(value: Real) -> Real:
    """With exp(x) = exp(x / 64)⁶⁴ from a series, because LLVM would call the C library once per lane."""
    small, power = value.clamp(-20, 20) * (-1 / 64), value.constant(1 / math.factorial(6))
    for order in reversed(range(6)):
        power = power * small + 1 / math.factorial(order)
    for _ in range(6):
        power = power * power
    return (power + 1).reciprocal()


class _Network:
    """Reads the layers one after another: each one's bias as planes, and then its weights."""

    def __init__(self, program: Program, weights: Memory) -> None:
        self.program, self.weights = program, weights

    def _take(self, count: int) -> Memory:
        taken, self.weights = self.weights, self.weights.shifted(count)
        return taken

    def _biased(self, count: int, target: _Planes | None) -> _Planes:
        bias, target = _Planes(self.program, self._take(count * PLANE)), target or _Planes.scratch(self.program, count)
        target.fill(count, lambda c, part: bias[c][part])
        return target

    def _rectify(self, planes: _Planes, count: int) -> _Planes:
        planes.fill(count, lambda c, part: planes[c][part].at_least(self.program.constant(0)))
        return planes

    def _layer(self, source: _Planes, n_in: int, n_out: int, target: _Planes | None = None) -> _Planes:
        target = self._biased(n_out, target)
        target.add(n_out, self._take(n_out * n_in), n_in, source, n_in)
        return target

    def _across(self, source: _Planes, n_in: int, target: _Planes) -> None:
        narrow, target = self._layer(source, n_in, ACROSS), self._biased(ACROSS, target)
        weights = _Planes(self.program, self._take(ACROSS**2 * N_BANDS * PLANE))
        with self.program.loop(0, ACROSS) as out, self.program.loop(0, ACROSS) as own:
            target.after(out).add(1, narrow[own], 0, weights.after((out * ACROSS + own) * N_BANDS), N_BANDS)
        self._rectify(target, ACROSS)

    def __call__(self, features: _Planes, state: _Planes) -> _Planes:
        """The three gains. `state` is brought up to date."""
        joined = _Planes.scratch(self.program, 2 * STATE + FIRST + ACROSS)
        first, across, means = (joined.after(count) for count in (STATE, STATE + FIRST, STATE + FIRST + ACROSS))
        self._rectify(self._layer(features.with_neighbours(FEATURES), 3 * FEATURES, FIRST, first), FIRST)
        self._across(first, FIRST, across)
        new, old = self._layer(first, FIRST + ACROSS, 3 * STATE), self._layer(state, STATE, 3 * STATE)

        def updated(c: Index, part: Index) -> Real:
            reset, keep = (_sigmoid(new[c + gate][part] + old[c + gate][part]) for gate in (0, STATE))
            candidate = _sigmoid((new[c + 2 * STATE][part] + reset * old[c + 2 * STATE][part]) * 2) * 2 - 1
            return candidate + keep * (state[c][part] - candidate)

        state.fill(STATE, updated)
        joined.fill(STATE, lambda c, part: state[c][part])
        means.fill(STATE, lambda c, part: state.mean(c))
        self._across(state, STATE, across)
        mixed = self._rectify(self._layer(joined, 2 * STATE + FIRST + ACROSS, MIXED), MIXED)
        outputs = self._layer(mixed.with_neighbours(MIXED), 3 * MIXED, EXIT)
        with self.program.loop(0, _PARTS) as part:
            audible, whole = _sigmoid(outputs[0][part] + 2), _sigmoid(outputs[1][part] - 2)
            for c, offset in enumerate((1, 0, 0)):
                outputs[c][part] = audible * (whole - (whole - 1) * (outputs[c + 2][part] + offset).clamp(-2, 3))
        return outputs


@dataclass(frozen=True)
class Listening:
    diffuse: Index  # (batch, talkers) planes
    usual: Index  # (batch,) planes
    novelty_steps: Index  # (frames,)


def _features(frame: Frame, talker: Index, heard: Listening, sums: _Planes) -> _Planes:
    """From the channels of `Frame.measure`. The first talker's call brings the usual level up to date."""
    program, given = frame.program, frame.spectra
    features, mean = _Planes.scratch(program, FEATURES), sums.mean(0) + 1e-24
    usual = program.memory(heard.usual).shifted(frame.item * PLANE)
    diffuse = program.memory(heard.diffuse).shifted((frame.item * given.n_talkers + talker) * PLANE)
    with program.loop(0, _PARTS) as part:
        products = [sums[given.n_talkers + talker * 6 + (2 + index)][part] for index in range(6)]
        floor, beam, rival = mean * 1e-7 + sums[0][part] * 1e-4, sums[talker + 2][part], program.zeros(1)
        with program.loop(0, given.n_talkers) as other, (other - talker).if_nonzero():
            rival[0] = rival[0].at_least(sums[other + 2][part])
        mic, array_power = sums[0][part] + floor, sums[1][part] + floor
        level, sizes = mic.log(), [(power + floor).sqrt().reciprocal() for power in products[:3]]
        with program.loop(talker, 1):
            step = program.memory(heard.novelty_steps).broadcast(frame.index)
            usual[part] = usual[part] + (level - usual[part]) * step
        values = [
            *(level * -0.3 - size.log() * 0.6 for size in sizes),
            *(products[3 + i] * sizes[a] * sizes[b] for i, (a, b) in enumerate(((0, 1), (0, 2), (1, 2)))),
            (level - usual[part]) * 0.3,
            (level - mean.log()) * 0.2,
            (array_power * mic.reciprocal()).log(),
            (products[0] + products[3] + products[4]) * mic.reciprocal(),
            (beam * array_power.reciprocal() - diffuse[part]) * 3,
            (beam - rival[0]) * array_power.reciprocal() * 3,
            diffuse[part] * 2,
            given.n_mics.to_real(program).reciprocal() * 2,
            (given.n_talkers.at_most(2) * -1 + 2).to_real(program),
        ]
        for index, value in enumerate(values):
            features[index][part] = value.clamp(-3, 3).first(part * -LANES + N_BANDS)
    return features


def live_filter(
    tile: Tile, spectra: Spectra, bands: BandTables, heard: Listening, weights: Index, states: Index, output: Index
) -> None:
    """One item's frames, into output (batch, talkers, frames, bins). `states` is (batch, talkers, channels) planes."""
    program, sums = tile.program, _Planes.scratch(tile.program, 2 + 7 * MOST_TALKERS)

    def store(channel: Index, band: Index, values: Real) -> None:
        sums[channel].shifted(band)[0] = values

    with program.loop(0, tile.n_frames) as index:
        frame = Frame(program, spectra, bands, tile.n_frames, tile.item, index)
        frame.measure(store)
        with program.loop(0, spectra.n_talkers) as talker:
            state = _Planes(program, program.memory(states)).after((tile.item * spectra.n_talkers + talker) * STATE)
            gains = _Network(program, program.memory(weights))(_features(frame, talker, heard, sums), state)
            frame.combine(talker, [gains[part] for part in range(3)], output)
