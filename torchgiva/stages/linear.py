"""The linear stage: a demixing matrix per bin, and the waveforms that it gives."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchgiva.backends import choose_backend
from torchgiva.core.cost import descend
from torchgiva.core.iteration import Schedule, demixing_matrices, initial_state
from torchgiva.core.mixture import Mixture
from torchgiva.core.scale import outputs
from torchgiva.core.whitening import Floors
from torchgiva.functional import Result
from torchgiva.models import as_source_model
from torchgiva.settings import Settings
from torchgiva.signal.level import clear_padding
from torchgiva.stages.crowd import one_guide_each
from torchgiva.stages.guidance import Guide
from torchgiva.stages.heard import Heard
from torchgiva.stages.prior import build_prior, build_start
from torchgiva.stages.subspace import channels_to_keep, principal_channels
from torchgiva.tensors import lanes
from torchgiva.tensors.precision import exact_matmul
from torchgiva.updates.gradient import natural_gradient

_SCARCITY = 2e-3  # for frames that do not overlap


@dataclass(frozen=True)
class Linear:
    talkers: Tensor  # (batch, outputs, samples)
    others: Tensor | None  # (batch, 1, samples): the sum of the modelled talkers who are not returned


@dataclass(frozen=True)
class Iterations:
    """What every run on one batch shares."""

    settings: Settings
    schedule: Schedule
    return_cost: bool

    def run(self, mixture: Mixture, guide: Guide, reference: int | Tensor, wideness: float, count: int) -> Result:
        """From the guide to the first `count` sources."""
        settings, n_bins = self.settings, mixture.n_bins
        amplitude = as_source_model(self.schedule[0][0] if self.schedule else "gauss").output_amplitude(n_bins)
        mixture.set_prior(build_prior(settings, guide, mixture, amplitude, wideness))
        start, normalize = build_start(settings, guide, mixture, amplitude)
        is_gradient = settings.update == "gradient"
        state, costs = descend(
            mixture,
            initial_state(mixture, guide.n_rows, start, normalize=normalize),
            self.schedule,
            self.return_cost,
            update=partial(natural_gradient, step_size=settings.step_size) if is_gradient else settings.update,
            backward=settings.backward,
            grad_iters=settings.grad_iters,
            activity=guide.activity,
            present=guide.present,
        )
        sources = outputs(mixture, state, scale=settings.scale, ref_mic=reference, n_outputs=count)
        return Result(sources, demixing_matrices(mixture, state), *costs)


def _whitened(spec: Tensor, heard: Heard, settings: Settings) -> Mixture:
    scarcity = _SCARCITY * (heard.stft.n_fft / heard.stft.hop) ** 2 if settings.revision > 1 else 0.0
    floors = Floors(settings.sensor_floor, settings.diffuse_floor, scarcity)
    return choose_backend(settings.backend, spec)(spec, heard.frames, None, floors)


def _in_basis(guide: Guide, basis: Tensor) -> Guide:
    steering, start = guide.steering, guide.start
    if steering is not None:
        steering = exact_matmul(basis, steering.permute(0, 3, 2, 1).to(basis.dtype)).permute(0, 3, 2, 1)
        steering = lanes.normalize(steering.contiguous()) * basis.shape[2] ** 0.5
    return replace(guide, steering=steering, start=None if start is None else exact_matmul(start.to(basis), basis.mH))


def _joined(runs: list[Result]) -> Result:
    """Each run's first row. The cost is their sum."""
    costs = ([getattr(run, name) for run in runs] for name in ("cost", "cost_without_prior"))
    return Result(
        torch.cat([run.sources for run in runs], 1),
        torch.cat([run.demix[:, :, :1] for run in runs], 2),
        *(None if parts[0] is None else torch.stack(parts).sum(0) for parts in costs),
    )


def separate(
    heard: Heard, guide: Guide, reference: int | Tensor, iterations: Iterations, with_others: bool
) -> tuple[Linear, Tensor, Tensor | None, Tensor | None]:
    """The waveforms, the demixing matrices (batch, bins, rows, mics), and the cost with and without the prior.

    `reference` is the microphone that hears the outputs, or one per item.
    """
    spec, basis, wideness = heard.spec, None, heard.array.shape.wideness
    n_mics, n_outputs = spec.shape[1], guide.n_outputs
    if iterations.settings.revision > 1 and (count := channels_to_keep(n_mics, guide.n_rows)) < n_mics:
        basis, spec = principal_channels(spec, reference, count)
        guide, reference = _in_basis(guide, basis), 0
    mixture = _whitened(spec, heard, iterations.settings)
    if guide.n_rows > n_mics:
        result = _joined(
            [iterations.run(mixture, own, reference, wideness, 1) for own in one_guide_each(guide, n_mics)]
        )
    else:
        result = iterations.run(mixture, guide, reference, wideness, guide.n_rows if with_others else n_outputs)
    del mixture  # its copy of the data makes room for the waveforms

    sources = result.sources
    if sources.shape[1] > n_outputs + 1:
        talking = sources if guide.present is None else sources * guide.present[:, :, None, None]
        sources = torch.cat([sources[:, :n_outputs], talking[:, n_outputs:].sum(1, keepdim=True)], 1)
    waveforms = clear_padding(heard.stft.synthesize(sources, heard.waveform.shape[-1]), heard.lengths)
    others = waveforms[:, n_outputs:] if waveforms.shape[1] > n_outputs else None
    demix = result.demix if basis is None else exact_matmul(result.demix, basis)
    return Linear(waveforms[:, :n_outputs], others), demix, result.cost, result.cost_without_prior
