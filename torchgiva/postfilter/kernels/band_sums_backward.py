"""The CPU kernels of the gradients of `parts`, for spectra whose bins are all measured."""

from dataclasses import dataclass

from torchgiva.backends.cpu.program import Memory
from torchgiva.backends.cpu.tile import Tile
from torchgiva.backends.cpu.vectors import LANES, Complex, Index, Real, total
from torchgiva.postfilter.kernels.band_sums import PRODUCTS, BandTables, Frame, Spectra, frame_of


@dataclass(frozen=True)
class SpectraGradients:
    """They start as zeros."""

    mics: Index  # (batch, mics, frames, bins)
    rows: Index  # (batch, rows, frames, bins)


def _place(frame: Frame, n_channels: Index, channel: Index, first: Index) -> tuple[Index, Index]:
    row = (frame.item * n_channels + channel) * frame.n_frames + frame.index
    return row * frame.spectra.n_bins + first, frame.spectra.n_bins - first


def _add(frame: Frame, address: Index, n_channels: Index, channel: Index, first: Index, value: Complex) -> None:
    memory, place = frame.program.memory(address), _place(frame, n_channels, channel, first)
    memory.store_complex(*place, memory.load_complex(*place) + value)


def _hand_back(frame: Frame, grads: SpectraGradients, talker: Index, first: Index, parts: list[Complex]) -> None:
    """From the gradients of a talker's own output, the others and the rest."""
    given, (own, others, rest) = frame.spectra, parts
    _add(frame, grads.mics, given.n_mics, frame.reference, first, rest)
    _add(frame, grads.rows, given.n_rows, talker, first, own + -others)
    with frame.program.loop(0, given.n_rows) as row:
        _add(frame, grads.rows, given.n_rows, row, first, others + -rest)


def _per_band(frame: Frame, address: Index, n_channels: Index, channel: Index | int) -> Memory:
    row = (frame.item * n_channels + channel) * frame.n_frames + frame.index
    return frame.program.memory(address).shifted(row * frame.bands.n_bands)


def measure_parts_backward(
    tile: Tile, spectra: Spectra, bands: BandTables, n_channels: Index, sums_grad: Index, grads: SpectraGradients
) -> None:
    frame, program = frame_of(tile, spectra, bands), tile.program
    with program.loop(0, spectra.n_bins, LANES) as first:
        bins = first, spectra.n_bins - first

        def spread(channel: Index | int, count: int) -> list[Real]:
            return frame.spread([_per_band(frame, sums_grad, n_channels, channel + k) for k in range(count)], first)

        of_whole, of_array = spread(0, 2)
        _add(frame, grads.mics, spectra.n_mics, frame.reference, first, frame.whole(*bins) * (of_whole * 2))
        of_each = of_array * spectra.n_mics.to_real(program).reciprocal() * 2
        with program.loop(0, spectra.n_mics) as m:
            _add(frame, grads.mics, spectra.n_mics, m, first, frame.mic(m, *bins) * of_each)
        with program.loop(0, spectra.n_beams) as beam:
            passed = frame.beam(beam, *bins) * (spread(beam + 2, 1)[0] * 2)
            with program.loop(0, spectra.n_mics) as m:
                _add(frame, grads.mics, spectra.n_mics, m, first, passed * frame.beam_gain(beam, m, *bins).conj())
        with program.loop(0, spectra.n_talkers) as talker:
            parts, weights = frame.parts(talker, *bins), spread(spectra.n_beams + talker * 6 + 2, len(PRODUCTS))
            terms = [(a, b, weight) for (a, b), weight in zip(PRODUCTS, weights, strict=True)]
            terms += [(b, a, weight) for a, b, weight in terms]
            found = [total(parts[b] * weight for a, b, weight in terms if a == which) for which in range(3)]
            _hand_back(frame, grads, talker, first, found)


def combine_parts_backward(
    tile: Tile,
    spectra: Spectra,
    bands: BandTables,
    gains: Index,
    stride: Index,
    output_grad: Index,
    grads: SpectraGradients,
    gains_grad: Index,
) -> None:
    frame, program = frame_of(tile, spectra, bands), tile.program
    with program.loop(0, spectra.n_talkers) as talker:
        own, own_grad = (_per_band(frame, address, spectra.n_talkers, talker) for address in (gains, gains_grad))

        def per_bin(first: Index, width: Index) -> list[Real]:
            grad = program.memory(output_grad).load_complex(*_place(frame, spectra.n_talkers, talker, first))
            spread = frame.spread([own.shifted(stride * part) for part in range(3)], first)
            _hand_back(frame, grads, talker, first, [grad * gain for gain in spread])
            return [(part * grad.conj()).real for part in frame.parts(talker, first, width)]

        def store(part: Index, band: Index, values: Real) -> None:
            own_grad.store_real(stride * part + band, bands.n_bands - band, values)

        frame.band_sums(per_bin, program.index(0), store)
