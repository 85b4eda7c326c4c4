"""Hearing each talker through a superdirective beam toward their direct sound.

A separated talker can be given any scale in each bin. Here it is the one that they have on their beam, which holds less
of the room than any microphone does. So one separation serves all talkers.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgiva.inputs.observation import Observation
from torchgiva.matrices import lanes
from torchgiva.spatial.direct import delayed, direct_and_diffuse_sizes, direct_delays, microphone_gaps
from torchgiva.tensors.constants import counting
from torchgiva.tensors.precision import exact_matmul, no_grad
from torchgiva.tensors.shapes import pick

# White noise beside the diffuse field. Less rejects more of the room, and magnifies errors in gain and position.
_LOADING = 0.05
_SIGN_ITERATIONS = 28  # enough for eigenvalues down to a thousandth of the loading
_COHERENCE_HZ = 20.0  # the steps in which the diffuse field's coherence is inverted
_SLACK, _SLACK_SHARE = 5e-5, 0.25  # how far a delay may be from the geometry's: seconds, and a share of the aperture


@dataclass(frozen=True)
class Beams:
    weights: Tensor  # (batch, talkers, mics, bins): a beam is Σ weights · microphones
    steering: Tensor  # (batch, talkers, mics, bins): the phases of the direct sound
    gaps: Tensor  # (batch or 1, mics, mics): between the microphones, in seconds


def absolute_by_iteration(matrices: Tensor) -> Tensor:
    """Symmetric (..., M, M) with entries up to 1, with their eigenvalues made positive, by Newton and Schulz."""
    signs = matrices / matrices.shape[-1]
    for _ in range(_SIGN_ITERATIONS):
        signs = torch.add(1.5 * signs, exact_matmul(exact_matmul(signs, signs.mT), signs), alpha=-0.5)
    return exact_matmul(signs.mT, matrices)


def _inverse_coherence(gaps: Tensor, hertz: Tensor) -> Tensor:
    """(batch, mics, mics, freq). Estimated gaps need not fit one geometry, so the eigenvalues are kept positive."""
    coherence = torch.sinc(2 * hertz[:, None, None] * gaps[:, None])
    if not gaps.is_cpu:  # where `eigh` would wait for the host
        identity = lanes.eye(gaps.shape[-1], gaps)[..., 0]
        return lanes.solve_batched(absolute_by_iteration(coherence) + _LOADING * identity, identity).movedim(1, -1)
    values, vectors = torch.linalg.eigh(coherence)
    return exact_matmul(vectors / (values.abs() + _LOADING).unsqueeze(-2), vectors.mT).movedim(1, -1)


@no_grad()
def aim_beams(observed: Observation, mixing: Tensor, reference: int | Tensor, expected: Tensor | None) -> Beams:
    """From the talkers' vectors (batch, talkers, mics, bins), in step with the reference microphone. No gradient.

    `expected` are the direct sound's delays in seconds, (batch, talkers, mics), where the geometry is known.
    """
    mixing, bin_width = mixing.detach(), observed.sample_rate / observed.stft.n_fft
    hertz = counting(mixing, 0, mixing.shape[-1], 1, bin_width)
    if expected is None:
        delays = direct_delays(mixing, bin_width, reference)
        gaps = microphone_gaps(mixing, delays, bin_width)
    else:
        expected = (expected - pick(expected.transpose(1, 2), reference).transpose(1, 2)).detach().to(hertz)
        slack = _SLACK + _SLACK_SHARE * observed.array.shape.aperture / observed.array.speed_of_sound
        delays, gaps = (
            direct_delays(mixing, bin_width, reference, expected, slack),
            observed.array.gaps.detach().to(hertz),
        )
    steering = delayed(delays, hertz)
    direct, diffuse = direct_and_diffuse_sizes(mixing, steering, bin_width)
    direct = steering * (direct * direct.square().mean(2, keepdim=True).rsqrt())

    step = max(1, round(_COHERENCE_HZ / bin_width))
    inverse = _inverse_coherence(gaps, hertz[::step] + (step - 1) / 2 * bin_width).repeat_interleave(step, -1)
    weights = lanes.matvec(inverse[:, None, ..., : len(hertz)], (direct / diffuse).conj()) / diffuse
    return Beams(weights / lanes.dot(weights, direct).real, steering, gaps)


def beam_filters(weights: Tensor, mixing: Tensor, demix: Tensor) -> Tensor:
    """Filters on the microphones, (batch, 3 · talkers, mics, bins), that give each beam and two parts of it.

    First come the beams' own talkers, then the sums of the other sources, then the whole beams.
    `mixing` and `demix` are (batch, sources, mics, bins), and the talkers are their first sources.
    """
    weights = weights.expand(-1, -1, -1, mixing.shape[-1])
    n_talkers, gains = weights.shape[1], lanes.matmul(weights, lanes.transpose(mixing))
    own = gains.diagonal(dim1=1, dim2=2).mT.unsqueeze(2) * demix[:, :n_talkers]
    return torch.cat([own, lanes.matmul(gains, demix) - own, weights], 1)
