"""Demixing filters that follow a stream: a few iterations on its last seconds, again and again.

The frames are kept, not running covariances, so that each round can weigh the past by what the filters now know.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgiva.backends import choose_backend
from torchgiva.core.iteration import Schedule, State, demixing_matrices, initial_state, step
from torchgiva.core.mixture import Mixture
from torchgiva.core.scale import output_gains
from torchgiva.core.whitening import Floors
from torchgiva.inputs.observation import Array
from torchgiva.linear.guidance import Guide
from torchgiva.linear.prior import build_prior
from torchgiva.priors.start import null_steering
from torchgiva.settings import Settings
from torchgiva.signal.channels import first_live
from torchgiva.signal.stft import Stft
from torchgiva.spatial.steering import angle_between, steering_vectors
from torchgiva.tensors.shapes import has_data

_KEPT_FRAMES = 48
_MEMORY_FRAMES = 60.0
_SAME_PLACE = 22.0  # degrees: a frame that was heard this far from today's directions counts 1/e
_JUMP = 20.0  # degrees between two rounds, after which the filters start afresh
# Frames that count, and degrees within which they were all heard, from which every other round is left out. Sooner is
# faster, and separates less: `scripts/evaluate.py field live --group pair --group array`.
_SETTLED_FRAMES, _STILL = 25.0, 6.0
_EARLY_FRAMES = 40.0  # until about this many count, the prior is stronger, or the filters would settle on chance


class Fit(NamedTuple):
    filters: Tensor  # (batch, rows, mics, bins)
    reference: Tensor  # (batch,): the microphone that they imitate
    evidence: Tensor  # (batch,): how many frames count
    afresh: Tensor  # (batch,): whether they owe nothing to the last ones
    rests: Tensor | None  # (batch,): whether the last ones stay


@dataclass
class _Round:
    mixture: Mixture
    guide: Guide
    afresh: Tensor
    evidence: Tensor
    state: State | None = None
    rests: Tensor | None = None  # (batch,): the items that keep their filters


class Adaptation:
    """A round is `begin`, `start`, `iterate` twice and `finish`. Each gets a hop, so that no chunk takes long."""

    def __init__(
        self,
        array: Array,
        sample_rate: int,
        stft: Stft,
        settings: Settings,
        schedule: Schedule,
        doa: Tensor,
        elevation: Tensor,
    ) -> None:
        self.array, self.stft, self.settings, self.schedule = array, stft, settings, schedule
        self.hertz, self.elevation = stft.frequencies(sample_rate, doa.device).to(doa), elevation
        self.n_rows = max(doa.shape[1], 2)
        n_items, n_mics = len(doa), len(array.positions)
        self.frames = doa.new_zeros(n_items, n_mics, _KEPT_FRAMES, stft.n_bins, dtype=doa.dtype.to_complex())
        self.sizes = doa.new_zeros(n_items, _KEPT_FRAMES)  # the frames are stored at unit size
        self.shares = doa.new_zeros(n_items, _KEPT_FRAMES)
        self.heard_at = doa[:, None].repeat(1, _KEPT_FRAMES, 1)
        self.count, self.doa = 0, doa
        self.demix: Tensor | None = None
        self._round: _Round | None = None
        self._steered: tuple[Tensor, Tensor] | None = None

    def _steering(self) -> Tensor:
        if self._steered is None or self._steered[0] is not self.doa:
            positions, speed = self.array.positions, self.array.speed_of_sound
            vectors = steering_vectors(positions, self.doa, self.hertz, elevation=self.elevation, speed_of_sound=speed)
            self._steered = self.doa, vectors
        return self._steered[1]

    def remember(self, samples: Tensor, doa: Tensor) -> None:
        """Add one window (batch, mics, n_fft), heard with the talkers at `doa`."""
        slot, self.count = self.count % _KEPT_FRAMES, self.count + 1
        peak = samples.abs().amax((1, 2))
        is_audible = peak > 1e-30
        frame = torch.fft.rfft(samples / torch.where(is_audible, peak, 1)[:, None, None] * self.stft.taper(samples))
        self.frames[:, :, slot], self.sizes[:, slot], self.heard_at[:, slot] = frame, peak, doa
        self.shares *= 1 - 1 / _MEMORY_FRAMES
        self.shares[:, slot] = is_audible

    @property
    def is_in_round(self) -> bool:
        return self._round is not None

    def begin(self, doa: Tensor, may_rest: bool) -> None:
        """Whiten the frames, unless every item `may_rest` and is settled."""
        moved = angle_between(self.heard_at, doa[:, None]).abs().amax(2)
        shares = self.shares * ((-(moved / _SAME_PLACE).square()).exp() + 1e-3)
        evidence, rests = shares.sum(1), None
        afresh, self.doa = angle_between(doa, self.doa).abs().amax(1) > _JUMP, doa
        if may_rest and self.settings.method.rests_when_settled:
            rests = (evidence > _SETTLED_FRAMES) & (moved.amax(1) < _STILL)
            if has_data(rests) and rests.all():
                return
        shares = (shares + 1e-12) / (evidence[:, None] + 1e-12 * _KEPT_FRAMES)
        sizes = self.sizes * shares.sqrt()
        sizes = sizes / (sizes.amax(1, keepdim=True) + 1e-36)
        scaled = torch.view_as_real(self.frames) * sizes[:, None, :, None, None]
        spec, settings = torch.view_as_complex(scaled).mT, self.settings
        floors = Floors(settings.sensor_floor, settings.diffuse_floor)
        mixture = choose_backend(settings.backend, spec)(spec, None, None, floors)
        mixture.frame_share = shares[:, None, None].contiguous()
        steering = self._steering()
        self._round = _Round(
            mixture, Guide(self.n_rows, doa.shape[1], steering), afresh | (evidence < 1.5), evidence, rests=rests
        )

    def start(self) -> None:
        """Set the prior, and the filters to go on from."""
        now = self._round
        assert now is not None and now.guide.steering is not None
        if prior := build_prior(self.settings, now.guide, now.mixture, 1.0, self.array.shape.wideness):
            emphasis = 1 + (_EARLY_FRAMES / (now.evidence + 1)) ** 2
            now.mixture.set_prior(replace(prior, weights=prior.weights * emphasis[:, None, None, None]))
        start = self.demix
        if start is None or start.device.type != "cpu" or now.afresh.any():
            steered = null_steering(now.guide.steering, self.n_rows, algebra=now.mixture.algebra)
            start = steered if start is None else torch.where(now.afresh[:, None, None, None], steered, start)
        now.state = initial_state(now.mixture, self.n_rows, start, normalize=True)

    def iterate(self, half: int) -> None:
        """The first (0) or the second (1) half of the iterations."""
        now, middle = self._round, len(self.schedule) // 2
        assert now is not None and now.state is not None
        for model, strength in self.schedule[middle:] if half else self.schedule[:middle]:
            now.state = step(now.mixture, now.state, model, update=self.settings.update, strength=strength)

    def finish(self) -> Fit:
        now = self._round
        assert now is not None and now.state is not None
        mixture, state, self._round = now.mixture, now.state, None
        before, self.demix = self.demix, demixing_matrices(mixture, state)
        power = mixture.whitening.covariance.real.diagonal(dim1=1, dim2=2).sum(1)
        reference = (
            first_live(power) if self.settings.ref_mic is None else torch.zeros_like(now.afresh, dtype=torch.long)
        )
        filters = self.demix.permute(0, 2, 3, 1) * output_gains(mixture, state, "inverse", reference)
        if now.rests is not None and before is not None:
            self.demix = torch.where(now.rests[:, None, None, None], before, self.demix)
        return Fit(filters, reference, now.evidence, now.afresh, now.rests)
