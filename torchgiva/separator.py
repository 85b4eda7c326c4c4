"""The separator: from a waveform and directions to each talker's waveform."""

import os
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchgiva import functional
from torchgiva.errors import SAMPLE_RATES, InputError
from torchgiva.models import ModelChoice, as_source_model, model_per_iteration
from torchgiva.models.description import describe, rebuild
from torchgiva.models.low_band import limit_bandwidth
from torchgiva.settings import MOVING, PAPER, PAPER_GRADIENT, Settings, require_number
from torchgiva.signal.level import clear_padding, normalize_level
from torchgiva.signal.wpe import dereverberate
from torchgiva.spatial.array import MicArray, as_array, as_real_tensor
from torchgiva.spatial.locate import find_others
from torchgiva.spatial.votes import direction_votes
from torchgiva.stages import guidance
from torchgiva.stages.cues import Cues, activity_cue, direction_cues, steering_cue
from torchgiva.stages.inputs import as_batch, require_finite
from torchgiva.tensors.shapes import flatten_batch, has_data, restore_batch
from torchgiva.updates.gradient import natural_gradient

_CPU_GROUP_ELEMENTS = 3 << 20  # of spectrogram at a time: beyond the cache, a larger group is only slower


@dataclass(frozen=True)
class Separation:
    waveform: Tensor  # (..., talkers, samples)
    demix: Tensor  # (..., freq, modelled sources, mics), for the input at the reference level
    doa: Tensor | None  # (..., talkers): the azimuths after refinement
    cost: Tensor | None  # (..., n_iter + 1)
    cost_without_prior: Tensor | None


