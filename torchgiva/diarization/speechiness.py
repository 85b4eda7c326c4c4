"""Silero's opinion of each track of a block, at a small part of the cost of listening to all of them in full."""

from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchgiva.diarization.cells import BAND, SpatialCells
from torchgiva.signal.speech import N_BINS, detector, frame_size, frame_spectra, usual_gain
from torchgiva.tensors.constants import counting
from torchgiva.tensors.precision import exact_matmul

_SILENT = -7.0  # the logit of a frame that is not listened to
_TRACKS_AT_ONCE, _LEAST_FRAMES = 2.5, 2048  # how many frames are listened to: per frame of the block, and in all
_ROW_FRAMES = 256
_MARGIN_FRAMES = 4
_LEAST_MASK, _MOST_BOOST = 0.002, 100.0  # of power


def _masks(cells: SpatialCells, power: Tensor, sample_rate: int) -> Tensor:
    """Each track's share of the network's wider bins, (sources, frames, bins).

    Beyond the cells, the nearest ones count. So the upper half of the bins have one mask, which is worked out once.
    """
    width = 2 * sample_rate / frame_size(sample_rate)
    hertz = counting(power, 0, min(N_BINS, int(BAND[1] / width) + 3), 1, width)[:, None]
    is_beyond = (hertz > cells.hertz[-1]) & (cells.hertz > 0.7 * cells.hertz[-1])
    near = (1 - (hertz.maximum(cells.hertz[0]) - cells.hertz).abs() / width).relu() + is_beyond
    own = exact_matmul(power.flatten(1).T, near.T).unflatten(0, power.shape[1:])
    return pad(own / (exact_matmul(cells.power.T, near.T) + 1e-12), (0, N_BINS - len(near)), "replicate")


def track_logits(block: Tensor, cells: SpatialCells, shares: Tensor, power: Tensor, sample_rate: int) -> Tensor:
    """Of speech on each track and then in the whole sound, (sources + 1, frames), for (mics, samples).

    `shares` and `power` are as in `Tracks`.

    Few tracks sound at any moment. So the frames in which they do are put end to end, and only those are heard.
    """
    n_frames, size = shares.shape[-1], frame_size(sample_rate)
    centred = pad(block, (size // 2, n_frames * size - block.shape[1] - size // 2))
    channels = (centred * cells.channel_power.rsqrt()[:, None]).split(1)
    whole = reduce(torch.add, (frame_spectra(channel, sample_rate)[0] for channel in channels))
    masks = _masks(cells, power, sample_rate)
    masks = torch.cat([masks + _LEAST_MASK, torch.ones_like(masks[:1])])
    gains = usual_gain((masks * whole.mean(1)).mean(-1))
    gains = gains.minimum(_MOST_BOOST * gains[-1])

    sounding = max_pool1d(
        torch.cat([shares.mean(0), torch.ones_like(shares[0, :1])]), 2 * _MARGIN_FRAMES + 1, 1, _MARGIN_FRAMES
    )
    count = min(sounding.numel(), max(_LEAST_FRAMES, round((_TRACKS_AT_ONCE + 1) * n_frames)))
    chosen = sounding.flatten().topk(count, sorted=False).indices.sort().values
    filled = pad(chosen, (0, -count % _ROW_FRAMES))  # what follows a frame does not change its logit
    heard = whole.index_select(0, filled % n_frames)
    heard *= masks.mul_(gains[..., None]).flatten(0, 1).index_select(0, filled)[:, None]
    rows = heard.unflatten(0, (-1, _ROW_FRAMES))
    logits = detector(block.device)(rows).flatten()[:count]
    return (
        torch.full_like(sounding, _SILENT)
        .flatten()
        .index_copy(0, chosen, logits.clamp(_SILENT, -_SILENT))
        .view_as(sounding)
    )
