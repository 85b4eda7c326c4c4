"""Weights that ship in the package."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from torchgiva.tensors.shapes import has_data

_copies = WeakIdKeyDictionary()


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
        """For `like`'s type and device. A module that was left elsewhere copies a fixed weight only once."""
        tensor: Tensor = getattr(self, name)
        if (tensor.dtype, tensor.device) == (like.dtype, like.device):
            return tensor
        if isinstance(tensor, nn.Parameter) or tensor.requires_grad or tensor.is_inference() or not has_data(like):
            return tensor.to(like)
        copies, key = _copies.setdefault(tensor, {}), (like.dtype, like.device, tensor._version)
        if key not in copies:
            with torch.inference_mode(False):
                copies[key] = tensor.to(like)
        return copies[key]
