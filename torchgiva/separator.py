"""The separator: from a waveform and directions to each talker's waveform."""

import os
from collections.abc import Callable
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.stateless import _reparametrize_module

from torchgiva.backends import choose_stft
from torchgiva.errors import SAMPLE_RATES, InputError, require_number, warn
from torchgiva.export.compiled import description_of, runs_as_operator, separate_as_operator, state_of
from torchgiva.export.tracing import with_traced_shape
from torchgiva.inputs.cues import Cues, collect_cues, require_separable
from torchgiva.inputs.health import warn_about_recording, warn_about_size
from torchgiva.inputs.observation import Array, Observation
from torchgiva.inputs.waveform import as_batch
from torchgiva.linear import demixing, guidance
from torchgiva.linear.dereverb import dereverberate
from torchgiva.linear.schedule import schedule_for
from torchgiva.models import ModelChoice, model_per_iteration
from torchgiva.postfilter.offline import PostFilter, limited
from torchgiva.postfilter.refit import low_band, refit
from torchgiva.revisions import LATER_SETTINGS, LATEST, earliest_with
from torchgiva.settings import (
    DECLARED,
    MOVING,
    PAPER,
    PAPER_GRADIENT,
    PRIOR_STRENGTH,
    Settings,
    of_first_release,
    with_settings_described,
)
from torchgiva.signal.channels import channel_power, first_live
from torchgiva.signal.level import normalize_level
from torchgiva.spatial.array import MicArray, as_array, as_real_tensor
from torchgiva.spatial.shape import shape_of
from torchgiva.tensors.opaque import as_one_operation, is_transformed
from torchgiva.tensors.precision import recomputed
from torchgiva.tensors.shapes import has_data, on_own_device, restore_batch

_CPU_GROUP_ELEMENTS = 1 << 20  # of spectrogram per thread at a time: beyond the cache, a larger group is only slower


@dataclass(frozen=True)
class Separation:
    waveform: Tensor  # (..., talkers, samples)
    demix: Tensor  # (..., freq, modelled sources, mics), for the input at the reference level
    doa: Tensor | None  # (..., talkers): the azimuths after refinement
    cost: Tensor | None  # (..., n_iter + 1)
    cost_without_prior: Tensor | None


def _is_plain_export(waveform: Tensor) -> bool:
    """An export of fixed shapes is made of PyTorch's own operations, so that it runs without this package."""
    is_traced = torch.compiler.is_exporting() and not torch.compiler.is_dynamo_compiling()
    return is_traced and all(isinstance(size, int) for size in waveform.shape)


