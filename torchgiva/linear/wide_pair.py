"""Two microphones far apart. Their phases wrap so often that a small error of direction turns the prior the wrong way.

So the talkers' delays are measured, on a first separation with the prior and one without, and guide the final one. Only
revision 3 does this. Later ones measure every array's delays beforehand.
"""

from dataclasses import replace

import torch

from torchgiva.core.cost import cost
from torchgiva.core.iteration import State
from torchgiva.core.mixture import Mixture
from torchgiva.core.scale import mixing_vectors
from torchgiva.linear.guidance import Guide
from torchgiva.matrices import lanes
from torchgiva.spatial.direct import delayed, direct_delays
from torchgiva.tensors.constants import counting

_DISTINCT = 0.25  # of the gap between the expected delays: closer ones are one talker, found twice


def with_measured_delays(guide: Guide, mixture: Mixture, trials: tuple[State, State], bin_width: float) -> Guide:
    """The guide, corrected by whichever trial has the lower cost. The correction has no gradient."""
    assert guide.delays is not None and guide.steering is not None
    first, second = (cost(mixture, State(state.rows.detach()), "band", strength=0.0) for state in trials)
    rows = torch.where((second < first)[:, None, None, None], trials[1].rows, trials[0].rows).detach()
    mixing = mixing_vectors(mixture, State(rows)).detach()
    found = direct_delays(mixing, bin_width, 0)[..., 1]
    expected = (guide.delays[..., 1] - guide.delays[..., 0]).detach().to(found)
    power = (lanes.norm2(mixing) * lanes.norm2(rows)).sum((2, 3))  # a silent talker's delay says nothing
    kept, swapped = ((power * (found - order).square()).sum(1, keepdim=True) for order in (expected, expected.flip(1)))
    found = torch.where(swapped < kept, found.flip(1), found)
    is_sure = found.diff() * expected.diff() > _DISTINCT * expected.diff().square()
    change = torch.nn.functional.pad(((found - expected) * is_sure).unsqueeze(-1), (1, 0))
    turn = delayed(change, counting(found, 0, mixture.n_bins, 1, bin_width))
    return replace(guide, steering=guide.steering * turn, delays=guide.delays + change)
