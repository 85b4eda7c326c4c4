"""The CPU kernels between spectra and a post-filter's bands. They mirror `signal.parts`."""

from collections.abc import Callable
from dataclasses import dataclass

from torchgiva.backends.cpu.program import Memory, Program
from torchgiva.backends.cpu.tile import Tile
from torchgiva.backends.cpu.vectors import LANES, Complex, Index, Real, total

MOST_MEASURED_BINS = 528

PRODUCTS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))  # of own, others and rest
Store = Callable[[Index, Index, Real], None]  # a channel, the first of 16 bands, and their values


@dataclass(frozen=True)
class Spectra:
    mics: Index  # (batch, mics, frames, bins)
    mics_stride: Index  # between items
    rows: Index  # (batch, rows, frames, bins)
    rows_stride: Index
    reference: Index  # (batch, frames)
    beams: Index  # (batch, beams, mics, measured bins)
    n_mics: Index
    n_rows: Index
    n_talkers: Index
    n_beams: Index
    n_bins: Index


@dataclass(frozen=True)
class BandTables:
    n_bands: Index
    n_measured: Index
    first_bins: Index  # of every 16 bands, and then the end
    lane_of_bin: Index  # (measured bins, 16): 1 at the bin's band
    band_ranges: Index  # the first band and the end, for every 16 bins
    bins_of_band: Index  # (bands, bins)


