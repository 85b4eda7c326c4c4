"""The spatial spectrum: each short frame votes for the direction that explains its phases best."""

import torch
from torch import Tensor

from torchgiva.signal.stft import Stft, fft_size
from torchgiva.spatial.refine import phase_only, speech_bins
from torchgiva.spatial.steering import angle_between, steering_vectors
from torchgiva.tensors import lanes
from torchgiva.tensors.precision import exact_matmul

GRID_STEP = 2.5  # degrees
_SMOOTHING = 4.0  # degrees
_WINDOW_SECONDS = 0.032
_BANDS = 2  # wide enough to outvote spatial aliasing
_BLOCK_ELEMENTS = 1 << 23


def azimuth_grid(device: torch.device) -> Tensor:
    return torch.arange(0, 360, GRID_STEP, dtype=torch.float32, device=device)


def _search_space(positions: Tensor) -> tuple[Tensor, Tensor]:
    """The elevations worth trying, and which azimuths are not mirror images of others. Runs on the host."""
    centred = positions - positions.mean(0)
    extents = torch.linalg.svdvals(centred)
    is_flat = centred[:, 2:].norm() < 1e-3 * extents[0]
    is_line = extents[1] < 1e-3 * extents[0]
    elevations = [0.0] if is_line else [0.0, 25.0, 45.0, 60.0] + ([] if is_flat else [-25.0, -45.0])
    _, ground_extents, axes = torch.linalg.svd(centred[:, :2])
    grid = azimuth_grid(positions.device).deg2rad()
    allowed = torch.ones_like(grid, dtype=torch.bool)
    if ground_extents[1] < 1e-3 * ground_extents[0]:
        normal = axes[1] * (axes[1, 1] + 1e-3 * axes[1, 0]).sign()  # toward +y, or +x for a line along y
        allowed = grid.cos() * normal[0] + grid.sin() * normal[1] > -1e-4
    return torch.tensor(elevations), allowed


@torch.no_grad()
def direction_votes(waveform: Tensor, positions: Tensor, sample_rate: int, speed_of_sound: float) -> Tensor:
    """Votes per azimuth of the grid, (batch, azimuths), for zero-padded (batch, mics, samples) at the reference level.

    A vote weighs more where one plane wave fits well, and at onsets, which reverberation has not reached yet.
    `positions` is on the host.
    """
    n_fft, device = fft_size(_WINDOW_SECONDS, sample_rate), waveform.device
    stft = Stft(n_fft, n_fft // 2)
    band = speech_bins(sample_rate / n_fft, stft.n_bins)
    bins = slice(band.start, band.stop - len(band) % _BANDS)
    spec = stft.analyze(waveform.float())[:, :, bins].unflatten(2, (_BANDS, -1)).permute(2, 0, 4, 1, 3)
    energy = lanes.abs2(spec).mean((-2, -1))
    onset = energy / (energy + torch.nn.functional.pad(energy, (1, -1)) + 1e-12)

    elevations, allowed = (tensor.to(device) for tensor in _search_space(positions))
    grid = azimuth_grid(device)
    frequencies = stft.frequencies(sample_rate, device)[bins].float()
    steering = steering_vectors(
        positions, grid[:, None], frequencies, elevation=elevations, speed_of_sound=speed_of_sound
    )
    steering = steering.flatten(0, 1).unflatten(-1, (_BANDS, -1)).movedim(2, 0)

    # Each microphone is paired with the next few only, which bounds the cost for large arrays.
    n_mics = len(positions)
    shifts = range(1, min(n_mics // 2, 3) + 1)

    def pair_phases(vectors: Tensor) -> Tensor:
        pairs = torch.cat([vectors * vectors.roll(shift, -2).conj() for shift in shifts], -2)
        return torch.view_as_real(pairs.contiguous()).flatten(-3)

    patterns = pair_phases(steering).mT
    patterns = patterns * (2 / patterns.shape[1])
    fits, choices = [], []
    for block in spec.flatten(1, 2).split(max(1, _BLOCK_ELEMENTS // sum(patterns.shape[1:])), 1):
        scores = exact_matmul(pair_phases(phase_only(block)), patterns).unflatten(-1, (len(grid), -1)).amax(-1)
        best, choice = scores.masked_fill(~allowed, -1).max(-1)
        fits.append(best.clamp_min(0).square() * (best - scores.mean(-1)).clamp(0, 1))
        choices.append(choice)
    weights = (torch.cat(fits, 1).view_as(onset) * onset.square()).transpose(0, 1).flatten(1)
    chosen = torch.cat(choices, 1).view_as(onset).transpose(0, 1).flatten(1)
    return weights.new_zeros(len(weights), len(grid)).scatter_add(1, chosen, weights)


def smooth(votes: Tensor) -> Tensor:
    grid = azimuth_grid(votes.device)
    return exact_matmul(votes, torch.exp(-0.5 * (angle_between(grid[:, None], grid) / _SMOOTHING).square()))


def peak_heights(votes: Tensor) -> Tensor:
    """The smoothed votes at their local maxima, relative to the highest, and 0 elsewhere: (batch, azimuths)."""
    spectrum = smooth(votes)
    is_peak = (spectrum > spectrum.roll(1, -1)) & (spectrum >= spectrum.roll(-1, -1))
    return spectrum * is_peak / spectrum.amax(-1, keepdim=True).clamp_min(1e-20)
