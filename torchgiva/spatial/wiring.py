"""Whether a recording's channels are in the order of the array's microphones."""

from itertools import combinations, permutations

import numpy as np
import torch
from torch import Tensor

from torchgiva.spatial.probe import Probe
from torchgiva.spatial.steering import angle_between, steering_vectors

MOST_REORDERED = 16  # microphones
_MOST_EXHAUSTED = 7
_DIRECTION_SLACK = 10.0  # degrees
_FAR_BETTER, _AS_GOOD = 1.4, 0.93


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