@dataclass(frozen=True)
class Frame:
    program: Program
    spectra: Spectra
    bands: BandTables
    n_frames: Index
    item: Index
    index: Index

    def _read(self, address: Index, stride: Index, channel: Index, first: Index, width: Index) -> Complex:
        row = channel * self.n_frames + self.index
        return self.program.memory(address).load_complex(self.item * stride + row * self.spectra.n_bins + first, width)

    def mic(self, channel: Index, *bins: Index) -> Complex:
        return self._read(self.spectra.mics, self.spectra.mics_stride, channel, *bins)

    @property
    def reference(self) -> Index:
        return self.spectra.reference.integer_at(self.item * self.n_frames + self.index)

    def whole(self, *bins: Index) -> Complex:
        return self.mic(self.reference, *bins)

    def parts(self, talker: Index, *bins: Index) -> list[Complex]:
        given, outputs = self.spectra, self.program.zeros(2)
        with self.program.loop(0, given.n_rows) as row:
            outputs.set_entry(0, outputs.entry(0) + self._read(given.rows, given.rows_stride, row, *bins))
        own = self._read(given.rows, given.rows_stride, talker, *bins)
        return [own, outputs.entry(0) + -own, self.whole(*bins) + -outputs.entry(0)]

    def band_sums(self, per_bin: Callable[[Index, Index], list[Real]], channel: Index, store: Store) -> None:
        """Store the band sums of `per_bin(first bin, bins left)`, from `channel` on."""
        program, bands, values = self.program, self.bands, self.program.scratch(6 * MOST_MEASURED_BINS // LANES)
        with program.loop(0, bands.n_measured, LANES) as first:
            found = per_bin(first, bands.n_measured - first)
            for index, value in enumerate(found):
                values.shifted(first + index * MOST_MEASURED_BINS)[0] = value
        with program.loop(0, bands.n_bands, LANES) as band:
            sums, edges = program.zeros(len(found)), (bands.first_bins.integer_at(band // LANES + i) for i in (0, 1))
            with program.loop(next(edges), next(edges)) as place:
                lane = program.memory(bands.lane_of_bin)[place]
                for index in range(len(found)):
                    sums[index] = sums[index] + values.broadcast(place + index * MOST_MEASURED_BINS) * lane
            for index in range(len(found)):
                store(channel + index, band, sums[index])

    def measure(self, store: Store) -> None:
        """The channels are the microphone's power, the array's, each beam's, and each talker's six products."""
        program, given = self.program, self.spectra

        def powers(*bins: Index) -> list[Real]:
            summed = program.zeros(1)
            with program.loop(0, given.n_mics) as m:
                summed[0] = summed[0] + self.mic(m, *bins).abs2()
            return [self.whole(*bins).abs2(), summed[0] * given.n_mics.to_real(program).reciprocal()]

        def products(*bins: Index) -> list[Real]:
            parts = self.parts(talker, *bins)
            return [(parts[a] * parts[b].conj()).real for a, b in PRODUCTS]

        self.band_sums(powers, program.index(0), store)
        with program.loop(0, given.n_beams) as beam:
            self.band_sums(lambda *bins: [self.beam(beam, *bins).abs2()], beam + 2, store)
        with program.loop(0, given.n_talkers) as talker:
            self.band_sums(products, given.n_beams + talker * 6 + 2, store)

    def spread(self, per_band: list[Memory], first: Index) -> list[Real]:
        """Each one's values in 16 bins from `first` on."""
        program, n_bins, spread = self.program, self.spectra.n_bins, self.program.zeros(len(per_band))
        edges = (self.bands.band_ranges.integer_at(first // LANES * 2 + i) for i in (0, 1))
        with program.loop(next(edges), next(edges)) as band:
            share = program.memory(self.bands.bins_of_band).load_real(band * n_bins + first, n_bins - first)
            for index, values in enumerate(per_band):
                spread[index] = spread[index] + share * values.broadcast(band)
        return [spread[index] for index in range(len(per_band))]

    def beam_gain(self, beam: Index, m: Index, first: Index, width: Index) -> Complex:
        row = (self.item * self.spectra.n_beams + beam) * self.spectra.n_mics + m
        return self.program.memory(self.spectra.beams).load_complex(row * self.bands.n_measured + first, width)

    def beam(self, beam: Index, *bins: Index) -> Complex:
        summed = self.program.zeros(2)
        with self.program.loop(0, self.spectra.n_mics) as m:
            summed.set_entry(0, summed.entry(0).plus(self.beam_gain(beam, m, *bins), self.mic(m, *bins)))
        return summed.entry(0)

    def combine(self, talker: Index, gains: list[Memory], output: Index) -> None:
        """From each part's gain per band, into (batch, talkers, frames, bins)."""
        program, given = self.program, self.spectra
        with program.loop(0, given.n_bins, LANES) as first:
            spread, width = self.spread(gains, first), given.n_bins - first
            value = total(part * spread[index] for index, part in enumerate(self.parts(talker, first, width)))
            row = (self.item * given.n_talkers + talker) * self.n_frames + self.index
            program.memory(output).store_complex(row * given.n_bins + first, width, value)


def frame_of(tile: Tile, spectra: Spectra, bands: BandTables) -> Frame:
    """Each frame of each item is a task."""
    item = tile.task // tile.n_frames
    return Frame(tile.program, spectra, bands, tile.n_frames, item, tile.task - item * tile.n_frames)


def measure_parts(tile: Tile, spectra: Spectra, bands: BandTables, n_channels: Index, sums: Index) -> None:
    """Into (batch, channels, frames, bands)."""
    frame = frame_of(tile, spectra, bands)

    def store(channel: Index, band: Index, values: Real) -> None:
        row = (frame.item * n_channels + channel) * tile.n_frames + frame.index
        tile.program.memory(sums).store_real(row * bands.n_bands + band, bands.n_bands - band, values)

    frame.measure(store)


def combine_parts(tile: Tile, spectra: Spectra, bands: BandTables, gains: Index, stride: Index, output: Index) -> None:
    """From gains (3, batch, talkers, frames, bands), whose first axis has that stride."""
    frame, numbers = frame_of(tile, spectra, bands), tile.program.memory(gains)
    with tile.program.loop(0, spectra.n_talkers) as talker:
        start = ((frame.item * spectra.n_talkers + talker) * tile.n_frames + frame.index) * bands.n_bands
        frame.combine(talker, [numbers.shifted(start + stride * part) for part in range(3)], output)
