"""One majorise-minimise iteration on an explicit state, and the loop over it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchgiva.core.mixture import Mixture
from torchgiva.errors import InputError
from torchgiva.matrices import lanes
from torchgiva.models import as_source_model
from torchgiva.models.base import Memory, Resolution, Signals
from torchgiva.signal.stft import Stft
from torchgiva.tensors.gradients import cap_gradient
from torchgiva.tensors.precision import no_grad
from torchgiva.tensors.shapes import flatten_batch
from torchgiva.updates import UpdateRule, as_update_rule

Schedule = Sequence[tuple[nn.Module, float | Tensor]]  # the source model and the prior's strength of each iteration

_START_NUDGE = 1e-2
_INACTIVE_VARIANCE = 0.03  # of an active talker's: labels and masks are never exact


@dataclass(frozen=True)
class State:
    """Everything that one iteration hands to the next. It belongs to the mixture that it was made for.

    Attributes:
        rows: Whitened demixing filters, (batch, outputs, channels, bins).
        memory: The source model's own variables.
        band_power: Of these rows, (batch, outputs, bands, frames), if a kernel has already computed it.

    Examples:
        >>> mixture = tg.functional.prepare(torch.randn(2, 65, 40, dtype=torch.complex64, requires_grad=True))
        >>> tg.functional.step(mixture, tg.functional.initial_state(mixture)).detach().rows.requires_grad
        False
    """

    rows: Tensor
    memory: Memory = ()
    band_power: Tensor | None = None

    def detach(self) -> "State":
        """The same state without its history, for truncated back-propagation.

        Returns:
            A state whose tensors share their memory with these.
        """
        return State(self.rows.detach(), tuple(tensor.detach() for tensor in self.memory), self.band_power)


def initial_state(
    mixture: Mixture, n_sources: int | None = None, start: Tensor | None = None, *, normalize: bool = False
) -> State:
    """The state before the first iteration.

    Args:
        mixture: From `prepare`.
        n_sources: Unset, the rows of `start`, or one per channel.
        start: Demixing matrices (..., freq, sources, channels). Unset, the identity's first rows.
        normalize: Give each output unit power per bin, and move the matrices slightly so that none is singular.

    Returns:
        The state.

    Raises:
        InputError: If the number of sources fits neither the channels, the prior nor `start`.

    Examples:
        >>> spec = torch.randn(2, 65, 40, dtype=torch.complex64)
        >>> mixture = tg.functional.prepare(spec)
        >>> tg.functional.initial_state(mixture, n_sources=1).rows.shape
        torch.Size([1, 1, 2, 65])
    """
    factor = mixture.whitening.factor
    if n_sources is None:
        n_sources = mixture.n_mics if start is None else start.shape[-2]
    if not 1 <= n_sources <= mixture.n_mics:
        raise InputError(f"{n_sources} sources cannot be separated from {mixture.n_mics} channels: ask for fewer")
    if mixture.penalty is not None and mixture.penalty.matrix.shape[1] != n_sources:
        raise InputError(f"the prior has {mixture.penalty.matrix.shape[1]} outputs: build it for all {n_sources}")
    if start is None:
        rows = factor[:, :n_sources]
    else:
        wanted = (mixture.n_bins, n_sources, mixture.n_mics)
        if start.shape[-3:] != wanted:
            raise InputError(f"start has shape {tuple(start.shape)}: give it (..., freq, sources, channels) = {wanted}")
        given = flatten_batch(start, mixture.batch_shape, 3, "start").movedim(1, -1).to(factor)
        rows = mixture.algebra.matmul(given, factor)
    if normalize:
        rows = lanes.normalize(
            lanes.normalize(rows).add(lanes.eye(mixture.n_mics, rows)[:n_sources], alpha=_START_NUDGE)
        )
    return State(rows.to(mixture.spec.dtype).contiguous())


def demixing_matrices(mixture: Mixture, state: State) -> Tensor:
    """W, so that y = W x before the scale is restored.

    Args:
        mixture: From `prepare`.
        state: From `initial_state` or `step`.

    Returns:
        Complex (..., freq, sources, channels).

    Examples:
        >>> spec = torch.randn(2, 65, 40, dtype=torch.complex64)
        >>> mixture = tg.functional.prepare(spec)
        >>> state = tg.functional.initial_state(mixture)
        >>> tg.functional.demixing_matrices(mixture, state).shape
        torch.Size([65, 2, 2])
    """
    demix = mixture.demixing(state.rows).movedim(-1, 1)
    return demix.reshape(mixture.batch_shape + demix.shape[1:])


def as_strength(mixture: Mixture, strength: float | Tensor) -> Tensor | None:
    """The prior's multiplier per bin, or None where there is certainly no prior."""
    if mixture.penalty is None:
        return None
    if not isinstance(strength, Tensor):
        return mixture.frame_share.new_full((mixture.n_bins,), strength) if strength else None
    if strength.shape not in ((), (1,), (mixture.n_bins,)):
        raise InputError(f"the strength has shape {tuple(strength.shape)}: give one value, or {mixture.n_bins} bins")
    return strength.to(mixture.frame_share).expand(mixture.n_bins)


