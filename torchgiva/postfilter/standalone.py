"""The shipped post-filter, for a loop of the user's own."""

from typing import Any

import torch
from torch import Tensor, nn

from torchgiva.errors import SAMPLE_RATES, InputError, require_number
from torchgiva.inputs.cues import activity_cue, steering_cue
from torchgiva.inputs.observation import Array, Observation
from torchgiva.inputs.waveform import as_batch
from torchgiva.linear.demixing import Linear
from torchgiva.linear.guidance import Guide, with_gaps
from torchgiva.postfilter import offline
from torchgiva.postfilter.refit import low_band, refit
from torchgiva.settings import Settings
from torchgiva.signal.level import clear_padding, normalize_level
from torchgiva.spatial.array import MicArray, as_array
from torchgiva.spatial.shape import shape_of
from torchgiva.tensors.shapes import flatten_batch, restore_batch


class PostFilter(nn.Module):
    """The network that `GuidedIVA` runs after its linear stage, for the outputs of any linear separation.

    Args:
        sample_rate: In Hz.
        mics: The array, if it is known. It matters only together with `steering`.
        **settings: Those of `GuidedIVA`, such as `learn_postfilter`, `postfilter_target` and `ref_mic`.

    Examples:
        >>> mixture = torch.randn(2, 16000)
        >>> talkers = tg.GuidedIVA(None, postfilter="off")(mixture)
        >>> tg.PostFilter(16000)(talkers, mixture).shape
        torch.Size([2, 16000])
    """

    def __init__(self, sample_rate: int = 16_000, mics: MicArray | None = None, **settings: Any) -> None:
        super().__init__()
        self.sample_rate = require_number("sample_rate", sample_rate, *SAMPLE_RATES, whole=True)
        self.mics, self.settings = None if mics is None else as_array(mics), Settings.from_keywords(settings)
        self.stft, self.filter = self.settings.stft(self.sample_rate), offline.PostFilter(self.settings)

    def forward(
        self,
        talkers: Tensor,
        mixture: Tensor,
        *,
        lengths: Any = None,
        steering: Tensor | None = None,
        activity: Tensor | None = None,
    ) -> Tensor:
        """Take what is left of the other talkers and of the noise out of each output.

        Args:
            talkers: (..., talkers, samples), as the reference microphone hears them.
            mixture: (..., mics, samples).
            lengths: Samples per item of a padded batch, (...,).
            steering: Complex (..., talkers, mics, freq), as for `GuidedIVA`.
            activity: Who speaks when, as for `GuidedIVA`.

        Returns:
            (..., talkers, samples).

        Raises:
            InputError: If a shape does not fit.
        """
        settings, check, array = self.settings, self.settings.check_values, None
        batch = as_batch(mixture, lengths, None if self.mics is None else len(self.mics), check)
        if talkers.ndim < 2 or talkers.shape[-1] != mixture.shape[-1]:
            raise InputError(f"the talkers have shape {tuple(talkers.shape)}: give (..., talkers, {mixture.shape[-1]})")
        if self.mics is not None:
            positions = self.mics.positions
            array = Array(positions.to(batch.waveform), shape_of(positions), settings.speed_of_sound)
        level, gain = normalize_level(batch.waveform, batch.lengths)
        own = clear_padding(flatten_batch(talkers, batch.shape, 2, "talkers").to(level), batch.lengths) / gain
        observed, reference = (
            Observation(level, batch.lengths, self.sample_rate, array, self.stft),
            settings.ref_mic or 0,
        )
        guide = Guide(
            own.shape[1],
            own.shape[1],
            None
            if steering is None
            else steering_cue(batch, steering, self.stft, check).to(torch.promote_types(level.dtype, torch.cfloat)),
            activity=None if activity is None else activity_cue(batch, activity, self.stft, check),
        )
        filtered = self.filter(observed, with_gaps(guide, observed), Linear(own, None), reference)
        if settings.method.refits:
            filtered = refit(observed, low_band(observed), reference, filtered, settings.backend)
        return restore_batch(offline.limited(filtered, own, settings.max_attenuation) * gain, batch.shape)