@runs_as_operator
@with_settings_described(DECLARED)
class GuidedIVA(nn.Module):
    """Independent vector analysis whose output k is the talker at `doa[k]`.

    Args:
        mics: The array. Its rows are in the order of the waveform's channels.
        sample_rate: In Hz.
        source_model: "band", "laplace", "gauss", "nmf", a module, or a list with one of them per iteration.
        prior_strength: 1/σ². A number, (freq,) or (n_iter, freq or 1); a parameter is learnt.
        **more_settings: Any of the settings below.
        <settings>

    Raises:
        InputError: If a setting is unknown or out of range, or two do not go together.

    Examples:
        >>> separator = tg.GuidedIVA(tg.MicArray.linear(2, 0.2), 16000)
        >>> separator(torch.randn(3, 2, 16000), doa=[45, 135]).shape
        torch.Size([3, 2, 16000])
    """

    positions: Tensor
    prior_strength: Tensor

    def __init__(
        self,
        mics: MicArray,
        sample_rate: int = 16_000,
        *,
        n_sources: int | None = None,
        n_iter: int | None = None,
        n_fft: int | None = None,
        hop_length: int | None = None,
        source_model: ModelChoice = "band",
        update: str = Settings.update,
        prior_strength: Any = PRIOR_STRENGTH,
        dereverb: bool = Settings.dereverb,
        postfilter: str = Settings.postfilter,
        backward: str = Settings.backward,
        backend: str = Settings.backend,
        **more_settings: Any,
    ) -> None:
        super().__init__()
        named = {"n_sources": n_sources, "n_fft": n_fft, "hop_length": hop_length, "update": update}
        named |= {"dereverb": dereverb, "postfilter": postfilter, "backward": backward, "backend": backend}
        self._keywords = named | more_settings | ({} if n_iter is None else {"n_iter": n_iter})
        self.sample_rate: int = require_number("sample_rate", sample_rate, *SAMPLE_RATES, whole=True)
        mics, strength = as_array(mics), as_real_tensor(prior_strength, "prior_strength")
        self._hold("positions", mics.positions)
        self._hold("prior_strength", strength)
        self._shape = shape_of(mics.positions)
        self._configure(source_model)

        settings, n_bins = self.settings, self.stft.n_bins
        require_number("ref_mic", settings.ref_mic or 0, 0, len(mics) - 1)
        if (settings.n_sources or 0) > len(mics):
            raise InputError(f"more sources ({n_sources}) than microphones ({len(mics)}): ask for at most {len(mics)}")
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

    def _configure(self, source_model: ModelChoice) -> None:
        """Derive from the constructor's keywords all that a revision decides."""
        is_named = isinstance(source_model, str)
        learns, before = not is_named or self.prior_strength.ndim == 2, getattr(self, "settings", None)
        self.settings = settings = Settings.from_keywords(self._keywords, learns, len(self.positions))
        self.stft = settings.stft(self.sample_rate)
        self._version = settings.revision  # of the state dict
        suits = is_named and settings.method.auto_postfilter and settings.scale != "none"
        is_wanted = settings.postfilter == "neural" or (settings.postfilter == "auto" and suits)
        if settings.learn_postfilter and not is_wanted:
            raise InputError("learn_postfilter is set, but the post-filter is off: set postfilter to 'neural'")
        has_one = getattr(self, "postfilter", None) is not None
        # Learnt weights stay, since an optimiser may hold them.
        if not (is_wanted and has_one and (settings.learn_postfilter or before == settings)):
            self.postfilter = PostFilter(settings).to(self.positions.device) if is_wanted else None

    def _hold(self, name: str, tensor: Tensor) -> None:
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:  # a copy, so that loading a state dict cannot change the caller's tensor
            self.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_keywords" not in state:  # pickled by the first release
            self._keywords, self._shape = of_first_release(asdict(self.settings)), shape_of(self.positions)
            self._configure(self.source_model)
        elif self.settings.revision != LATEST:
            self._keywords = self._keywords | {"revision": self.settings.revision}
        self._description = description_of(self)

    @property
    def _has_default_iterations(self) -> bool:
        """Whether their number is an array's default, which neither the caller nor anything learnt has fixed."""
        return "n_iter" not in self._keywords and self.settings.n_iter == self.settings.method.array_defaults.get(
            "n_iter"
        )

    def _changed_settings(self) -> list[str]:
        """Those that an earlier revision could not do justice to, if it did not know them."""
        names = ("learn_postfilter", *LATER_SETTINGS)
        return [name for name in names if getattr(self.settings, name) != getattr(Settings, name)]

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *more: Any) -> None:
        stored, needed = metadata.get("version"), earliest_with(self._changed_settings())
        if stored in range(needed, LATEST) and "revision" not in self._keywords:
            self._keywords = self._keywords | {"revision": stored}
            self._configure(self.source_model)
        super()._load_from_state_dict(state, prefix, metadata, *more)
        if has_data(self.positions):
            before, self._shape = self._shape, shape_of(self.positions)
            moved = (
                torch.tensor(before.points) - torch.tensor(self._shape.points)
            ).abs().max() > 1e-3 * before.aperture
            if moved and not isinstance(self.positions, nn.Parameter):
                warn(
                    "other array",
                    "the state dict holds another array, whose positions now replace yours: "
                    "to keep yours, use GuidedIVA.load, or drop 'positions' and pass strict=False",
                )
        self._description = description_of(self)

    def _apply(self, convert: Callable[[Tensor], Tensor], recurse: bool = True) -> "GuidedIVA":
        def narrowing(tensor: Tensor) -> Tensor:
            try:
                return convert(tensor)
            except TypeError:  # Apple's GPUs have no float64
                return convert(tensor.float())

        return super()._apply(narrowing, recurse)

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
            path: The file to write.

        Raises:
            InputError: If the source model is a class of your own. Use `state_dict` for that.

        Examples:
            >>> tg.GuidedIVA(tg.MicArray.linear(2, 0.2), n_iter=5).save("model.pt")
        """
        from torchgiva.export.saved import save_separator

        save_separator(Path(path), self)

    @classmethod
    def load(cls, path: str | os.PathLike[str], mics: MicArray, **overrides: Any) -> "GuidedIVA":
        """Read what `save` wrote, for any array.

        Args:
            path: The model file.
            mics: The array to use it with.
            **overrides: Keywords of the constructor.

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

    def _variant(self, mics: MicArray, **overrides: Any) -> "GuidedIVA":
        """For another array or other settings, with a copy of what this one has learnt."""
        own = {"source_model": deepcopy(self.source_model), "prior_strength": self.prior_strength.detach()}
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
        """Separate a batch.

        Args:
            waveform: (..., mics, samples), as floats or integer PCM.
            doa: Azimuths in degrees, as a list or (..., talkers). With no `doa`, `steering` or `activity` it is blind.
            lengths: Samples per item of a padded batch, (...,). The output is zero beyond them.
            elevation: Degrees above the x-y plane, for all talkers or each.
            doa_std: How far the azimuths may be off, in degrees.
            steering: Complex (..., talkers, mics, freq), in place of `doa`.
            activity: From 0 to 1, (..., talkers, steps) or, with all of the batch's axes, (..., talkers, freq, steps).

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
            start: An earlier result's `demix`, to start from.
            return_cost: Whether to work out the cost after each iteration.
            ref_mics: A list with the microphone that hears each output, in place of `ref_mic` and `beam`.

        Returns:
            Its `waveform`, `demix` (..., freq, sources, mics), refined `doa`, `cost` and `cost_without_prior`.

        Raises:
            InputError: If a shape does not fit, or a value is NaN or infinite.

        Examples:
            >>> separator = tg.GuidedIVA(tg.MicArray.linear(2, 0.2), n_iter=5)
            >>> separator.separate(torch.randn(2, 16000), [45, 135], return_cost=True).cost.shape
            torch.Size([6])
        """
        given = {"doa": doa, "elevation": elevation, "doa_std": doa_std, "steering": steering, "activity": activity}
        if is_transformed():
            more = {"lengths": lengths, "start": start, "return_cost": return_cost, "ref_mics": ref_mics}
            return as_one_operation(self._with_state, state_of(self), waveform, **given, **more)
        check = self.settings.check_values
        batch = as_batch(with_traced_shape(waveform), lengths, len(self.positions), check)
        array = self._array(batch.waveform)
        cues = collect_cues(batch, array.shape, self.stft, check, given | {"start": start, "ref_mics": ref_mics})
        require_separable(cues, len(self.positions), self.settings.n_sources, self.postfilter is not None)
        results = [
            self._run(
                array,
                batch.waveform[items],
                None if batch.lengths is None else batch.lengths[items],
                cues.select(items),
                return_cost,
                (items.start or 0, len(batch.waveform)),
            )
            for items in self._groups(batch.waveform)
        ]
        joined = (
            None if parts[0] is None else restore_batch(parts[0] if len(parts) == 1 else torch.cat(parts), batch.shape)
            for parts in zip(*(vars(result).values() for result in results), strict=True)
        )
        return Separation(*joined)  # type: ignore[arg-type]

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

    def _array(self, waveform: Tensor) -> Array:
        # Reading positions back would make a GPU wait, and a trace cannot read them at all.
        is_readable = self.positions.device.type == "cpu" and has_data(self.positions.detach())
        shape = shape_of(self.positions) if is_readable else self._shape
        positions = self.positions if waveform.is_cpu else self.positions.to(waveform.dtype)
        return Array(positions, shape, self.settings.speed_of_sound)

    def _run(
        self,
        array: Array,
        waveform: Tensor,
        lengths: Tensor | None,
        cues: Cues,
        return_cost: bool,
        place: tuple[int, int],
    ) -> Separation:
        """The stages, on a flat and checked group. `place` is its first item's number, and the batch's size."""
        settings = self.settings
        are_talkers = cues.is_guided or (settings.n_sources and guidance.finds_talkers(cues, settings))
        postfilter = self.postfilter if are_talkers or settings.postfilter == "neural" else None
        waveform, gain = normalize_level(waveform, lengths)
        observed = Observation(
            waveform, lengths, self.sample_rate, array, choose_stft(settings.backend, self.stft, waveform)
        )
        if is_checked := settings.check_values and has_data(waveform):
            faulty = warn_about_recording(observed, cues, settings.ref_mic, *place)
        reference = first_live(channel_power(waveform, lengths)) if settings.ref_mic is None else settings.ref_mic
        reference = reference if cues.ref_mics is None else cues.ref_mics
        if settings.dereverb:
            observed = replace(observed, waveform=dereverberate(waveform, lengths, self.sample_rate, settings))
        cues = guidance.refined(cues, observed, settings)
        guide = guidance.guide_for(cues, observed, settings)
        if is_checked and guide.measured is not None and cues.elevation is not None:
            warn_about_size(array, guide.measured, cues.elevation, faulty, *place)
        schedule = schedule_for(observed, settings, self.source_model, self.prior_strength, self.prior_log_gain)
        iterations = demixing.Iterations(settings, schedule, return_cost)
        result, demix, *costs = demixing.separate(
            observed, guide, reference, iterations, with_others=postfilter is not None
        )
        if postfilter is None:
            return Separation(result.talkers * gain, demix, cues.azimuth, *costs)
        low = low_band(observed) if settings.method.refits and result.beams is None else None
        observed = replace(observed)  # without its spectrogram, to make room

        def filter_talkers(*_: Tensor) -> Tensor:
            filtered = postfilter(observed, guide, result, reference)
            filtered = filtered if low is None else refit(observed, low, reference, filtered, settings.backend)
            return limited(filtered, result.talkers, settings.max_attenuation) * gain

        talkers = recomputed(filter_talkers, result.talkers, *postfilter.parameters())
        return Separation(talkers, demix, cues.azimuth, *costs)