def _heed_activity(mixture: Mixture, state: State, weights: Tensor, activity: Tensor) -> Tensor:
    """Raise the weights where a talker is known to be quiet, without changing the rows' scale."""
    rows, per_bin = state.rows, activity.ndim == len(mixture.batch_shape) + 3
    activity = flatten_batch(activity if per_bin else activity.unsqueeze(-2), mixture.batch_shape, 3, "activity")
    n_given, n_cells, n_frames = activity.shape[1:]
    if n_given > rows.shape[1] or n_cells not in (1, mixture.n_bins) or n_frames != mixture.n_frames:
        raise InputError(
            f"activity has {n_given} sources, {n_cells} bins and {n_frames} frames: give it at most "
            f"{rows.shape[1]} sources, 1 or {mixture.n_bins} bins, and {mixture.n_frames} frames"
        )
    activity = torch.where(mixture.frame_share > 0, activity.to(weights), 1).clamp(0, 1)
    activity = nn.functional.pad(activity, (0, 0, 0, 0, 0, rows.shape[1] - n_given), value=1)
    if n_cells > 1 and weights.shape[2] == mixture.n_bands:
        weights = mixture.cells["band"].spread(weights)
    weights = weights.expand(-1, -1, max(weights.shape[2], n_cells), -1)
    resolution: Resolution = next(name for name, cells in mixture.cells.items() if len(cells.bins) == weights.shape[2])
    power = mixture.power_of(rows, state.band_power, resolution)
    total = (weights * power).sum(-1, keepdim=True)
    leak: float | Tensor = _INACTIVE_VARIANCE
    if mixture.floors.steady_leaks:
        # A variance that follows the output makes any voice as welcome in a row's pauses as silence is. A row that
        # nearly always pauses would then take the talker who never does. So there it is steady, as noise's is.
        steady = mixture.frame_share * total / ((mixture.frame_share * power).sum(-1, keepdim=True) + 1e-30)
        leak = leak * (activity + (1 - activity) * (weights / (steady + 1e-30)).clamp_min(1e-6))
    raised = weights / (activity + leak)
    return raised * (total / (raised * power).sum(-1, keepdim=True))


def _signals(mixture: Mixture, state: State, iteration: int) -> Signals:
    """A spectrogram that came without its transform is taken to overlap by three quarters."""
    n_fft, origin = 2 * (mixture.n_bins - 1), mixture.origin
    gains = mixture.gains_at(state.rows, "inverse", origin.reference)
    stft = origin.stft or Stft(n_fft, n_fft // 4)
    return Signals(mixture.apply(state.rows * gains), mixture.spec, iteration, stft, origin.lengths, origin.n_samples)


def step(
    mixture: Mixture,
    state: State,
    source_model: str | nn.Module = "laplace",
    *,
    update: str | UpdateRule = "ip",
    strength: float | Tensor = 1.0,
    activity: Tensor | None = None,
    present: Tensor | None = None,
    iteration: int = 0,
) -> State:
    """One iteration: weigh the frames by the source model, then update every output's filter once.

    Args:
        mixture: From `prepare`.
        state: From `initial_state` or `step`.
        source_model: "laplace", "gauss", "band", "nmf", "student" or a module.
        update: "ip", "iss", "ip2" or "gradient".
        strength: Multiplies the prior. A number, or (freq,).
        activity: From 0 (silent) to 1, for the first outputs. (..., sources, time) or (..., sources, freq, time), with
            all of the batch's axes.
        present: Boolean (..., sources). An output marked False models stationary background instead of a talker.
        iteration: Its number, for a source model that `wants_signals`.

    Returns:
        The next state.

    Raises:
        InputError: If a shape or a choice does not fit.

    Examples:
        >>> spec = torch.randn(2, 65, 40, dtype=torch.complex64)
        >>> mixture = tg.functional.prepare(spec)
        >>> state = tg.functional.initial_state(mixture)
        >>> state = tg.functional.step(mixture, state, "gauss")
    """
    model = as_source_model(source_model)
    if activity is not None and state.band_power is None and model.resolution != "bin":  # it is needed twice
        state = replace(state, band_power=mixture.power(state.rows, "band"))
    if model.wants_signals:
        power, cells = mixture.power_of(state.rows, state.band_power, model.resolution), mixture.cells[model.resolution]
        weights, memory = model(power, cells, state.memory, _signals(mixture, state, iteration))
        weights = weights.to(power.dtype) * mixture.frame_share
    else:
        weights, memory = mixture.weigh(model, state.rows, state.band_power, state.memory)
    if activity is not None:
        weights = _heed_activity(mixture, state, weights, activity)
    if present is not None:
        talkers = flatten_batch(present, mixture.batch_shape, 1, "present").to(weights.device)[:, :, None, None]
        weights = torch.where(talkers, weights, mixture.frame_share)
    rows, band_power = mixture.sweep(state.rows, weights, as_strength(mixture, strength), as_update_rule(update))
    return State(cap_gradient(rows) if rows.requires_grad else rows, memory, band_power)


def iterate(
    mixture: Mixture,
    state: State,
    schedule: Schedule,
    *,
    update: str | UpdateRule,
    backward: str,
    grad_iters: int | None,
    activity: Tensor | None = None,
    present: Tensor | None = None,
) -> Iterator[State]:
    """Yield the state after each (source model, prior strength) of the schedule."""

    def advance(state: State, model: nn.Module, strength: float | Tensor, index: int) -> State:
        return step(
            mixture, state, model, update=update, strength=strength, activity=activity, present=present, iteration=index
        )

    n_untracked = 0 if grad_iters is None else len(schedule) - grad_iters
    for index, (model, strength) in enumerate(schedule):
        if index < n_untracked:
            with no_grad():
                state = advance(state, model, strength, index)
        elif backward == "checkpoint" and torch.is_grad_enabled():
            lean = State(state.rows, state.memory)  # its power is larger than it, and can be computed again
            state = checkpoint(advance, lean, model, strength, index, use_reentrant=False)
        else:
            state = advance(state, model, strength, index)
        yield state
