"""A first guess at a block's places, from how alike its half seconds sound."""

import numpy as np
import torch
from torch import Tensor

from torchgiva.diarization.cells import Cells

_MOST_SEEDS = 14
_NEIGHBOURS = 6  # windows that have to agree on a place: about a second of speech
_SHARED_STEPS = 3  # windows this close hold the same sound, so their likeness proves nothing
_LEAST_COUNTED, _LEAST_SHARE = 0.025, 0.15  # of a window's cells, and of what the loud windows have
_MEMBER, _TAKEN = 0.65, 0.45  # of a seed's own likeness: from where a window joins it, and where it seeds no other
# What a place needs of the likeness among its windows, and of that beyond a mix of the other places, as overlap is one.
_LEAST_LIKENESS, _LEAST_OF_BEST, _LEAST_NOVELTY = 0.2, 0.5, 0.5


class Likeness:
    """Groups of windows are rows of weights, (groups, steps). It is small, so it is worked out on the host."""

    def __init__(self, cells: Cells) -> None:
        cosines, self.counted = (own.cpu().numpy() for own in cells.likeness())
        steps = np.arange(len(cosines))
        self.apart = (abs(steps[:, None] - steps) > _SHARED_STEPS).astype(np.float32)
        self.cosines = cosines * self.apart

    def between(self, groups: np.ndarray) -> np.ndarray:
        """The mean cosine of two groups' windows, (groups, groups)."""
        return groups @ self.cosines @ groups.T / (groups @ self.apart @ groups.T + 1e-3)

    def seeds(self) -> np.ndarray:
        """The densest windows first, each with those that are like it."""
        is_free = self.counted > max(_LEAST_COUNTED, _LEAST_SHARE * np.quantile(self.counted, 0.8))
        groups: list[np.ndarray] = []
        while len(groups) < _MOST_SEEDS and is_free.sum() > _NEIGHBOURS + 1:
            heights, nearest = torch.from_numpy(self.cosines * is_free).topk(_NEIGHBOURS)
            density = heights.mean(1).numpy() * is_free
            if density[best := density.argmax()] < _LEAST_LIKENESS / 2:
                break
            core = np.zeros(len(is_free), np.float32)
            core[[best, *nearest[best]]] = 1
            likeness, own = self.cosines @ core / (self.apart @ core + 1e-3), self.between(core[None])[0, 0]
            groups.append((is_free & (likeness > _MEMBER * own)) | (core > 0))
            is_free &= ~groups[-1] & (likeness < _TAKEN * own)
        return np.array(groups, np.float32).reshape(len(groups), len(is_free))

    def merits(self, groups: np.ndarray) -> np.ndarray:
        """How well each group stands for a place of its own. Below 1 it does not."""
        gram = self.between(groups).astype(float)
        own = np.diag(gram).clip(1e-6)
        gram = (gram / np.sqrt(np.outer(own, own))).clip(-1, 1)
        np.fill_diagonal(gram, 1)
        weights = np.zeros_like(gram)  # row k: the non-negative mix of the others that is most like group k
        for j in list(range(len(gram))) * 12:
            weights[:, j] = (weights[:, j] + gram[:, j] - weights @ gram[:, j]).clip(0, 2)
            weights[j, j] = 0
        novelty = 1 - (weights * gram).sum(1)
        least = np.clip(_LEAST_OF_BEST * own.max(), _LEAST_LIKENESS / 2, _LEAST_LIKENESS)  # noise lowers every likeness
        # Of two groups that explain each other, the one with less behind it goes.
        return np.minimum(novelty / _LEAST_NOVELTY, novelty * own / least) + 0.01 * np.log(own * groups.sum(1) + 1e-3)

    def distinct(self, groups: np.ndarray, at_least: int = 0, leniency: float = 1.0) -> list[int]:
        """Those that are left when the worst is dropped, again and again."""
        kept = list(range(len(groups)))
        while len(kept) > at_least and (merits := self.merits(groups[kept])).min() * leniency < 1:
            del kept[merits.argmin()]
        return kept


def per_frame(groups: np.ndarray, like: Tensor, frames_per_step: int) -> Tensor:
    """Weights (groups, steps) on the frames of `like`, (..., frames)."""
    weights = torch.from_numpy(groups).to(like).repeat_interleave(frames_per_step, 1)
    return torch.nn.functional.pad(weights, (0, like.shape[-1] - weights.shape[1]))
