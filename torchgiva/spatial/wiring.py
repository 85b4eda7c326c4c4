"""Whether a recording fits the array: the channels' polarity and order."""

from itertools import combinations, permutations

import numpy as np
import torch
from torch import Tensor

from torchgiva.spatial.probe import Probe
from torchgiva.spatial.shape import Shape
from torchgiva.spatial.steering import angle_between, steering_vectors
from torchgiva.tensors.precision import exact_matmul

_LOW_BAND = (100.0, 700.0)  # Hz
_LOW_BINS = 24
_LEAST_FRAMES = 3  # that hold the power: a single click is coherent by chance
_CLOSE_WAVELENGTHS = 0.2  # microphones this close hear any sound field nearly in phase
_INVERTED_COHERENCE = 0.4
MOST_REORDERED = 16  # microphones
_MOST_EXHAUSTED = 7
_DIRECTION_SLACK = 10.0  # degrees
_FAR_BETTER, _AS_GOOD = 1.4, 0.93


def low_coherence(spec: Tensor, bin_width: float, shape: Shape, speed_of_sound: float) -> Tensor:
    """From −1 to 1, (batch, mics, mics): how far in phase two channels are where they have to be. 0 if nowhere."""
    low, high = (min(round(hertz / bin_width), spec.shape[2] - 1) for hertz in _LOW_BAND)
    bins = range(low, high + 1, max(1, (high - low) // _LOW_BINS))
    by_bin = spec[:, :, low : high + 1 : bins.step].detach().transpose(1, 2).contiguous()
    cross = exact_matmul(by_bin, by_bin.mH).real
    size = cross.diagonal(dim1=2, dim2=3).add(1e-12).rsqrt()
    points = np.array(shape.points)
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    is_close = (distances > 0) & (
        distances * np.array(bins)[:, None, None] * bin_width < _CLOSE_WAVELENGTHS * speed_of_sound
    )
    shares = torch.tensor(is_close / is_close.sum(0).clip(3)).to(cross)
    power = by_bin.abs().square().sum((1, 2))
    is_lasting = power.sum(1).square() > _LEAST_FRAMES * power.square().sum(1)
    return (cross * size[..., None] * size[..., None, :] * shares).sum(1) * is_lasting[:, None, None]


def inverted_channels(coherence: np.ndarray) -> list[int]:
    """The smaller of the two groups that are out of phase with each other, or at a tie the one without channel 0."""
    if coherence.min() > -_INVERTED_COHERENCE:
        return []
    axis = np.linalg.eigh(coherence)[1][:, -1]
    groups = [np.flatnonzero(sign * axis > 0.1 * np.abs(axis).max()).tolist() for sign in (1, -1)]
    return min(groups, key=lambda group: (len(group), 0 in group))


def better_orders(
    probe: Probe, signs: Tensor, positions: Tensor, doa: list[float] | None, speed_of_sound: float
) -> list[list[int]]:
    """Orders of the channels that fit the array, and `doa` if given, far better than theirs. Several may tie."""
    n_mics, grid = len(positions), torch.arange(0.0, 360, 5)
    vectors = steering_vectors(
        positions, grid[:, None], probe.frequencies, elevation=[0.0, 35.0], speed_of_sound=speed_of_sound
    )
    first, second = np.triu_indices(n_mics, 1)
    patterns = vectors[:, :, first].conj() * vectors[:, :, second]
    # table[a, b, pair]: how well channels a and b stand in for that pair of microphones, toward each direction
    table = torch.einsum("fab,depf->abpde", probe.phase_covariance[0] * signs * signs[:, None], patterns).real.numpy()
    near = (
        [np.ones(len(grid), bool)]
        if doa is None
        else [(angle_between(grid, torch.tensor(angle)).abs() <= _DIRECTION_SLACK).numpy() for angle in doa]
    )
    fits: dict[tuple[int, ...], float] = {}

    def fit(order: tuple[int, ...]) -> float:
        if order not in fits:
            response = table[np.take(order, first), np.take(order, second), np.arange(len(first))].sum(0).max(-1)
            fits[order] = float(np.mean([response[mask].max() for mask in near]))
        return fits[order]

    own = tuple(range(n_mics))
    turned = [tuple(np.roll(own[::way], shift).tolist()) for way in (1, -1) for shift in range(n_mics)]
    for order in [*turned, *(permutations(own) if n_mics <= _MOST_EXHAUSTED else ())]:
        fit(order)
    for order in (own, *sorted(turned, key=fit)[-3:]):
        while fit(swapped := max((_swap(order, *pair) for pair in combinations(own, 2)), key=fit)) > fit(order):
            order = swapped
    best = max(fits.values())
    if best <= max(0, _FAR_BETTER * fit(own)):
        return []
    good = [order for order, value in fits.items() if value > _AS_GOOD * best]
    return [list(order) for order in sorted(good, key=lambda o: (o not in turned[:n_mics], np.not_equal(o, own).sum()))]


def _swap(order: tuple[int, ...], first: int, second: int) -> tuple[int, ...]:
    return tuple(order[{first: second, second: first}.get(place, place)] for place in range(len(order)))
