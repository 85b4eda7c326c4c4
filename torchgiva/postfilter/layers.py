"""The post-filter's layers in plain PyTorch, on (talkers, frames, bands, channels)."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import conv2d


def residual_layer(hidden: Tensor, valid: Tensor | None, weight: Tensor, bias: Tensor, dilation: int) -> Tensor:
    """hidden + convolution(relu(hidden) · valid)."""
    # Zeroing the padding before every convolution makes it look like the clip's end.
    active = hidden.relu() if valid is None else hidden.relu() * valid
    return conv2d(active.permute(0, 3, 1, 2), weight, bias, 1, dilation, dilation).permute(0, 2, 3, 1).add_(hidden)


def dense_layer(
    source: Tensor,
    weight: Tensor,
    bias: Tensor,
    added: Sequence[Tensor] = (),
    rectifies: bool = False,
    spread: int = 1,
) -> Tensor:
    """From each square of as many cells as the weight (out, in, side, side) spans, to one of `spread` cells a side.

    The terms `added` are added to the result. With a `spread`, the first of them has the result's whole shape.
    """
    source = source.relu() if rectifies else source
    if weight.shape[-1] == 1:
        result = torch.baddbmm(bias, source.flatten(1, 2), weight.flatten(1).T.expand(len(source), -1, -1))
        result = result.unflatten(1, source.shape[1:3])
    else:
        result = conv2d(source.permute(0, 3, 1, 2), weight, bias, int(weight.shape[-1])).permute(0, 2, 3, 1)
    if spread > 1:
        rows = added[0].unflatten(1, (-1, spread)) + result.repeat_interleave(spread, 2).unsqueeze(2)
        result, added = rows.flatten(1, 2), added[1:]
    for term in added:
        result = result.add_(term)
    return result