class GuidedIVA(nn.Module):
    """Independent vector analysis whose output k is the talker at `doa[k]`.

    source_model: "band", "laplace", "gauss", "nmf", a module, or a list with one of them per iteration.
    prior_strength: 1/σ². A number, (freq,) or (n_iter, freq or 1); a parameter is learnt.
    docs/api.md describes the other settings, which are the fields of `Settings`.
    """

    _version = 1  # of the state dict
    positions: Tensor
    prior_strength: Tensor

    def __init__(
        self,
        mics: MicArray,
        sample_rate: int = 16_000,
        *,
        n_sources: int | None = None,
        n_iter: int = Settings.n_iter,
        n_fft: int | None = None,
        hop_length: int | None = None,
        source_model: ModelChoice = "band",
        update: str = Settings.update,
        prior_strength: Any = 0.25,
        dereverb: bool = False,
        backward: str = Settings.backward,
        backend: str = Settings.backend,
        **more_settings: Any,
    ) -> None:
        super().__init__()
        named = {"n_sources": n_sources, "n_iter": n_iter, "n_fft": n_fft, "hop_length": hop_length, "update": update}
        named |= {"dereverb": dereverb, "backward": backward, "backend": backend}
        self.settings = settings = Settings.from_keywords(named | more_settings)
        self.sample_rate: int = require_number("sample_rate", sample_rate, *SAMPLE_RATES, whole=True)
        self.stft = settings.stft(self.sample_rate)

        mics = as_array(mics)
        require_number("ref_mic", settings.ref_mic, 0, len(mics) - 1)
        if (settings.n_sources or 0) > len(mics):
            raise InputError(f"more sources ({n_sources}) than microphones ({len(mics)}): ask for at most {len(mics)}")
        self._hold("positions", mics.positions)

        models = model_per_iteration(source_model, settings.n_iter)
        self.source_model = nn.ModuleList(models) if isinstance(source_model, list | tuple) else source_model

        strength = as_real_tensor(prior_strength, "prior_strength")
        n_bins = self.stft.n_bins
        if strength.shape not in ((), (1,), (n_bins,), (settings.n_iter, 1), (settings.n_iter, n_bins)):
            raise InputError(
                f"prior_strength has shape {tuple(strength.shape)}: give a number, ({n_bins},) or ({n_iter}, {n_bins})"
            )
        if not (strength.isfinite() & (strength >= 0)).all():
            raise InputError("prior_strength is negative or not finite: give 1/σ², or 0 for no prior")
        self._hold("prior_strength", strength)
        self.prior_log_gain = nn.Parameter(torch.zeros(settings.n_iter, n_bins)) if settings.learn_prior else None

    def _hold(self, name: str, tensor: Tensor) -> None:
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:  # a copy, so that loading a state dict cannot change the caller's tensor
            self.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())

    @classmethod
    def paper(
        cls, mics: MicArray, sample_rate: int = 16_000, *, sigma2: Any = 40.0, lambda_e: float = 1e-3, **overrides: Any
    ) -> "GuidedIVA":
        """The paper's algorithm and settings, for input scaled to RMS 0.5. `sigma2` is a number or (freq,)."""
        prior: dict[str, Any] = {"prior_strength": 1 / as_real_tensor(sigma2, "sigma2"), "prior_ridge": lambda_e}
        return cls(mics, sample_rate, **(PAPER | prior | overrides))

    @classmethod
    def paper_gradient(cls, mics: MicArray, sample_rate: int = 16_000, **overrides: Any) -> "GuidedIVA":
        """A reconstruction of the paper's baseline, GC gradIVA: step 0.05, constraint weight 0.5, 350 iterations."""
        return cls(mics, sample_rate, **(PAPER_GRADIENT | overrides))

    @classmethod
    def moving(cls, mics: MicArray, sample_rate: int = 16_000, **overrides: Any) -> "GuidedIVA":
        """Settings for talkers who move, to be used with `separate_long` and a `Track`."""
        return cls(mics, sample_rate, **(MOVING | overrides))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings and what was learnt, but not the array, for `load` and the command line's `--model`."""
        from torchgiva.io.model_file import write_model  # the numerical core must load without the file readers

        settings = asdict(self.settings) | {"sample_rate": self.sample_rate}
        state = {name: tensor.cpu() for name, tensor in self.state_dict().items() if name != "positions"}
        write_model(Path(path), {"settings": settings, "source_model": describe(self.source_model), "state": state})

    @classmethod
    def load(cls, path: str | os.PathLike[str], mics: MicArray, **overrides: Any) -> "GuidedIVA":
        """Read what `save` wrote, for any array. `overrides` are constructor keywords."""
        from torchgiva.io.model_file import read_model

        content = read_model(Path(path))
        state = content["state"]
        saved = {"source_model": rebuild(content["source_model"]), "prior_strength": state["prior_strength"]}
        separator = cls(mics, **(content["settings"] | saved | overrides))
        try:
            separator.load_state_dict(
                state | {"positions": separator.positions, "prior_strength": separator.prior_strength}
            )
        except RuntimeError as error:
            raise InputError(
                f"what {path} has learnt does not fit these settings: keep its source model, and for a learnt prior "
                f"its n_iter and its rate of {content['settings']['sample_rate']} Hz"
            ) from error
        return separator

    def extra_repr(self) -> str:
        return f"{len(self.positions)} mics, {self.sample_rate} Hz, {self.stft}, n_iter={self.settings.n_iter}"

    def forward(
        self,
        waveform: Tensor,
        doa: Any = None,
        *,
        lengths: Any = None,
        elevation: Any = None,
        doa_std: Any = None,
        steering: Tensor | None = None,
        activity: Tensor | None = None,
    ) -> Tensor:
        """(..., mics, samples) -> (..., talkers, samples): each talker as the reference microphone hears them.

        doa, elevation, doa_std: degrees, as a list or (..., talkers). No `doa` separates blindly.
        lengths: samples per item of a padded batch, (...,). The output is zero beyond them.
        steering: complex (..., talkers, mics, freq), in place of `doa`.
        activity: from 0 to 1, (..., talkers, steps) or, with all of the batch's axes, (..., talkers, freq, steps).
        """
        cues = {"elevation": elevation, "doa_std": doa_std, "steering": steering, "activity": activity}
        # Inductor generates no code for complex operators, so tracing the iterations would cost minutes for nothing.
        separate = torch.compiler.disable(self.separate) if torch.compiler.is_compiling() else self.separate
        return separate(waveform, doa, lengths=lengths, **cues).waveform

    def separate(
        self,
        waveform: Tensor,
        doa: Any = None,
        *,
        lengths: Any = None,
        elevation: Any = None,
        doa_std: Any = None,
        steering: Tensor | None = None,
        activity: Tensor | None = None,
        start: Tensor | None = None,
        return_cost: bool = False,
    ) -> Separation:
        """`forward`, with the demixing matrices and more. `start` warm-starts from an earlier result's `demix`."""
        check = self.settings.check_values
        batch = as_batch(waveform, lengths, len(self.positions), check)
        cues = direction_cues(batch, self.positions, doa, elevation, doa_std, check)
        if steering is not None:
            if doa is not None:
                raise InputError("both doa and steering are given: pass only one")
            cues = replace(cues, steering=steering_cue(batch, steering, self.stft, check))
        if activity is not None:
            cues = replace(cues, activity=activity_cue(batch, activity, self.stft, check))
        if start is not None:
            start = flatten_batch(start, batch.shape, 3, "start")
            if check:
                require_finite(start, batch.shape, "start")
            cues = replace(cues, start=start)
        if (self.settings.n_sources or cues.n_guided) < cues.n_guided:
            raise InputError(f"{cues.n_guided} directions but n_sources={self.settings.n_sources}: raise n_sources")

        results = [
            self._run(
                batch.waveform[items],
                None if batch.lengths is None else batch.lengths[items],
                cues.select(items),
                return_cost,
            )
            for items in self._groups(batch.waveform)
        ]
        joined = (
            None if parts[0] is None else restore_batch(parts[0] if len(parts) == 1 else torch.cat(parts), batch.shape)
            for parts in zip(*(vars(result).values() for result in results), strict=True)
        )
        return Separation(*joined)  # type: ignore[arg-type]

    def _groups(self, waveform: Tensor) -> list[slice]:
        n_items, n_mics, n_samples = waveform.shape
        # A network in training may keep batch statistics, so it gets the batch whole.
        if waveform.device.type != "cpu" or (self.training and isinstance(self.source_model, nn.Module)):
            return [slice(None)]
        size = max(1, _CPU_GROUP_ELEMENTS // (n_mics * self.stft.n_bins * self.stft.n_frames(n_samples)))
        return [slice(first, first + size) for first in range(0, n_items, size)]

    def _strength_schedule(self, like: Tensor) -> Tensor:
        """(n_iter, freq)."""
        n_iter = self.settings.n_iter
        strength = self.prior_strength.to(like).clamp_min(0).expand(n_iter, self.stft.n_bins)
        if self.settings.fade:
            progress = torch.arange(n_iter, dtype=like.dtype, device=like.device)[:, None] / n_iter
            strength = strength * (1 - progress).square()
        if self.prior_log_gain is not None:
            strength = strength * self.prior_log_gain.to(like).clamp_max(20).exp()
        return strength

    def _steering(self, cues: Cues, waveform: Tensor, n_others: int) -> tuple[Tensor | None, Tensor | None]:
        """Steering vectors of the given talkers and of `n_others` that are looked for, and which rows are talkers."""
        if cues.azimuth is None:
            return cues.steering, None
        speed = self.settings.speed_of_sound
        frequencies = self.stft.frequencies(self.sample_rate, waveform.device)
        steer = partial(functional.steering_vectors, self.positions, frequencies=frequencies, speed_of_sound=speed)
        steering = steer(cues.azimuth, elevation=cues.elevation)
        if not n_others or not has_data(self.positions):
            return steering, None
        positions = self.positions.detach().cpu().double()
        votes = direction_votes(waveform, positions, self.sample_rate, speed)
        others, found = find_others(votes, positions, cues.azimuth.detach(), n_others)
        steering = torch.cat([steering, steer(others) * found[:, :, None, None]], 1)
        # The first other row is a talker even without a direction: it may be one that the search cannot resolve.
        return steering, nn.functional.pad(found[:, 1:], (2, 0), value=True)

    def _run(self, waveform: Tensor, lengths: Tensor | None, cues: Cues, return_cost: bool) -> Separation:
        """Separate one flat, checked batch."""
        settings, (n_mics, n_samples) = self.settings, waveform.shape[1:]
        waveform, gain = normalize_level(waveform, lengths)
        if settings.dereverb:
            waveform = dereverberate(
                waveform, lengths, self.sample_rate, settings.dereverb_taps, settings.dereverb_delay
            )
        spec = self.stft.analyze(waveform)
        frames = None if lengths is None else self.stft.n_frames(lengths)

        n_outputs = settings.n_sources or cues.n_guided or (n_mics if cues.activity is None else cues.activity.shape[1])
        n_rows = guidance.count_rows(settings, cues, n_outputs, n_mics)
        if cues.azimuth is not None and settings.refine:
            bin_width = self.sample_rate / self.stft.n_fft
            cues = guidance.refined(cues, spec, bin_width, self.positions, settings.speed_of_sound)
        n_others = n_rows - 1 if settings.find_others and n_outputs == 1 else 0
        steering, present = self._steering(cues, waveform, n_others)

        n_heard_bins = settings.model_bandwidth * self.stft.n_fft / self.sample_rate
        models = model_per_iteration(self.source_model, settings.n_iter)
        models = [limit_bandwidth(model, n_heard_bins, self.stft.n_bins) for model in models]
        amplitude = (models[0] if models else as_source_model("gauss")).output_amplitude(self.stft.n_bins)
        start = cues.start
        if start is None and settings.start == "directions" and steering is not None:
            start = functional.null_steering(steering, n_rows)
        normalize_start = start is not None
        if start is None and settings.start == "balanced":
            start = guidance.balanced_identity(spec, spec.shape[-1] if frames is None else frames, n_rows, amplitude)

        is_gradient = settings.update == "gradient"
        result = functional.iva(
            spec,
            None if steering is None else guidance.build_prior(settings, steering, cues.std, n_rows, amplitude),
            n_sources=n_rows,
            n_iter=settings.n_iter,
            source_model=models,
            update=partial(natural_gradient, step_size=settings.step_size) if is_gradient else settings.update,
            strength=self._strength_schedule(waveform),
            start=start,
            normalize_start=normalize_start,
            frames=frames,
            activity=cues.activity,
            present=present,
            scale=settings.scale,
            ref_mic=settings.ref_mic,
            n_outputs=n_outputs,
            return_cost=return_cost,
            backward=settings.backward,
            grad_iters=settings.grad_iters,
            backend=settings.backend,
            sensor_floor=settings.sensor_floor,
            diffuse_floor=settings.diffuse_floor,
        )
        talkers = clear_padding(self.stft.synthesize(result.sources, n_samples), lengths) * gain
        return Separation(talkers, result.demix, cues.azimuth, result.cost, result.cost_without_prior)
