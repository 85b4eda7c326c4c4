"""The STFT on CUDA: cuFFT makes the transforms, and a kernel adds the frames up."""

from types import SimpleNamespace

import torch
from torch import Tensor
from triton import cdiv

from torchgiva.backends.cuda.operators import DEVICE, block_sizes, launch
from torchgiva.backends.operators import Operator
from torchgiva.signal.stft import Stft, plain_sum, tapered_sum


def _overlap(n: SimpleNamespace, frames: Tensor, window: Tensor, _: int, summed: Tensor) -> None:
    grid = (n.batch * n.rows * n.hops * cdiv(n.hop, block_sizes(1, 1)["overlap"]["SAMPLES"]),)
    launch("overlap", grid, (1, 1), frames, window, summed, n.frames, n.n_fft, n.hops, n.hop)


overlap = Operator(
    "cuda_overlap",
    DEVICE,
    {"pieces": "real batch rows frames n_fft", "window": "real n_fft", "hop": "int"},
    {"summed": "real batch rows hops hop"},
    _overlap,
    lambda frames, window, hop: tapered_sum(frames.clone(), window, hop),
    more_sizes=lambda n: {"hops": n.frames + (n.n_fft - 1) // max(n.hop, 1)},
)


class FusedStft(Stft):
    @staticmethod
    def summed(spec: Tensor, filters: Tensor | None, window: Tensor, hop: int) -> Tensor:
        return plain_sum(spec, filters, window, hop, overlap if window.dtype == torch.float32 else tapered_sum)


def fused(stft: Stft) -> Stft:
    return FusedStft(stft.n_fft, stft.hop, stft.window)
