"""Weights that ship in the package."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn


@cache
def _arrays(name: str) -> dict[str, np.ndarray]:
    with np.load(Path(__file__).with_name(name), allow_pickle=False) as stored:
        return dict(stored)


def shipped(name: str) -> dict[str, Tensor]:
    return {key: torch.tensor(array, dtype=torch.float32) for key, array in _arrays(name).items()}


class Network(nn.Module):
    """Named tensors. Unless they `learn`, they are neither parameters nor part of the state dict."""

    def __init__(self, weights: Mapping[str, Tensor], learn: bool) -> None:
        super().__init__()
        for name, tensor in weights.items():
            if learn:
                self.register_parameter(name, nn.Parameter(tensor))
            else:
                self.register_buffer(name, tensor, persistent=False)

    def weight(self, name: str, like: Tensor) -> Tensor:
        tensor: Tensor = getattr(self, name)
        return tensor if (tensor.dtype, tensor.device) == (like.dtype, like.device) else tensor.to(like)
