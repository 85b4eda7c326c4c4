"""From what is known about the talkers to a prior and a start."""

from dataclasses import replace

import torch
from torch import Tensor

from torchgiva.priors import Prior, null_others, unit_response
from torchgiva.settings import Settings
from torchgiva.spatial.refine import direction_offsets
from torchgiva.stages.cues import Cues
from torchgiva.tensors import lanes

_DEFAULT_REACH = 15.0  # degrees
_LONGEST_REACH = 45.0
_HALF_TRUST_STD = 15.0
_MOST_OTHERS = 3
# A unit response must ask for more than the source model's own amplitude. If it asks for less, the output makes up
# the difference with another talker.
_RESPONSE_HEADROOM = 4.0


def count_rows(settings: Settings, cues: Cues, n_outputs: int, n_mics: int) -> int:
    """How many sources are modelled, which can be more than are returned."""
    if not settings.background or settings.update == "gradient":
        return n_mics
    if n_outputs > 1:
        return n_outputs
    # One talker cannot be extracted well unless the others are modelled too.
    return min(n_mics, 1 + _MOST_OTHERS) if settings.find_others and cues.azimuth is not None else 2


def refined(cues: Cues, spec: Tensor, bin_width: float, positions: Tensor, speed_of_sound: float) -> Cues:
    """Move each azimuth by an offset that the backward pass treats as a constant."""
    assert cues.azimuth is not None and cues.elevation is not None
    reach = (
        torch.full_like(cues.azimuth, _DEFAULT_REACH) if cues.std is None else (3 * cues.std).clamp(0, _LONGEST_REACH)
    )
    offsets = direction_offsets(spec, bin_width, positions, cues.azimuth, cues.elevation, reach, speed_of_sound)
    return replace(cues, azimuth=cues.azimuth + offsets)


def build_prior(
    settings: Settings, steering: Tensor, std: Tensor | None, n_rows: int, amplitude: float
) -> Prior | None:
    """At unit strength. A direction with a standard deviation of 15° counts half."""
    if settings.prior == "off":
        return None
    if settings.prior == "null":
        prior = null_others(steering, n_rows, sigma2=1.0, lambda_e=settings.prior_ridge, scale=settings.prior_scale)
    else:
        response = 1.0 if settings.prior_scale == "absolute" else _RESPONSE_HEADROOM * amplitude
        if settings.start != "directions":
            # Output k starts as microphone k, so its response is counted from there.
            steering = steering * steering.diagonal(dim1=1, dim2=2).mT.unsqueeze(2).sgn().conj()
        prior = unit_response(steering, n_rows, response=response, scale=settings.prior_scale)
    if std is None:
        return prior
    trust = torch.nn.functional.pad(1 / (1 + (std / _HALF_TRUST_STD).square()), (0, n_rows - std.shape[1]), value=1)
    linear = None if prior.linear is None else prior.linear * trust[:, :, None, None]
    return replace(prior, weights=prior.weights * trust[:, None, : steering.shape[1], None], linear=linear)


def balanced_identity(spec: Tensor, frames: Tensor | int, n_rows: int, amplitude: float) -> Tensor:
    """The identity, scaled so that every bin starts at the source model's own amplitude: (batch, bins, rows, mics)."""
    power = lanes.abs2(spec).mean(1).sum(-1) / (frames[:, None] if isinstance(frames, Tensor) else frames)
    power = power + 1e-8 * power.mean(-1, keepdim=True)
    gain = amplitude * torch.where(power > 0, power, 1).rsqrt()
    return gain[..., None, None] * torch.eye(n_rows, spec.shape[1], dtype=spec.dtype, device=spec.device)
