"""Demixing matrices to start from, given the talkers' steering vectors."""

from torch import Tensor
from torch.nn.functional import pad

from torchgiva.matrices import lanes
from torchgiva.matrices.algebra import PLAIN, Algebra

_REGULARISATION = 0.1  # steering vectors coincide at 0 Hz and at aliasing frequencies


def null_steering(steering: Tensor, n_outputs: int | None = None, *, algebra: Algebra = PLAIN) -> Tensor:
    """Filters that pass one talker each and block the rest.

    Coinciding vectors give singular matrices, so start from these with `normalize=True`.

    Args:
        steering: Complex (..., talkers, channels, freq).
        n_outputs: Unset, one per talker. An output beyond the talkers, or with a zero vector, blocks them all.
        algebra: What multiplies and factorises the matrices. Leave it out.

    Returns:
        Complex (..., freq, outputs, channels).

    Examples:
        >>> steering = tg.functional.steering_vectors(tg.MicArray.linear(2, 0.2), [45, 135], torch.arange(65) * 125.0)
        >>> tg.functional.null_steering(steering).shape
        torch.Size([65, 2, 2])
    """
    n_talkers, n_mics = steering.shape[-3:-1]
    n_outputs = n_outputs or n_talkers
    steering = lanes.normalize(steering)
    columns = lanes.transpose(steering)
    gram = algebra.matmul(steering.conj(), columns).add(lanes.eye(n_talkers, steering), alpha=_REGULARISATION)
    inverse_root = algebra.factor(gram)[1]
    passing = algebra.matmul(lanes.adjoint(inverse_root), algebra.matmul(inverse_root, steering.conj()))
    blocking = lanes.eye(n_mics, steering)[:n_outputs] - algebra.matmul(columns[..., :n_outputs, :, :], passing)
    if n_outputs != n_talkers:
        passing = pad(passing, (0, 0, 0, 0, 0, n_outputs - n_talkers))
    return passing.where(passing.any(-2, keepdim=True), blocking).movedim(-1, -3)
