"""Demixing matrices to start from, given the talkers' steering vectors."""

from torch import Tensor
from torch.nn.functional import pad

from torchgiva.tensors import lanes

_REGULARISATION = 0.1  # steering vectors coincide at 0 Hz and at aliasing frequencies


def null_steering(steering: Tensor, n_outputs: int | None = None) -> Tensor:
    """Filters that pass one talker each and block the rest: (..., freq, outputs, channels).

    `steering` is (..., talkers, channels, freq). An output beyond the talkers, or with a zero vector, blocks them all.
    Coinciding vectors give singular matrices, so start from these with `normalize=True`.
    """
    n_talkers, n_mics = steering.shape[-3:-1]
    n_outputs = n_outputs or n_talkers
    steering = lanes.normalize(steering)
    columns = steering.transpose(-3, -2)
    gram = lanes.matmul(steering.conj(), columns) + _REGULARISATION * lanes.eye(n_talkers, steering)
    inverse_root = lanes.cholesky_with_inverse(gram)[1]
    passing = lanes.matmul(lanes.adjoint(inverse_root), lanes.matmul(inverse_root, steering.conj()))
    blocking = lanes.eye(n_mics, steering)[:n_outputs] - lanes.matmul(columns[..., :n_outputs, :, :], passing)
    passing = pad(passing, (0, 0, 0, 0, 0, n_outputs - n_talkers))
    return passing.where(lanes.norm2(passing) > 0, blocking).movedim(-1, -3)
