"""More talkers than microphones: each is separated in a run of their own, from their strongest rivals."""

import torch
from torch import Tensor

from torchgiva.linear.guidance import Guide
from torchgiva.matrices import lanes
from torchgiva.tensors.precision import no_grad
from torchgiva.tensors.shapes import pick


@no_grad()
def _rivalry(guide: Guide) -> Tensor:
    """How much talker j disturbs talker k, (batch, k, j): by speaking at the same time, or else by being close."""
    if guide.activity is not None and guide.activity.shape[1] == guide.n_rows:
        activity = guide.activity.flatten(2)
        activity = activity * (activity.amin(1, keepdim=True) < 1)  # padding counts as everyone speaking
        return (activity[:, :, None] * activity[:, None]).sum(-1) + 0.05 * activity.sum(-1)[:, None]
    assert guide.steering is not None
    likeness = lanes.abs2(lanes.dot(guide.steering[:, :, None], guide.steering[:, None].conj())).mean((-2, -1))
    return (likeness * 1e3).round()  # so that rounding cannot decide between equally close talkers


def one_guide_each(guide: Guide, n_mics: int) -> list[Guide]:
    rivalry = _rivalry(guide)
    rivalry = rivalry.masked_fill(torch.eye(guide.n_rows, dtype=torch.bool, device=rivalry.device), torch.inf)

    def among(ranked: Tensor) -> Guide:
        chosen = ranked[:, :n_mics]
        cues = {name: getattr(guide, name) for name in ("steering", "std", "dominance", "activity")}
        cues = {name: pick(cue, chosen) for name, cue in cues.items() if cue is not None}
        if guide.activity is not None:  # the last row has to take in everyone who is left over
            rest = pick(guide.activity, ranked[:, n_mics - 1 :]).amax(1, keepdim=True)
            cues["activity"] = torch.cat([cues["activity"][:, :-1], rest], 1)
        start = None if guide.start is None else pick(guide.start.transpose(1, 2), chosen).transpose(1, 2)
        return Guide(n_mics, 1, start=start, **cues)

    return [among(ranked) for ranked in rivalry.argsort(dim=-1, descending=True, stable=True).unbind(1)]
