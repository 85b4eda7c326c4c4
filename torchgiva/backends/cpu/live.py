"""The CPU kernel of a stream's post-filter. It mirrors `stages.postfilter.causal`, with the bands as lanes.

In PyTorch one frame is some 150 tiny operations, whose overhead alone takes a tenth of real time.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from torchgiva.backends.cpu.tile import Tile
from torchgiva.backends.cpu.vectors import LANES, Complex, Index, Memory, Program, Real, lane_sums, total

N_BANDS, MEASURED_BINS, MOST_TALKERS = 40, 257, 8
PLANE = 4 * LANES  # numbers: one per band, and then zeros, which the neighbours of the outer bands read
FEATURES, FIRST, ACROSS, STATE, MIXED, EXIT = 15, 32, 4, 48, 32, 5  # channels
_PARTS = 3  # vectors that hold the bands
_SUMS = 9  # the seven products, the array's power and the beam's
_BIN_VECTORS = -(-MEASURED_BINS // LANES)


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
        program, group = self.program, next(size for size in (4, 5, 3, 1) if count % size == 0)
        places = list(enumerate((channel, part) for channel in range(group) for part in range(_PARTS)))
        with program.loop(0, count, group) as first:
            sums = program.zeros(len(places))
            with program.loop(0, n_terms) as term:
                for index, (channel, part) in places:
                    sums[index] = (
                        sums[index] + numbers.broadcast((first + channel) * stride + term) * source[term][part]
                    )
            for index, (channel, part) in places:
                self[first + channel][part] = self[first + channel][part] + sums[index]

    def mean(self, channel: Index | int) -> Real:
        return lane_sums([total(self[channel][part] for part in range(_PARTS))] * LANES) * (1 / N_BANDS)

    def with_neighbours(self, count: int) -> "_Planes":
        wide = _Planes.scratch(self.program, 3 * count)
        for shift in range(3):
            wide.after(shift * count).fill(count, lambda c, part, by=shift - 1: self[c].shifted(by)[part])  # type: ignore[misc]
        return wide


def _sigmoid(value: Real) -> Real:
    return ((-value).exp() + 1).reciprocal()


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
class Spectra:
    address: Index  # (batch, mics + rows, frames, bins)
    n_mics: Index
    n_rows: Index
    n_talkers: Index
    n_bins: Index
    reference: Index  # (batch, frames)


@dataclass(frozen=True)
class Listening:
    beams: Index  # (batch, talkers, mics, measured bins)
    diffuse: Index  # (batch, talkers) planes
    band_of_bin: Index  # (measured bins,) planes
    bins_of_band: Index  # (bands, bins)
    usual: Index  # (batch,) planes
    novelty_steps: Index  # (frames,)


@dataclass(frozen=True)
class _Frame:
    tile: Tile
    spectra: Spectra
    index: Index

    @contextmanager
    def bins(self, count: Index) -> Iterator[tuple[Index, Index]]:
        """A loop over vectors of bins: the first of each, and how many are left."""
        with self.tile.program.loop(0, count, LANES) as first:
            yield first, count - first

    def channel(self, channel: Index, first: Index, width: Index) -> Complex:
        tile, given = self.tile, self.spectra
        row = (tile.item * (given.n_mics + given.n_rows) + channel) * tile.n_frames + self.index
        return tile.program.memory(given.address).load_complex(row * given.n_bins + first, width)

    def parts(self, talker: Index, *bins: Index) -> list[Complex]:
        """Own, others, rest and the microphone."""
        tile, given, outputs = self.tile, self.spectra, self.tile.program.zeros(2)
        with tile.program.loop(0, given.n_rows) as row:
            outputs.set_entry(0, outputs.entry(0) + self.channel(given.n_mics + row, *bins))
        own = self.channel(given.n_mics + talker, *bins)
        whole = self.channel(given.reference.integer_at(tile.item * tile.n_frames + self.index), *bins)
        return [own, outputs.entry(0) + -own, whole + -outputs.entry(0), whole]

    def measure(self, talker: Index, heard: Listening, sums: _Planes) -> None:
        program, given, count = self.tile.program, self.spectra, self.spectra.n_bins.at_most(MEASURED_BINS)
        values = program.scratch(_SUMS * _BIN_VECTORS)
        with self.bins(count) as (first, width):
            parts, array = self.parts(talker, first, width), program.zeros(3)
            with program.loop(0, given.n_mics) as m:
                row = (self.tile.item * given.n_talkers + talker) * given.n_mics + m
                mic, beam = self.channel(m, first, width), program.memory(heard.beams)
                array.set_entry(0, array.entry(0).plus(beam.load_complex(row * count + first, width), mic))
                array[2] = array[2] + mic.abs2()
            pairs = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2), (3, 3))
            powers = array[2] * given.n_mics.to_real(program).reciprocal(), array.entry(0).abs2()
            for index, value in enumerate([*((parts[a] * parts[b].conj()).real for a, b in pairs), *powers]):
                values.shifted(first)[index * _BIN_VECTORS] = value
        sums.add(_SUMS, values, _BIN_VECTORS * LANES, _Planes(program, program.memory(heard.band_of_bin)), count)

    def features(self, talker: Index, heard: Listening, every: _Planes) -> _Planes:
        """The first talker's call brings the usual level up to date."""
        program, given, sums = self.tile.program, self.spectra, every.after(talker * _SUMS)
        features, mean = _Planes.scratch(program, FEATURES), sums.mean(6) + 1e-24
        usual = program.memory(heard.usual).shifted(self.tile.item * PLANE)
        diffuse = program.memory(heard.diffuse).shifted((self.tile.item * given.n_talkers + talker) * PLANE)
        with program.loop(0, _PARTS) as part:
            products, rival = [sums[index][part] for index in range(_SUMS)], program.zeros(1)
            with program.loop(0, given.n_talkers) as other, (other - talker).if_nonzero():
                rival[0] = rival[0].at_least(every[other * _SUMS + 8][part])
            floor = mean * 1e-7 + products[6] * 1e-4
            mic, array_power = products[6] + floor, products[7] + floor
            level, sizes = mic.log(), [(power + floor).sqrt().reciprocal() for power in products[:3]]
            with program.loop(talker, 1):
                step = program.memory(heard.novelty_steps).broadcast(self.index)
                usual[part] = usual[part] + (level - usual[part]) * step
            values = [
                *(level * -0.3 - size.log() * 0.6 for size in sizes),
                *(products[3 + i] * sizes[a] * sizes[b] for i, (a, b) in enumerate(((0, 1), (0, 2), (1, 2)))),
                (level - usual[part]) * 0.3,
                (level - mean.log()) * 0.2,
                (array_power * mic.reciprocal()).log(),
                (products[0] + products[3] + products[4]) * mic.reciprocal(),
                (products[8] * array_power.reciprocal() - diffuse[part]) * 3,
                (products[8] - rival[0]) * array_power.reciprocal() * 3,
                diffuse[part] * 2,
                given.n_mics.to_real(program).reciprocal() * 2,
                (given.n_talkers.at_most(2) * -1 + 2).to_real(program),
            ]
            for index, value in enumerate(values):
                features[index][part] = value.clamp(-3, 3).first(part * -LANES + N_BANDS)
        return features

    def combine(self, talker: Index, heard: Listening, gains: _Planes, output: Index) -> None:
        tile, program, given = self.tile, self.tile.program, self.spectra
        with self.bins(given.n_bins) as (first, width):
            spread = program.zeros(3)
            with program.loop(0, N_BANDS) as band:
                share = program.memory(heard.bins_of_band).load_real(band * given.n_bins + first, width)
                for c in range(3):
                    spread[c] = spread[c] + share * gains[c].broadcast(band)
            value = total(part * spread[c] for c, part in enumerate(self.parts(talker, first, width)[:3]))
            row = (tile.item * given.n_talkers + talker) * tile.n_frames + self.index
            program.memory(output).store_complex(row * given.n_bins + first, width, value)


def live_filter(tile: Tile, spectra: Spectra, heard: Listening, weights: Index, states: Index, output: Index) -> None:
    """One item's frames, into output (batch, talkers, frames, bins). `states` is (batch, talkers, channels) planes."""
    program = tile.program
    with program.loop(0, tile.n_frames) as index:
        frame, sums = _Frame(tile, spectra, index), _Planes.scratch(program, MOST_TALKERS * _SUMS)
        with program.loop(0, spectra.n_talkers) as talker:
            frame.measure(talker, heard, sums.after(talker * _SUMS))
        with program.loop(0, spectra.n_talkers) as talker:
            state = _Planes(program, program.memory(states)).after((tile.item * spectra.n_talkers + talker) * STATE)
            gains = _Network(program, program.memory(weights))(frame.features(talker, heard, sums), state)
            frame.combine(talker, heard, gains, output)
