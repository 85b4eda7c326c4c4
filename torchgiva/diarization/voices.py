"""What a voice is like, as a vector. It tells people apart whom their places cannot."""

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, pad

N_BANDS = 72  # the lowest are one bin wide, and show the pitch
VOICE_SIZE = 64
_WIDTH = 128


class VoiceEncoder(nn.Module):
    """Describes each frame with its two neighbours, and takes the mean and the spread over a source's frames."""

    def __init__(self) -> None:
        super().__init__()
        self.per_frame = nn.Sequential(
            nn.Linear(3 * N_BANDS, _WIDTH),
            nn.ReLU(),
            nn.Linear(_WIDTH, _WIDTH),
            nn.ReLU(),
            nn.Linear(_WIDTH, _WIDTH + 1),
        )
        self.exit = nn.Linear(2 * _WIDTH, VOICE_SIZE)

    def forward(self, power: Tensor, frames: Tensor) -> Tensor:
        """From (sources, frames, `N_BANDS`) and weights (sources, groups, frames), to (sources, groups, size).

        Each vector has length one, and does not depend on the level.
        """
        nearby = pad(power, (0, 0, 1, 1))
        nearby = torch.cat([nearby[:, :-2], power, nearby[:, 2:]], -1)
        shape = (nearby / (nearby.mean(-1, keepdim=True) + 1e-20) + 1e-3).log() * 0.4 + 1
        described, telling = self.per_frame(shape).tensor_split([_WIDTH], -1)
        weights = frames * telling.sigmoid().mT
        weights, described = weights / (weights.sum(-1, keepdim=True) + 1e-6), described.relu()
        mean, square = weights @ described, weights @ described.square()
        return normalize(self.exit(torch.cat([mean, (square - mean.square()).clamp_min(1e-4).sqrt()], -1)), dim=-1)
