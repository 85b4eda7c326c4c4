"""The small networks that find turns and tell speakers apart. `scripts/train_judges.py` fits them."""

from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchgiva.diarization.tracks import N_FEATURES
from torchgiva.diarization.voices import VoiceEncoder
from torchgiva.postfilter.parts import best_other

WEIGHTS = Path(__file__).with_name("classifiers-2.npz")
N_COMPARED = 37
_WIDTH = 48


class _Stage(nn.Module):
    """Convolutions over time. Then each track learns what it does over the whole block, and what the others do now.

    Activations are (tracks, frames, channels).
    """

    def __init__(self, *dilations: int) -> None:
        super().__init__()
        self.over_time = nn.ModuleList(
            nn.Conv2d(_WIDTH, _WIDTH, (1, 3), padding=(0, step), dilation=(1, step)) for step in dilations
        )
        self.attention = nn.Linear(_WIDTH, 1)
        self.from_block = nn.Linear(2 * _WIDTH, _WIDTH)
        self.from_others = nn.Linear(_WIDTH, _WIDTH)

    def forward(self, hidden: Tensor) -> tuple[Tensor, Tensor]:
        for layer in self.over_time:  # as a picture with its channels last, which CPUs convolve fastest
            hidden = hidden + layer(hidden.relu()[:, None].permute(0, 3, 1, 2)).permute(0, 2, 3, 1)[:, 0]
        active = hidden.relu()
        attention = self.attention(active).sigmoid()
        usual = (attention.mT @ active)[:, 0] / (attention.sum(1) + 4)
        summary = torch.cat([usual, best_other(usual[None], len(usual))[0]], 1)
        others = self.from_others(active.sum(0) - active)
        return torch.add(hidden + self.from_block(summary)[:, None], others, alpha=0.3), summary


class TurnClassifier(nn.Module):
    """From the `Tracks.features` of one block, (tracks, features, frames), to two kinds of logits.

    They say whether a person speaks on each track in each frame, (tracks, frames), and at all, (tracks,).
    """

    def __init__(self) -> None:
        super().__init__()
        self.entry = nn.Linear(N_FEATURES, _WIDTH)
        self.stages = nn.ModuleList([_Stage(1, 2, 4), _Stage(1, 3, 9)])
        self.last = nn.Linear(_WIDTH, _WIDTH)
        self.speaks = nn.Linear(_WIDTH, 5)  # for this frame, and two on each side
        self.is_person = nn.Sequential(nn.Linear(2 * _WIDTH, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, 1))

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        hidden = self.entry(features.mT - 0.5)
        for stage in self.stages:
            hidden, summary = stage(hidden)
        votes = pad(self.speaks(self.last(hidden).relu()), (0, 0, 2, 2))
        speaks = votes.unfold(1, 5, 1).diagonal(dim1=2, dim2=3).sum(-1)
        # How many frames are speech says much of whether it is a person at all.
        return speaks, self.is_person(summary)[:, 0] + (speaks.detach().sigmoid().square().sum(1) / 8 + 0.01).log()


class Classifiers(nn.Module):
    """Beside `turns` and `voices`, `same_person` gives the logit that two sources are one person."""

    def __init__(self) -> None:
        super().__init__()
        self.turns = TurnClassifier()
        self.voices = VoiceEncoder()
        self.same_person = nn.Sequential(
            nn.Linear(N_COMPARED, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, 1)
        )


@cache
def shipped_classifiers(device: torch.device) -> Classifiers:
    with torch.device("meta"):  # drawing initial weights would move the caller's random stream
        classifiers = Classifiers()
    with np.load(WEIGHTS, allow_pickle=False) as stored, torch.inference_mode(False):
        weights = {name: torch.tensor(array, dtype=torch.float32, device=device) for name, array in stored.items()}
    classifiers.load_state_dict(weights, assign=True)
    return classifiers.requires_grad_(False)
