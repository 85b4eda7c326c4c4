"""Large arrays: a few combinations of the microphones that hold nearly all that they hear."""

import torch
from torch import Tensor

from torchgiva.matrices import lanes
from torchgiva.tensors.precision import exact_matmul, widen

_KEPT_CHANNELS = 8  # more would mostly fit noise, at a cost that grows with their square
_SPARE_CHANNELS = 2
_POWER_ITERATIONS = 2


def channels_to_keep(n_mics: int, n_rows: int) -> int:
    return min(n_mics, max(_KEPT_CHANNELS, n_rows + _SPARE_CHANNELS))


def _orthonormal(rows: Tensor) -> Tensor:
    """Gram-Schmidt on (batch, bins, rows, M), which keeps the first row's direction. A dependent row shrinks away."""
    wide = widen(rows)
    gram = exact_matmul(wide, wide.mH).movedim(1, -1).contiguous()
    floor = torch.finfo(gram.dtype).eps ** 0.55
    inverse = lanes.cholesky_with_inverse(gram + (floor * gram.real + 1e-12) * lanes.eye(rows.shape[2], gram))[1]
    return exact_matmul(inverse.movedim(-1, 1).contiguous(), wide).to(rows.dtype)


def principal_channels(spec: Tensor, reference: int | Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The reference microphone and the strongest combinations of the others, by subspace iteration.

    From `spec` (batch, M, bins, frames), it returns the combinations (batch, bins, count, M) and their spectrogram.
    """
    data, n_mics = spec.transpose(1, 2).contiguous(), spec.shape[1]
    mics = torch.arange(n_mics, device=spec.device)
    first = mics == (reference[:, None, None, None] if isinstance(reference, Tensor) else reference)
    first = first.to(spec.dtype).expand(*data.shape[:2], 1, -1)
    channels = data[:, :, torch.arange(1, count, device=spec.device) * n_mics // count]
    for _ in range(_POWER_ITERATIONS):
        basis = _orthonormal(torch.cat([first, exact_matmul(data, channels.mH).mH], 2))
        combined = exact_matmul(basis, data)
        channels = combined[:, :, 1:]
    return basis, combined.transpose(1, 2)
