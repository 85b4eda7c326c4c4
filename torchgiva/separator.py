"""The separator: from a waveform and directions to each talker's waveform."""

import os
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.stateless import _reparametrize_module

from torchgiva.backends import choose_stft
from torchgiva.configured import ConfiguredModule
from torchgiva.errors import SAMPLE_RATES, InputError, collected_warnings, require_number
from torchgiva.export.compiled import description_of, runs_as_operator, separate_as_operator, state_of
from torchgiva.export.tracing import with_traced_shape
from torchgiva.inputs.cues import Cues, collect_cues, require_separable
from torchgiva.inputs.health import warn_about_recording, warn_about_size
from torchgiva.inputs.observation import Array, Observation
from torchgiva.inputs.ragged import Alike, alike_items, reassembled
from torchgiva.inputs.waveform import Batch, as_batch
from torchgiva.linear import demixing, guidance
from torchgiva.linear.dereverb import dereverberate
from torchgiva.linear.schedule import schedule_for
from torchgiva.models import ModelChoice, model_per_iteration
from torchgiva.postfilter.offline import limited
from torchgiva.postfilter.refit import low_band, refit
from torchgiva.settings import (
    DECLARED,
    MOVING,
    PAPER,
    PAPER_GRADIENT,
    PRIOR_STRENGTH,
    Settings,
    with_settings_described,
)
from torchgiva.signal.channels import channel_power, first_live
from torchgiva.signal.level import clear_padding, normalize_level
from torchgiva.spatial.array import MAX_MICS, MicArray, as_array, as_real_tensor
from torchgiva.spatial.shape import shape_of
from torchgiva.tensors.opaque import as_one_operation, is_transformed
from torchgiva.tensors.precision import recomputed
from torchgiva.tensors.shapes import has_data, on_own_device, restore_batch
from torchgiva.updates.own import own_update

_CPU_GROUP_ELEMENTS = 1 << 20  # of spectrogram per thread at a time: beyond the cache, a larger group is only slower


@dataclass(frozen=True)
class Separation:
    waveform: Tensor  # (..., talkers, samples)
    demix: Tensor  # (..., freq, modelled sources, mics), for the input at the reference level
    doa: Tensor | None  # (..., talkers): the azimuths after refinement
    cost: Tensor | None  # (..., n_iter + 1)
    cost_without_prior: Tensor | None
    iterations: Tensor | None = None  # (n_iter, ..., talkers, samples): the linear stage's output after each


def _is_plain_export(waveform: Tensor) -> bool:
    """An export of fixed shapes is made of PyTorch's own operations, so that it runs without this package."""
    is_traced = torch.compiler.is_exporting() and not torch.compiler.is_dynamo_compiling()
    return is_traced and all(isinstance(size, int) for size in waveform.shape)


def _require_enough_mics(settings: Settings, n_mics: int) -> None:
    require_number("ref_mic", settings.ref_mic or 0, 0, n_mics - 1)
    if (settings.n_sources or 0) > n_mics:
        raise InputError(f"more sources ({settings.n_sources}) than microphones ({n_mics}): ask for at most {n_mics}")


class _Wanted(NamedTuple):
    """What one call asks for."""

    n_iter: int | None
    return_cost: bool
    return_iterations: bool


