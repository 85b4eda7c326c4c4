"""The post-filter's residual layer."""

from torch import Tensor
from torch.nn.functional import conv2d


def residual_layer(hidden: Tensor, valid: Tensor | None, weight: Tensor, bias: Tensor, dilation: int) -> Tensor:
    """hidden + convolution(relu(hidden) · valid), on (talkers, frames, bands, channels)."""
    # Zeroing the padding before every convolution makes it look like the clip's end.
    active = hidden.relu() if valid is None else hidden.relu() * valid
    return conv2d(active.permute(0, 3, 1, 2), weight, bias, 1, dilation, dilation).permute(0, 2, 3, 1).add_(hidden)
