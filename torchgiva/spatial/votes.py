"""The spatial spectrum: each short frame votes for the direction that explains its phases best."""

import torch
from torch import Tensor

from torchgiva.matrices import lanes
from torchgiva.signal.stft import Stft, fft_size
from torchgiva.spatial.probe import phase_only, speech_bins
from torchgiva.spatial.shape import Shape
from torchgiva.spatial.steering import angle_between, steering_vectors
from torchgiva.tensors.constants import constant
from torchgiva.tensors.precision import exact_matmul, no_grad, wide_dtype

GRID_STEP = 2.5  # degrees
_SMOOTHING = 4.0  # degrees
_WINDOW_SECONDS = 0.032
_BANDS = 2  # wide enough to outvote spatial aliasing
_BLOCK_ELEMENTS = 1 << 23


def azimuth_grid(device: torch.device) -> Tensor:
    return torch.arange(0, 360, GRID_STEP, dtype=torch.float32, device=device)


def elevations_to_try(shape: Shape) -> list[float]:
    return [0.0] if shape.is_line else [0.0, 25.0, 45.0, 60.0] + ([] if shape.is_flat else [-25.0, -45.0])


def unmirrored(shape: Shape, azimuth: Tensor) -> Tensor:
    """Which azimuths are not mirror images of others."""
    x, y = shape.front or (0.0, 0.0)
    return azimuth.deg2rad().cos() * x + azimuth.deg2rad().sin() * y > -1e-4


def vote_stft(sample_rate: int) -> Stft:
    n_fft = fft_size(_WINDOW_SECONDS, sample_rate)
    return Stft(n_fft, n_fft // 2)


def _voting_bins(sample_rate: int) -> slice:
    stft = vote_stft(sample_rate)
    band = speech_bins(sample_rate / stft.n_fft, stft.n_bins)
    return slice(band.start, band.stop - len(band) % _BANDS)


def _pair_phases(vectors: Tensor) -> Tensor:
    """Of (..., mics, bins). Each microphone is paired with the next few only, which bounds a large array's cost."""
    shifts = range(1, min(vectors.shape[-2] // 2, 3) + 1)
    pairs = torch.cat([vectors * vectors.roll(shift, -2).conj() for shift in shifts], -2)
    return torch.view_as_real(pairs.contiguous()).flatten(-3)


@constant
def _patterns(like: Tensor, shape: Shape, sample_rate: int, speed_of_sound: float) -> tuple[Tensor, Tensor]:
    """The `_pair_phases` of plane waves, (bands, phases, azimuths · elevations), and the mirrored azimuths."""
    grid = azimuth_grid(like.device)
    positions = torch.tensor(shape.points, dtype=wide_dtype(like.device), device=like.device)
    frequencies = vote_stft(sample_rate).frequencies(sample_rate, like.device)[_voting_bins(sample_rate)].float()
    steering = steering_vectors(
        positions, grid[:, None], frequencies, elevation=elevations_to_try(shape), speed_of_sound=speed_of_sound
    )
    patterns = _pair_phases(steering.flatten(0, 1).unflatten(-1, (_BANDS, -1)).movedim(2, 0)).mT
    return patterns * (2 / patterns.shape[1]), ~unmirrored(shape, grid)


@no_grad()
def cast_votes(waveform: Tensor, shape: Shape, sample_rate: int, speed_of_sound: float) -> tuple[Tensor, Tensor]:
    """Each vote's place on the grid and its weight, (batch, bands, frames of 16 ms).

    The waveform (batch, mics, samples) is zero-padded and at the reference level. A vote weighs more where one plane
    wave fits well, and at onsets, which reverberation has not reached yet.
    """
    spec = vote_stft(sample_rate).analyze(waveform.float())[:, :, _voting_bins(sample_rate)]
    spec = spec.unflatten(2, (_BANDS, -1)).permute(2, 0, 4, 1, 3)
    energy = lanes.abs2(spec).mean((-2, -1))
    onset = energy / (energy + torch.nn.functional.pad(energy, (1, -1)) + 1e-12)
    patterns, is_mirrored = _patterns(energy, shape, sample_rate, speed_of_sound)
    fits, choices = [], []
    for block in spec.flatten(1, 2).split(max(1, _BLOCK_ELEMENTS // sum(patterns.shape[1:])), 1):
        scores = exact_matmul(_pair_phases(phase_only(block)), patterns).unflatten(-1, (len(is_mirrored), -1)).amax(-1)
        best, choice = scores.masked_fill(is_mirrored, -1).max(-1)
        fits.append(best.clamp_min(0).square() * (best - scores.mean(-1)).clamp(0, 1))
        choices.append(choice)
    weights = torch.cat(fits, 1).view_as(onset) * onset.square()
    return torch.cat(choices, 1).view_as(onset).transpose(0, 1), weights.transpose(0, 1)


def tally(places: Tensor, weights: Tensor) -> Tensor:
    """Votes per azimuth of the grid, (batch, azimuths). Unlike `scatter_add`, it is deterministic on CUDA."""
    grid = torch.arange(round(360 / GRID_STEP), device=places.device)
    blocks = zip(*(votes.flatten(1)[..., None].split(1 << 12, 1) for votes in (places, weights)), strict=True)
    return torch.stack([torch.where(place == grid, weight, 0).sum(1) for place, weight in blocks]).sum(0)


def direction_votes(waveform: Tensor, shape: Shape, sample_rate: int, speed_of_sound: float) -> Tensor:
    return tally(*cast_votes(waveform, shape, sample_rate, speed_of_sound))


def smooth(votes: Tensor) -> Tensor:
    grid = azimuth_grid(votes.device)
    return exact_matmul(votes, torch.exp(-0.5 * (angle_between(grid[:, None], grid) / _SMOOTHING).square()))


def peak_heights(votes: Tensor) -> Tensor:
    """The smoothed votes at their local maxima, relative to the highest, and 0 elsewhere: (batch, azimuths)."""
    spectrum = smooth(votes)
    is_peak = (spectrum > spectrum.roll(1, -1)) & (spectrum >= spectrum.roll(-1, -1))
    return spectrum * is_peak / spectrum.amax(-1, keepdim=True).clamp_min(1e-20)