@runs_as_operator
@with_settings_described(DECLARED)
class GuidedIVA(ConfiguredModule):
    """Independent vector analysis whose output k is the talker at `doa[k]`.

    Args:
        mics: The array. Its rows are in the order of the waveform's channels. With None it takes any number of
            channels, and is guided by `activity` or `steering`, or is blind.
        sample_rate: In Hz.
        source_model: "band", "laplace", "gauss", "student", "nmf", a module, or a list with one of them per iteration.
        prior_strength: 1/σ². A number, (freq,) or (n_iter, freq or 1); a parameter is learnt.
        **more_settings: Any of the settings below. `update` and `postfilter` also take a module of your own.
        <settings>

    Raises:
        InputError: If a setting is unknown or out of range, or two do not go together.

    Examples:
        >>> separator = tg.GuidedIVA(tg.MicArray.linear(2, 0.2), 16000)
        >>> separator(torch.randn(3, 2, 16000), doa=[45, 135]).shape
        torch.Size([3, 2, 16000])
    """

    def __init__(
        self,
        mics: MicArray | None,
        sample_rate: int = 16_000,
        *,
        n_sources: int | None = None,
        n_iter: int | None = None,
        n_fft: int | None = None,
        hop_length: int | None = None,
        source_model: ModelChoice = "band",
        update: str | nn.Module = Settings.update,
        prior_strength: Any = PRIOR_STRENGTH,
        dereverb: bool = Settings.dereverb,
        postfilter: str | nn.Module = Settings.postfilter,
        backward: str = Settings.backward,
        backend: str = Settings.backend,
        **more_settings: Any,
    ) -> None:
        super().__init__()
        named: dict[str, Any] = {"n_sources": n_sources, "n_fft": n_fft, "hop_length": hop_length, "dereverb": dereverb}
        named |= {"backward": backward, "backend": backend}
        named["update"] = Settings.update if isinstance(update, nn.Module) else update
        named["postfilter"] = "off" if isinstance(postfilter, nn.Module) else postfilter
        self.own_update = update if isinstance(update, nn.Module) else None
        self.own_postfilter = postfilter if isinstance(postfilter, nn.Module) else None
        self._keywords = named | more_settings | ({} if n_iter is None else {"n_iter": n_iter})
        self.sample_rate: int = require_number("sample_rate", sample_rate, *SAMPLE_RATES, whole=True)
        positions: Any = None if mics is None else as_array(mics).positions
        strength, most_mics = (
            as_real_tensor(prior_strength, "prior_strength"),
            MAX_MICS if mics is None else len(positions),
        )
        # The positions are no buffer, since DistributedDataParallel would give every rank the first one's.
        self.positions = positions if positions is None or positions.requires_grad else positions.clone()
        if isinstance(strength, nn.Parameter):
            self.prior_strength = strength
        else:  # a copy, so that loading a state dict cannot change the caller's tensor
            self.register_buffer("prior_strength", strength if strength.requires_grad else strength.clone())
        self._shape = None if positions is None else shape_of(positions)
        self._configure(source_model)

        settings, n_bins = self.settings, self.stft.n_bins
        _require_enough_mics(settings, most_mics)
        models = model_per_iteration(source_model, settings.n_iter)
        self.source_model = nn.ModuleList(models) if isinstance(source_model, list | tuple) else source_model
        if strength.shape not in ((), (1,), (n_bins,), (settings.n_iter, 1), (settings.n_iter, n_bins)):
            raise InputError(
                f"prior_strength has shape {tuple(strength.shape)}: "
                f"give a number, ({n_bins},) or ({settings.n_iter}, {n_bins})"
            )
        if not (strength.isfinite() & (strength >= 0)).all():
            raise InputError("prior_strength is negative or not finite: give 1/σ², or 0 for no prior")
        self.prior_log_gain = nn.Parameter(torch.zeros(settings.n_iter, n_bins)) if settings.learn_prior else None
        self._description = description_of(self)

    @classmethod
    def paper(
        cls, mics: MicArray, sample_rate: int = 16_000, *, sigma2: Any = 40.0, lambda_e: float = 1e-3, **overrides: Any
    ) -> "GuidedIVA":
        """The paper's algorithm and settings, for input scaled to RMS 0.5.

        Args:
            mics: The array.
            sample_rate: In Hz.
            sigma2: The prior's variance σ², a number or (freq,).
            lambda_e: The prior's ridge λ_E.
            **overrides: Keywords of the constructor.

        Returns:
            The separator.

        Examples:
            >>> tg.GuidedIVA.paper(tg.MicArray.linear(2, 0.21)).settings.n_iter
            100
        """
        prior: dict[str, Any] = {"prior_strength": 1 / as_real_tensor(sigma2, "sigma2"), "prior_ridge": lambda_e}
        return cls(mics, sample_rate, **(PAPER | prior | overrides))

    @classmethod
    def paper_gradient(cls, mics: MicArray, sample_rate: int = 16_000, **overrides: Any) -> "GuidedIVA":
        """A reconstruction of the paper's baseline, GC gradIVA: step 0.05, constraint weight 0.5, 350 iterations.

        Args:
            mics: The array.
            sample_rate: In Hz.
            **overrides: Keywords of the constructor.

        Returns:
            The separator.

        Examples:
            >>> tg.GuidedIVA.paper_gradient(tg.MicArray.linear(2, 0.21)).settings.update
            'gradient'
        """
        return cls(mics, sample_rate, **(PAPER_GRADIENT | overrides))

    @classmethod
    def moving(cls, mics: MicArray, sample_rate: int = 16_000, **overrides: Any) -> "GuidedIVA":
        """Settings for talkers who move, to be used with `separate_long` and a `Track`.

        Args:
            mics: The array.
            sample_rate: In Hz.
            **overrides: Keywords of the constructor.

        Returns:
            The separator.

        Examples:
            >>> tg.GuidedIVA.moving(tg.MicArray.linear(2, 0.21)).settings.window_seconds
            0.256
        """
        return cls(mics, sample_rate, **(MOVING | overrides))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings and what was learnt, but not the array, for `load` and the command line's `--model`.

        Args:
            path: The file to write. Of a stage of your own class, it holds the weights and no code.

        Examples:
            >>> tg.GuidedIVA(tg.MicArray.linear(2, 0.2), n_iter=5).save("model.pt")
        """
        from torchgiva.export.saved import save_separator

        save_separator(Path(path), self)

    @classmethod
    def load(cls, path: str | os.PathLike[str], mics: MicArray | None = None, **overrides: Any) -> "GuidedIVA":
        """Read what `save` wrote, for any array.

        Args:
            path: The model file.
            mics: The array to use it with, if directions are to guide it.
            **overrides: Keywords of the constructor. Pass an instance for each stage that was of your own class, as
                `source_model`, `update` or `postfilter`. It gets the stored weights.

        Returns:
            The separator, with the revision that it was saved with.

        Raises:
            InputError: If the file is no model file, or is from a later release.

        Examples:
            >>> tg.GuidedIVA(tg.MicArray.linear(2, 0.2), n_iter=5).save("model.pt")
            >>> tg.GuidedIVA.load("model.pt", tg.MicArray.circular(4, 0.05)).settings.n_iter
            5
        """
        from torchgiva.export.saved import load_separator

        return load_separator(Path(path), partial(cls, mics), overrides)

    def _variant(self, mics: MicArray | None, **overrides: Any) -> "GuidedIVA":
        """For another array or other settings, with a copy of what this one has learnt."""
        own: dict[str, Any] = {
            "source_model": deepcopy(self.source_model),
            "prior_strength": self.prior_strength.detach(),
        }
        own |= deepcopy(self._own_stages())
        if isinstance(own["source_model"], nn.ModuleList):
            own["source_model"] = list(own["source_model"])
        keywords: dict[str, Any] = {"sample_rate": self.sample_rate} | self._keywords | own | overrides
        variant = type(self)(mics, **keywords)
        learnt = {name: value for name, value in self.state_dict().items() if name != "positions"}
        try:
            variant.load_state_dict(learnt, strict=False)
        except RuntimeError as error:
            raise InputError(
                f"what the model has learnt does not fit these settings: keep its n_iter and its {self.sample_rate} Hz"
            ) from error
        return variant

    def extra_repr(self) -> str:
        mics = "any" if self.positions is None else len(self.positions)
        return f"{mics} mics, {self.sample_rate} Hz, {self.stft}, n_iter={self.settings.n_iter}"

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
        n_mics: Any = None,
        n_talkers: Any = None,
    ) -> Tensor:
        """Separate a batch.

        Args:
            waveform: (..., mics, samples), as floats or integer PCM.
            doa: Azimuths in degrees, as a list or (..., talkers). With no `doa`, `steering` or `activity` it is blind.
            lengths: Samples per item of a padded batch, (...,). The output is zero beyond them.
            elevation: Degrees above the x-y plane, for all talkers or each.
            doa_std: How far the azimuths may be off, in degrees.
            steering: Complex (..., talkers, mics, freq), in place of `doa`.
            activity: From 0 to 1, (..., talkers, steps) or, with all of the batch's axes, (..., talkers, freq, steps).
            n_mics: How many of the channels are each item's own, (...,). The others may hold anything.
            n_talkers: How many of the talkers are, (...,). The outputs beyond them are zero. Keep both counts on the
                CPU, or a GPU has to wait for them.

        Returns:
            (..., talkers, samples): each talker as the reference microphone hears them, or their beam with `beam`.

        Raises:
            InputError: If a shape does not fit, or a value is NaN or infinite.

        Examples:
            >>> separator = tg.GuidedIVA(tg.MicArray.linear(2, 0.2))
            >>> talkers = separator(torch.randn(2, 2, 16000), [45, 135], lengths=[16000, 9000])
            >>> bool(talkers[1, :, 9000:].any())
            False
        """
        cues = {"elevation": elevation, "doa_std": doa_std, "steering": steering, "activity": activity}
        cues |= {name: value for name, value in (("n_mics", n_mics), ("n_talkers", n_talkers)) if value is not None}
        if torch.compiler.is_compiling() and not _is_plain_export(waveform):
            return separate_as_operator(self, waveform, {"doa": doa, "lengths": lengths} | cues)
        return self.separate(waveform, doa, lengths=lengths, **cues).waveform

    @on_own_device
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
        ref_mics: Any = None,
        n_mics: Any = None,
        n_talkers: Any = None,
        n_iter: int | None = None,
        return_iterations: bool = False,
    ) -> Separation:
        """`forward`, with the demixing matrices and more.

        Args:
            waveform: (..., mics, samples), as floats or integer PCM.
            doa: Azimuths in degrees, as a list or (..., talkers). With no `doa`, `steering` or `activity` it is blind.
            lengths: Samples per item of a padded batch, (...,). The output is zero beyond them.
            elevation: Degrees above the x-y plane, for all talkers or each.
            doa_std: How far the azimuths may be off, in degrees.
            steering: Complex (..., talkers, mics, freq), in place of `doa`.
            activity: From 0 to 1, (..., talkers, steps) or, with all of the batch's axes, (..., talkers, freq, steps).
            n_mics: How many of the channels are each item's own, (...,). The others may hold anything.
            n_talkers: How many of the talkers are, (...,). The outputs beyond them are zero. Keep both counts on the
                CPU, or a GPU has to wait for them.
            start: An earlier result's `demix`, to start from.
            return_cost: Whether to work out the cost after each iteration.
            ref_mics: A list with the microphone that hears each output, in place of `ref_mic` and `beam`.
            n_iter: The number of iterations for this call. What was learnt for each is stretched over them.
            return_iterations: Whether to return the linear stage's waveform after each iteration, with gradients.

        Returns:
            Its `waveform`, `demix` (..., freq, sources, mics), refined `doa`, `cost` and `cost_without_prior`, and its
            `iterations`, (n_iter, ..., talkers, samples).

        Raises:
            InputError: If a shape does not fit, or a value is NaN or infinite.

        Examples:
            >>> separator = tg.GuidedIVA(tg.MicArray.linear(2, 0.2), n_iter=5)
            >>> separator.separate(torch.randn(2, 16000), [45, 135], return_cost=True).cost.shape
            torch.Size([6])
        """
        given = {"doa": doa, "elevation": elevation, "doa_std": doa_std, "steering": steering, "activity": activity}
        given |= {"start": start, "ref_mics": ref_mics}
        wanted = _Wanted(n_iter, return_cost, return_iterations)
        if is_transformed():
            more = {"lengths": lengths, "n_mics": n_mics, "n_talkers": n_talkers} | wanted._asdict()
            return as_one_operation(self._with_state, state_of(self), waveform, **given, **more)
        if n_mics is None and n_talkers is None:
            n_channels = None if self.positions is None else len(self.positions)
            batch = as_batch(with_traced_shape(waveform), lengths, n_channels, self.settings.check_values)
            shape, fields = batch.shape, self._separate_alike(batch, given, wanted)
        else:
            groups, shape, n_rows = alike_items(waveform, lengths, given, n_mics, n_talkers, self.settings.check_values)
            talkers, *others = zip(
                *(self._separate_group(group, wanted, shape.numel()) for group in groups), strict=True
            )
            fields = [reassembled(talkers, groups, (n_rows or 1, waveform.shape[-1]))]
            fields += [reassembled(parts, groups) for parts in others]
            if (history := fields[-1]) is not None and fields[0] is not None:
                missing = (fields[0].shape[-axis] - history.shape[-axis] for axis in (1, 2))
                fields[-1] = nn.functional.pad(history, [n for count in missing for n in (0, count)])
        *fields, history = (None if field is None else restore_batch(field, shape) for field in fields)
        return Separation(*fields, None if history is None else history.movedim(-3, 0))  # type: ignore[arg-type, call-arg]

    def _settings_for(self, n_mics: int, n_iter: int | None) -> Settings:
        if n_iter is None and self._has_default_iterations:
            n_iter = self.settings.method.array_defaults["n_iter"] if n_mics > 2 else Settings.n_iter
        return self.settings if n_iter in (None, self.settings.n_iter) else replace(self.settings, n_iter=n_iter)  # type: ignore[arg-type]

    def _separate_group(self, group: Alike, wanted: _Wanted, n_items: int) -> list[Tensor | None]:
        """Part of a ragged batch. One channel cannot be separated, so each of its talkers gets it as it is."""
        items, waveform, lengths, given, n_talkers = group
        if waveform.shape[1] == 1 or n_talkers == 0:
            sound = clear_padding(waveform[:, :1], None if lengths is None else lengths.to(waveform.device))
            return [sound.expand(-1, 1 if n_talkers is None else n_talkers, -1), *[None] * 5]
        if self.positions is not None and waveform.shape[1] > len(self.positions):
            raise InputError(
                f"item {items[0]} has more channels than the array's {len(self.positions)}: correct n_mics"
            )
        with collected_warnings() as doubts:
            batch = as_batch(waveform, lengths, waveform.shape[1], self.settings.check_values)
            fields = self._separate_alike(batch, given, wanted, n_talkers, trims=True)
        for item, doubt in doubts:
            for own in items if item is None else [items[item]]:
                doubt.warn(own, n_items)
        return fields

    def _separate_alike(
        self, batch: Batch, given: dict[str, Any], wanted: _Wanted, n_talkers: int | None = None, trims: bool = False
    ) -> list[Tensor | None]:
        """The fields of a `Separation`, with one batch axis first. It `trims` the padding that all items have."""
        waveform, array = batch.waveform, self._array(batch.waveform)
        settings = self._settings_for(waveform.shape[1], wanted.n_iter)
        cues = collect_cues(batch, None if array is None else array.shape, self.stft, settings.check_values, given)
        if n_talkers and not cues.is_guided:
            settings = replace(settings, n_sources=n_talkers)
        _require_enough_mics(settings, waveform.shape[1])
        require_separable(cues, waveform.shape[1], settings.n_sources, self.postfilter is not None)
        if trims and batch.host_lengths:
            waveform = waveform[..., : max(1, *batch.host_lengths)]
            n_frames = self.stft.n_frames(waveform.shape[-1])
            cues = replace(cues, activity=None if cues.activity is None else cues.activity[..., :n_frames])
        results = [
            self._run(
                array,
                replace(batch, waveform=waveform).select(items),
                cues.select(items),
                settings,
                wanted,
                (items.start or 0, len(waveform)),
            )
            for items in self._groups(waveform)
        ]
        parts = zip(*(vars(result).values() for result in results), strict=True)
        return [own[0] if own[0] is None or len(own) == 1 else torch.cat(own) for own in parts]

    def _with_state(self, state: dict[str, Tensor], *arguments: Any, **keywords: Any) -> Separation:
        with _reparametrize_module(self, state):
            return self.separate(*arguments, **keywords)

    def _groups(self, waveform: Tensor) -> list[slice]:
        n_items, n_mics, n_samples = waveform.shape
        # A network in training may keep batch statistics, so it gets the batch whole.
        if waveform.device.type != "cpu" or (self.training and isinstance(self.source_model, nn.Module)):
            return [slice(None)]
        n_elements = n_mics * self.stft.n_bins * self.stft.n_frames(n_samples)
        size = max(1, _CPU_GROUP_ELEMENTS * torch.get_num_threads() // n_elements)
        return [slice(first, first + size) for first in range(0, n_items, size)]

    def _array(self, waveform: Tensor) -> Array | None:
        """An item with fewer channels has the array's first microphones."""
        if self._shape is None:
            return None
        # Reading positions back would make a GPU wait, and a trace cannot read them at all.
        is_readable = has_data(waveform) and self.positions.is_cpu and has_data(self.positions.detach())
        shape = shape_of(self.positions) if is_readable else self._shape
        positions = self.positions if waveform.is_cpu else self.positions.to(waveform.dtype)
        if (n_mics := waveform.shape[1]) < len(positions):
            positions, shape = positions[:n_mics], shape_of(torch.tensor(shape.points[:n_mics], device="cpu"))
        return Array(positions, shape, self.settings.speed_of_sound)

    def _tied_to_all_weights(self, gain: Tensor) -> Tensor:
        """DistributedDataParallel fails on a parameter that a step did not use, as a prior without directions is."""
        if not (torch.is_grad_enabled() and torch.distributed.is_available() and torch.distributed.is_initialized()):
            return gain
        firsts = [weight.flatten()[:1].to(gain) for weight in self.parameters() if weight.requires_grad]
        return gain + 0 * torch.cat(firsts).sum() if firsts else gain

    def _run(
        self, array: Array | None, batch: Batch, cues: Cues, settings: Settings, wanted: _Wanted, place: tuple[int, int]
    ) -> Separation:
        """The stages, on a flat and checked group. `place` is its first item's number, and the batch's size."""
        are_talkers = cues.is_guided or (settings.n_sources and guidance.finds_talkers(cues, settings))
        postfilter = self.postfilter if are_talkers or settings.postfilter == "neural" else None
        lengths, (waveform, gain) = batch.lengths, normalize_level(batch.waveform, batch.lengths)
        stft, gain = choose_stft(settings.backend, self.stft, waveform), self._tied_to_all_weights(gain)
        observed = Observation(waveform, lengths, self.sample_rate, array, stft)
        if is_checked := settings.check_values and has_data(waveform):
            faulty = warn_about_recording(observed, cues, settings.ref_mic, *place)
        reference = first_live(channel_power(waveform, lengths)) if settings.ref_mic is None else settings.ref_mic
        reference = reference if cues.ref_mics is None else cues.ref_mics
        if settings.dereverb:
            dry = dereverberate(waveform, lengths, self.sample_rate, settings, batch.host_lengths)
            observed = replace(observed, waveform=dry)
        cues = guidance.refined(cues, observed, settings)
        guide = guidance.guide_for(cues, observed, settings)
        if is_checked and guide.measured is not None and cues.elevation is not None:
            warn_about_size(observed.array, guide.measured, cues.elevation, faulty, *place)
        schedule = schedule_for(observed, settings, self.source_model, self.prior_strength, self.prior_log_gain)
        update = None if self.own_update is None else partial(own_update, self.own_update)
        iterations = demixing.Iterations(settings, schedule, wanted.return_cost, wanted.return_iterations, update)
        result, demix, *costs, history = demixing.separate(
            observed, guide, reference, iterations, postfilter is not None
        )
        history = None if history is None else history * gain[:, None]
        if postfilter is None:
            talkers = result.talkers if self.own_postfilter is None else self._own_filtered(result.talkers, observed)
            return Separation(talkers * gain, demix, cues.azimuth, costs[0], costs[1], history)
        low = low_band(observed) if settings.method.refits and result.beams is None else None
        observed = replace(observed)  # without its spectrogram, to make room

        def filter_talkers(*_: Tensor) -> Tensor:
            filtered = postfilter(observed, guide, result, reference)
            filtered = filtered if low is None else refit(observed, low, reference, filtered, settings.backend)
            return limited(filtered, result.talkers, settings.max_attenuation) * gain

        talkers = recomputed(filter_talkers, result.talkers, *postfilter.parameters())
        return Separation(talkers, demix, cues.azimuth, costs[0], costs[1], history)

    def _own_filtered(self, talkers: Tensor, observed: Observation) -> Tensor:
        assert self.own_postfilter is not None
        filtered = self.own_postfilter(talkers, observed.waveform)
        if not isinstance(filtered, Tensor) or filtered.shape != talkers.shape:
            found = tuple(filtered.shape) if isinstance(filtered, Tensor) else type(filtered).__name__
            raise InputError(
                f"the post-filter returned {found} for talkers of shape {tuple(talkers.shape)}: keep that shape"
            )
        return limited(clear_padding(filtered.to(talkers), observed.lengths), talkers, self.settings.max_attenuation)
