"""`torch.jit.trace` records one input's sizes as constants, so a traced module has to refuse other sizes."""

import torch
from torch import Tensor


def _refusing(waveform: Tensor, shape: list[int]) -> Tensor:
    if list(waveform.shape) != shape:
        raise ValueError(
            "this separator was traced with another shape: pad to that and pass lengths, or trace it again"
        )
    return waveform


def with_traced_shape(waveform: Tensor) -> Tensor:
    if not torch.jit.is_tracing():
        return waveform
    return torch.jit.script(_refusing)(waveform, [int(size) for size in waveform.shape])
