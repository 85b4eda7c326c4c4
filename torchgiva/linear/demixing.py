"""The linear stage: a demixing matrix per bin, and the waveforms that it gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor

from torchgiva.backends import choose_backend
from torchgiva.core.cost import descend
from torchgiva.core.iteration import Schedule, State, demixing_matrices, initial_state
from torchgiva.core.mixture import Mixture, Origin
from torchgiva.core.scale import mixing_vectors, outputs
from torchgiva.core.whitening import Floors
from torchgiva.errors import InputError
from torchgiva.inputs.observation import Observation
from torchgiva.linear.beam import Beams, aim_beams, beam_filters
from torchgiva.linear.crowd import one_guide_each
from torchgiva.linear.guidance import Guide
from torchgiva.linear.prior import build_prior, build_start
from torchgiva.linear.subspace import channels_to_keep, principal_channels
from torchgiva.linear.wide_pair import with_measured_delays
from torchgiva.matrices import lanes
from torchgiva.matrices.algebra import Algebra
from torchgiva.models import as_source_model
from torchgiva.settings import Settings
from torchgiva.signal.level import clear_padding
from torchgiva.tensors.constants import counting
from torchgiva.tensors.memory import joined
from torchgiva.tensors.precision import exact_matmul, no_grad
from torchgiva.updates import UpdateRule
from torchgiva.updates.gradient import natural_gradient


@dataclass(frozen=True)
class Linear:
    """Waveforms, (batch, channels, samples). With `beams`, each talker has their own `others` and `whole`."""

    talkers: Tensor
    others: Tensor | None  # the sum of the modelled talkers who are not among `talkers`, or not the beam's own
    whole: Tensor | None = None  # all that the beam passes
    beams: Beams | None = None


class _Run(NamedTuple):
    state: State
    n_kept: int  # of its first rows
    costs: tuple[Tensor | None, Tensor | None]
    history: list[State]  # after each iteration, if that was asked for


class Demixed(NamedTuple):
    linear: Linear
    demix: Tensor  # (batch, bins, rows, mics)
    cost: Tensor | None
    cost_without_prior: Tensor | None
    iterations: Tensor | None  # (batch, iterations, outputs, samples)


@dataclass(frozen=True)
class Iterations:
    """What every run on one batch shares."""

    settings: Settings
    schedule: Schedule
    return_cost: bool
    keeps_history: bool = False
    own_update: UpdateRule | None = None

    def run(self, mixture: Mixture, guide: Guide, wideness: float, n_kept: int) -> _Run:
        settings, n_bins = self.settings, mixture.n_bins
        amplitude = as_source_model(self.schedule[0][0] if self.schedule else "gauss").output_amplitude(n_bins)
        mixture.set_prior(build_prior(settings, guide, mixture, amplitude, wideness))
        start, normalize = build_start(settings, guide, mixture, amplitude)
        is_gradient = settings.update == "gradient"
        sweeps = settings.method.single_direction_sweeps if guide.present is not None and guide.n_rows > 2 else 1
        history: list[State] = []
        rule = partial(natural_gradient, step_size=settings.step_size) if is_gradient else settings.update
        state, costs = descend(
            mixture,
            initial_state(mixture, guide.n_rows, start, normalize=normalize),
            [step for step in self.schedule for _ in range(sweeps)],
            self.return_cost,
            kept=history if self.keeps_history else None,
            update=self.own_update or rule,
            backward=settings.backward,
            grad_iters=settings.grad_iters and settings.grad_iters * sweeps,
            activity=guide.activity,
            present=guide.present,
        )
        with_prior, without_prior = (None if cost is None else cost[..., ::sweeps] for cost in costs)
        return _Run(state, n_kept, (with_prior, without_prior), history[sweeps - 1 :: sweeps])


def _whitened(spec: Tensor, observed: Observation, settings: Settings) -> Mixture:
    method, redundancy = settings.method, (observed.stft.n_fft / observed.stft.hop) ** 2
    short_clip = method.short_clip_floor * redundancy
    floors = Floors(settings.sensor_floor, settings.diffuse_floor, short_clip, method.steady_leaks)
    return choose_backend(settings.backend, spec)(spec, observed.frames, None, floors)


def _in_basis(guide: Guide, basis: Tensor) -> Guide:
    steering, start = guide.steering, guide.start
    if steering is not None:
        steering = exact_matmul(basis, steering.permute(0, 3, 2, 1).to(basis.dtype)).permute(0, 3, 2, 1)
        steering = lanes.normalize(steering.contiguous()) * basis.shape[2] ** 0.5
    return replace(guide, steering=steering, start=None if start is None else exact_matmul(start.to(basis), basis.mH))


def _is_per_output(reference: int | Tensor) -> TypeGuard[Tensor]:
    return isinstance(reference, Tensor) and reference.ndim == 2


def _at_microphone(observed: Observation, guide: Guide, sources: Tensor) -> Linear:
    n_outputs = guide.n_outputs
    if sources.shape[1] > n_outputs + 1:
        talking = sources if guide.present is None else sources * guide.present[:, :, None, None]
        sources = torch.cat([sources[:, :n_outputs], talking[:, n_outputs:].sum(1, keepdim=True)], 1)
    waveforms = clear_padding(observed.stft.synthesize(sources, observed.waveform.shape[-1]), observed.lengths)
    return Linear(waveforms[:, :n_outputs], waveforms[:, n_outputs:] if waveforms.shape[1] > n_outputs else None)


def _on_beams(
    observed: Observation,
    guide: Guide,
    reference: int | Tensor,
    mixing: Tensor,
    demix: Tensor,
    algebra: Algebra,
    in_parts: bool,
) -> Linear:
    """Each talker on their beam, or with a reference for each, on the beam that is that microphone alone."""
    count, expected, beams = guide.n_outputs, guide.delays, None
    if _is_per_output(reference):
        if reference.shape[1] != count:
            raise InputError(f"ref_mics has {reference.shape[1]} microphones: give one for each of the {count} outputs")
        weights = (reference[..., None] == counting(mixing, 0, mixing.shape[2])).to(mixing).unsqueeze(-1)
    else:
        is_placed = expected is not None and expected.shape[1] == count
        beams = aim_beams(observed, mixing[:, :count], reference, expected if is_placed else None)
        weights = beams.weights
    if guide.present is not None:
        mixing = mixing * guide.present[:, : mixing.shape[1], None, None]
    filters, length = beam_filters(weights, mixing, demix.movedim(1, -1)).split(count, 1), observed.waveform.shape[-1]
    talkers, *parts = (
        clear_padding(observed.stft.synthesize_filtered(part, observed.spec, length, algebra), observed.lengths)
        for part in filters[: 3 if in_parts else 1]
    )
    return Linear(talkers, parts[0], parts[1], beams) if in_parts else Linear(talkers, None)


def separate(
    observed: Observation, guide: Guide, reference: int | Tensor, iterations: Iterations, with_others: bool
) -> Demixed:
    """`reference` is the microphone that hears the outputs, or one per item, or (batch, outputs)."""
    spec, basis, settings = observed.spec, None, iterations.settings
    is_measured = settings.method.measures_delays and settings.refine  # then a wide array's vectors need no correction
    wideness = 0 if is_measured or observed.geometry is None else observed.array.shape.wideness
    n_mics, reduced, channel = spec.shape[1], guide, reference
    if settings.method.reduces_channels and (count := channels_to_keep(n_mics, guide.n_rows)) < n_mics:
        basis, spec = principal_channels(spec, reference[:, 0] if _is_per_output(reference) else reference, count)
        reduced, channel = _in_basis(guide, basis), 0
    mixture = _whitened(spec, observed, settings)
    first = channel[:, 0] if _is_per_output(channel) else channel
    mixture.origin = Origin(observed.stft, observed.lengths, observed.waveform.shape[-1], first)
    is_wide_pair = wideness and guide.delays is not None and guide.delays.shape[1:] == (2, 2) and guide.activity is None
    if is_wide_pair and settings.method.checks_wide_pairs:
        with no_grad():
            trial = replace(iterations, return_cost=False)
            guided, blind = (trial.run(mixture, trial_guide, wideness, 2).state for trial_guide in (guide, Guide(2, 2)))
            bin_width = observed.sample_rate / observed.stft.n_fft
        guide = reduced = with_measured_delays(guide, mixture, (guided, blind), bin_width)
    if guide.n_rows > n_mics:
        runs = [iterations.run(mixture, single, wideness, 1) for single in one_guide_each(reduced, n_mics)]
    else:
        runs = [iterations.run(mixture, reduced, wideness, guide.n_rows)]
    costs = [
        None if parts[0] is None else torch.stack(parts).sum(0) for parts in zip(*(r.costs for r in runs), strict=True)
    ]
    counts, last = [run.n_kept for run in runs], [run.state for run in runs]

    def read_out(mixture: Mixture, states: Sequence[State], with_others: bool) -> tuple[Tensor, Callable[[], Linear]]:
        """The demixing matrices, and what makes the waveforms without the mixture."""
        kept = list(zip(states, counts, strict=True))
        demix = joined([demixing_matrices(mixture, state)[:, :, :count] for state, count in kept], 2)
        demix = demix if basis is None else exact_matmul(demix, basis)
        if settings.beam or _is_per_output(reference):
            mixing = joined([mixing_vectors(mixture, state)[:, :count] for state, count in kept], 1)
            if basis is not None:
                mixing = exact_matmul(mixing.movedim(-1, 1), basis.conj()).movedim(1, -1)
            return demix, partial(_on_beams, observed, guide, reference, mixing, demix, mixture.algebra, with_others)
        most, at = guide.n_rows if with_others else guide.n_outputs, {"scale": settings.scale, "ref_mic": channel}
        sources = [outputs(mixture, state, n_outputs=min(count, most), **at) for state, count in kept]  # type: ignore[arg-type]
        return demix, partial(_at_microphone, observed, guide, joined(sources, 1))

    history = [read_out(mixture, states, False)[1]().talkers for states in zip(*(r.history for r in runs), strict=True)]
    demix, waveforms = read_out(mixture, last, with_others)
    del mixture, runs, last  # its copy of the data makes room for the waveforms
    return Demixed(waveforms(), demix, costs[0], costs[1], torch.stack(history, 1) if history else None)
