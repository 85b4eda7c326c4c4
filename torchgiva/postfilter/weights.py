"""Weights that ship in the package."""

import math
from collections.abc import Callable, Mapping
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


def random_weights(shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Tensor]:
    """A weight and a bias for each layer. The one named "exit" starts near zero, which passes the linear output."""
    weights = {name: torch.randn(shape) / math.prod(shape[1:]) ** 0.5 for name, shape in shapes.items()}
    weights["exit"] *= 0.05
    return weights | {f"{name}_bias": torch.zeros(shape[0]) for name, shape in shapes.items()}


class Network(nn.Module):
    """Layers as named tensors, which is how model files and exported programs hold them.

    Unless they `learn`, they are neither parameters nor part of the state dict.
    """

    def __init__(self, weights: Mapping[str, Tensor], learn: bool) -> None:
        super().__init__()
        for name, tensor in weights.items():
            if learn:
                self.register_parameter(name, nn.Parameter(tensor))
            else:
                self.register_buffer(name, tensor, persistent=False)

    def _apply(self, convert: Callable[[Tensor], Tensor], recurse: bool = True) -> "Network":
        """The fixed weights go to a GPU in one copy, since each copy makes it wait."""
        fixed = dict(self.named_buffers())
        if fixed and convert((first := next(iter(fixed.values()))).new_empty(0)).device != first.device:
            moved = convert(torch.cat([tensor.flatten() for tensor in fixed.values()]))
            for (name, tensor), flat in zip(
                fixed.items(), moved.split([t.numel() for t in fixed.values()]), strict=True
            ):
                setattr(self, name, flat.view(tensor.shape).clone())
        return super()._apply(convert, recurse)

    def extra_repr(self) -> str:
        tensors = dict(self.named_parameters()) | dict(self.named_buffers())
        return "\n".join(f"{name}: {tuple(tensor.shape)}" for name, tensor in tensors.items() if "_bias" not in name)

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
