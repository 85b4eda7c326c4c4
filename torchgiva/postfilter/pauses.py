"""In a meeting each speaker is silent for most of the time, and the network need not look at that."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d

from torchgiva.postfilter.evidence import FRAME_GROUP, Evidence
from torchgiva.postfilter.features import own_share
from torchgiva.tensors.shapes import pick

_AS_IN_TURNS = 0.3  # of a talker's mean `own_share` in their turns. From 0.5 on, speech outside the turns gets lost.
_MARGIN_GROUPS = 3  # about 0.4 s


def may_speak(evidence: Evidence) -> Tensor:
    """1 or 0, (talkers, frames): near their turns, and wherever the linear stage hears them though no turn says so."""
    share = avg_pool1d(own_share(evidence.cells), 5, 1, 2)
    in_turns = (evidence.frames[:, :, 0, 0] > -1).to(share)
    usual = ((share * in_turns).sum(1, keepdim=True) + 1e-3) / (in_turns.sum(1, keepdim=True) + 1e-3)
    groups = max_pool1d(in_turns.maximum(share > _AS_IN_TURNS * usual), FRAME_GROUP)
    return max_pool1d(groups, 2 * _MARGIN_GROUPS + 1, 1, _MARGIN_GROUPS).repeat_interleave(FRAME_GROUP, 1)


def gains_without_pauses(evidence: Evidence, gains_of: Callable[[Evidence], Tensor]) -> Tensor:
    """(3, talkers, frames, bands), for one unpadded item with activity. They are zero where a talker surely pauses.

    The other frames are put end to end, so that the pauses become padding.
    """
    valid, order = may_speak(evidence).sort(dim=1, descending=True, stable=True)
    valid = valid[..., None, None]
    gains = gains_of(Evidence(pick(evidence.cells, order), evidence.bands, pick(evidence.frames, order), valid))
    return torch.movedim(pick(gains.movedim(0, 2) * valid, order.argsort(1)), 2, 0)
