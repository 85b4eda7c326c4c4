"""Correcting given directions from the recording."""

import torch
from torch import Tensor

from torchgiva.spatial.steering import path_leads, steering_vectors
from torchgiva.tensors import lanes
from torchgiva.tensors.precision import exact_matmul

SPEECH_BAND = (300.0, 7300.0)  # Hz
_PROBED_BINS = 200
_STEPS_EACH_WAY = 15


def speech_bins(bin_width: float, n_bins: int) -> range:
    """The bins within the speech band, for bins `bin_width` Hz apart. Never fewer than two."""
    low, high = (round(frequency / bin_width) for frequency in SPEECH_BAND)
    high = max(min(high, n_bins - 1), 2)
    return range(min(low, high - 2), high)


def phase_only(spec: Tensor) -> Tensor:
    return spec * lanes.abs2(spec).add(1e-12).rsqrt()


@torch.no_grad()
def direction_offsets(
    spec: Tensor,
    bin_width: float,
    positions: Tensor,
    azimuth: Tensor,
    elevation: Tensor,
    reach: Tensor,
    speed_of_sound: float,
) -> Tensor:
    """Degrees from each azimuth (batch, talkers) to the highest SRP-PHAT response within its `reach`.

    A candidate that the array finds closer to another talker's direction is that talker's, and is passed over.
    `spec` is (batch, mics, freq, time) at the reference level, and zero on padding.
    """
    band = speech_bins(bin_width, spec.shape[2])
    probed = slice(band.start, band.stop, max(1, len(band) // _PROBED_BINS))
    phases = phase_only(spec[:, :, probed].transpose(1, 2).contiguous())
    frequencies = torch.arange(spec.shape[2], dtype=spec.real.dtype, device=spec.device)[probed] * bin_width

    steps = torch.arange(-_STEPS_EACH_WAY, _STEPS_EACH_WAY + 1, dtype=azimuth.dtype, device=azimuth.device)
    offsets = reach.unsqueeze(-1) * steps / _STEPS_EACH_WAY
    candidates, height = azimuth.unsqueeze(-1) + offsets, elevation.unsqueeze(-1)
    steering = steering_vectors(positions, candidates, frequencies, elevation=height, speed_of_sound=speed_of_sound)
    steering = steering.flatten(1, 2).permute(0, 3, 2, 1).contiguous()
    response = (steering.conj() * exact_matmul(exact_matmul(phases, phases.mH), steering)).real
    response = response.sum(1).sum(1).view_as(candidates)

    leads = (
        path_leads(positions, candidates, height).unsqueeze(3)
        - path_leads(positions, azimuth, elevation)[:, None, None]
    )
    nearest = (leads - leads.mean(-1, keepdim=True)).square().sum(-1).argmin(-1)
    own = nearest == torch.arange(azimuth.shape[1], device=azimuth.device)[:, None]
    # Ties, as in silence, go to the smallest offset.
    preference = response - steps.abs() * (1e-6 * response.amax(-1, keepdim=True) + 1e-12)
    best = preference.masked_fill(~own & (steps != 0), -torch.inf).argmax(-1, keepdim=True)
    return offsets.gather(-1, best).squeeze(-1)
