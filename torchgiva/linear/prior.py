"""The prior and the start that a guide leads to."""

from dataclasses import replace

import torch
from torch import Tensor

from torchgiva.core.mixture import Mixture
from torchgiva.linear.guidance import Guide
from torchgiva.matrices import lanes
from torchgiva.priors import Prior, null_others, unit_response
from torchgiva.priors.start import null_steering
from torchgiva.settings import Settings
from torchgiva.spatial.dominance import heard_part
from torchgiva.tensors.constants import counting
from torchgiva.tensors.shapes import pick

# Degrees. Less lets the data overrule a rough direction sooner, at the order's risk:
# `scripts/evaluate.py separation 10-degrees-off`.
_HALF_TRUST_STD = 15.0
# A unit response must ask for more than the source model's own amplitude. If it asks for less, the output makes up
# the difference with another talker, and much more only slows it down: `scripts/reproduce_paper.py`.
_RESPONSE_HEADROOM = 4.0
# Shares of a bin's power. Higher trusts the recording over the geometry, and can turn a quiet talker's vector toward a
# loud one: `scripts/evaluate.py field linear --group wide --group dominant --group uneven`.
_WIDE_CUTOFF, _DOMINANT_CUTOFF = 0.03, 0.3
# A vector that the recording bears out is short after whitening. More keeps a dominant talker off the other outputs,
# and stiffens their filters: the same command.
_DOMINANT_EMPHASIS = 4.0


def _borne_out(steering: Tensor, dominance: Tensor, mixture: Mixture, wideness: float) -> Tensor:
    """The steering vectors, with a dominant talker's and those of a wide array corrected by the recording."""
    whitening = mixture.whitening
    covariance = (whitening.covariance * (mixture.n_mics * whitening.level).reciprocal()).to(steering)
    share, loudest = dominance.max(1)
    share = share[:, None, None, None]
    if wideness:
        steering = heard_part(steering, covariance, torch.full_like(share, _WIDE_CUTOFF * wideness), mixture.algebra)
    corrected = heard_part(pick(steering, loudest), covariance, _DOMINANT_CUTOFF * share, mixture.algebra)
    is_loudest = counting(share, 0, steering.shape[1]) == loudest[:, None]
    emphasis = (1 + _DOMINANT_EMPHASIS * share).sqrt()
    return torch.where(is_loudest[:, :, None, None], corrected * emphasis, steering)


def build_prior(settings: Settings, guide: Guide, mixture: Mixture, amplitude: float, wideness: float) -> Prior | None:
    """At unit strength. A direction with a standard deviation of 15° counts half."""
    steering, n_rows, std = guide.steering, guide.n_rows, guide.std
    if steering is None or settings.prior == "off":
        return None
    if settings.prior == "null":
        if guide.dominance is not None:
            steering = _borne_out(steering, guide.dominance, mixture, wideness)
        prior = null_others(steering, n_rows, sigma2=1.0, lambda_e=settings.prior_ridge, scale=settings.prior_scale)
    else:
        response = 1.0 if settings.prior_scale == "absolute" else _RESPONSE_HEADROOM * amplitude
        if settings.start != "directions":
            # Output k starts as microphone k, so its response is counted from there.
            steering = steering * steering.diagonal(dim1=1, dim2=2).mT.unsqueeze(2).sgn().conj()
        prior = unit_response(steering, n_rows, response=response, scale=settings.prior_scale)
    if guide.is_placed is not None and n_rows == mixture.n_mics:
        # Reflections alone then part the talkers. With spare microphones, the prior keeps an output off the noise.
        std = torch.where(guide.is_placed[:, None], 0, torch.inf).expand(-1, steering.shape[1])
    if std is None:
        return prior
    trust = torch.nn.functional.pad(1 / (1 + (std / _HALF_TRUST_STD).square()), (0, n_rows - std.shape[1]), value=1)
    linear = None if prior.linear is None else prior.linear * trust[:, :, None, None]
    return replace(prior, weights=prior.weights * trust[:, None, : steering.shape[1], None], linear=linear)


def _balanced_identity(mixture: Mixture, n_rows: int, amplitude: float) -> Tensor:
    """The identity, scaled so that every bin starts at the source model's own amplitude."""
    power = lanes.mean_diagonal(mixture.whitening.covariance)[:, 0, 0].to(mixture.frame_share)
    power = power + 1e-8 * power.mean(-1, keepdim=True)
    gain = amplitude * torch.where(power > 0, power, 1).rsqrt()
    return gain[..., None, None] * lanes.eye(mixture.n_mics, mixture.spec)[:n_rows, :, 0]


def build_start(settings: Settings, guide: Guide, mixture: Mixture, amplitude: float) -> tuple[Tensor | None, bool]:
    """Demixing matrices (batch, bins, rows, mics) or None for the identity, and whether to normalise them."""
    if guide.start is not None:
        return guide.start, True
    if settings.start == "directions" and guide.steering is not None:
        return null_steering(guide.steering, guide.n_rows, algebra=mixture.algebra), True
    return _balanced_identity(mixture, guide.n_rows, amplitude) if settings.start == "balanced" else None, False
