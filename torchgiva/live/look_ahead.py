"""A second look at a stream that can wait: the post-filter for whole recordings, on the last seconds.

Its errors differ from the causal post-filter's, so the mean of the two is better than either.
"""

import torch
from torch import Tensor

from torchgiva.inputs.observation import Array, Observation
from torchgiva.linear.demixing import Linear
from torchgiva.linear.guidance import Guide
from torchgiva.postfilter.offline import PostFilter, limited
from torchgiva.signal.level import normalize_level
from torchgiva.signal.stft import Stft
from torchgiva.spatial.steering import steering_vectors

_BLOCK_HOPS, _AHEAD_HOPS, _PAST_HOPS = 16, 8, 160
LOOK_AHEAD_HOPS = _BLOCK_HOPS + _AHEAD_HOPS  # the delay that it adds


class LookAhead:
    def __init__(
        self, postfilter: PostFilter, array: Array, sample_rate: int, hop: int, elevation: Tensor, limit: float | None
    ) -> None:
        self.postfilter, self.array, self.sample_rate, self.elevation = postfilter, array, sample_rate, elevation
        self.hop, self.stft, self.max_attenuation = hop, Stft(4 * hop, 2 * hop), limit
        self.n_hops = _BLOCK_HOPS // 2  # so that its work falls between the adaptation's
        self.history: Tensor | None = None
        self.tail = elevation.new_zeros(*elevation.shape, hop)
        self.ready = elevation.new_zeros(*elevation.shape, (_BLOCK_HOPS - self.n_hops) * hop)

    def _block(self, history: Tensor, reference: Tensor, doa: Tensor) -> Tensor:
        array, hop, count = self.array, self.hop, doa.shape[1]
        causal, mics, rows = history.tensor_split([count, count + len(array.positions)], 1)
        (mics, gain), hertz = normalize_level(mics, None), self.stft.frequencies(self.sample_rate, doa.device).to(doa)
        steering = steering_vectors(
            array.positions, doa, hertz, elevation=self.elevation, speed_of_sound=array.speed_of_sound
        )
        own, others = (rows / gain).tensor_split([count], 1)
        observed, guide = (
            Observation(mics, None, self.sample_rate, array, self.stft),
            Guide(rows.shape[1], count, steering),
        )
        filtered = self.postfilter(observed, guide, Linear(own, others if others.numel() else None), reference)
        mean = torch.lerp(causal, limited(filtered, own, self.max_attenuation) * gain, 0.5)
        first, rest, tail = mean[..., _PAST_HOPS * hop :].tensor_split([hop, _BLOCK_HOPS * hop], -1)
        first, self.tail = torch.lerp(self.tail, first, torch.linspace(0, 1, hop).to(first)), tail[..., :hop]
        return torch.cat([first, rest], -1)

    def __call__(self, channels: Tensor, reference: Tensor, doa: Tensor) -> Tensor:
        """The talkers, from whole hops of the causal talkers, the microphones and the rows: (batch, channels, samples).

        `reference` (batch, hops) is the microphone that the rows imitate.
        """
        hop, size, n_hops = self.hop, (_PAST_HOPS + LOOK_AHEAD_HOPS) * self.hop, reference.shape[1]
        history = channels.new_zeros(*channels.shape[:2], size) if self.history is None else self.history
        history, ends = torch.cat([history, channels], -1), range(_BLOCK_HOPS - self.n_hops, n_hops + 1, _BLOCK_HOPS)
        blocks = [self._block(history[..., end * hop :][..., :size], reference[:, end - 1], doa) for end in ends]
        self.history, self.n_hops = history[..., -size:], (self.n_hops + n_hops) % _BLOCK_HOPS
        talkers, self.ready = torch.cat([self.ready, *blocks], -1).tensor_split([n_hops * hop], -1)
        return talkers
