"""Restoring the scale that independence leaves open."""

from torch import Tensor

from torchgiva.core.iteration import State
from torchgiva.core.mixture import Mixture
from torchgiva.errors import InputError, require_choice
from torchgiva.matrices import lanes
from torchgiva.tensors.shapes import restore_batch

SCALES = ("inverse", "least_squares", "none")


def output_gains(mixture: Mixture, state: State, scale: str, ref_mic: int | Tensor) -> Tensor:
    """What brings each output to the microphone: (batch, outputs, 1, bins)."""
    return mixture.gains_at(state.rows, scale, ref_mic)


def mixing_vectors(mixture: Mixture, state: State) -> Tensor:
    """What brings each output to every microphone, by the inverse of W: (batch, outputs, M, bins)."""
    duals = mixture.algebra.dual_basis(state.rows)
    return mixture.algebra.matmul(duals, lanes.transpose(mixture.whitening.factor), duals.dtype)


def outputs(
    mixture: Mixture, state: State, *, scale: str = "inverse", ref_mic: int | Tensor = 0, n_outputs: int | None = None
) -> Tensor:
    """The sources as a microphone hears them.

    Args:
        mixture: From `prepare`.
        state: From `initial_state` or `step`.
        scale: "inverse" takes the gains from the inverse of W, "least_squares" fits each output alone to the
            microphone, and "none" returns W x.
        ref_mic: The channel that hears the outputs, or one per item, (...,).
        n_outputs: Return only this many of the first sources.

    Returns:
        Complex (..., sources, freq, time).

    Raises:
        InputError: If `scale` is unknown, or `ref_mic` is no channel.

    Examples:
        >>> spec = torch.randn(2, 65, 40, dtype=torch.complex64)
        >>> mixture = tg.functional.prepare(spec)
        >>> state = tg.functional.initial_state(mixture)
        >>> tg.functional.outputs(mixture, state, n_outputs=1).shape
        torch.Size([1, 65, 40])
    """
    require_choice("scale", scale, SCALES)
    if not isinstance(ref_mic, Tensor) and not 0 <= ref_mic < mixture.n_mics:
        raise InputError(f"ref_mic is {ref_mic}: choose a channel from 0 to {mixture.n_mics - 1}")
    rows = state.rows if scale == "none" else state.rows * output_gains(mixture, state, scale, ref_mic)
    return restore_batch(mixture.apply(rows[:, :n_outputs]), mixture.batch_shape)
