"""What each iteration uses: its source model, and the strength of its prior."""

import torch
from torch import Tensor

from torchgiva.core.iteration import Schedule
from torchgiva.inputs.observation import Observation
from torchgiva.models import ModelChoice, model_per_iteration
from torchgiva.models.low_band import limit_bandwidth
from torchgiva.settings import Settings
from torchgiva.tensors.constants import constant, counting

# `scripts/evaluate.py separation linear 10-iterations` shows the SDR and the order that these trade.
# A share of the iterations, and a number of them. A shorter fade leaves more to the data, and risks the order.
_PAIR_FADE, _SHORTEST_FADE = 0.6, 12
_LOWEST_BINS = 170.0  # Hz. Higher holds more bins on their talker, and keeps the free field's error in them.


@constant
def _fade(like: Tensor, n_iter: int, n_fading: int, is_pair: bool, n_bins: int, bin_width: float) -> Tensor:
    """The prior's share in each iteration, (n_iter, bins or 1). It is whole until the last `n_fading`.

    Two microphones converge slowly once it is gone, so for them it goes sooner. It stays in the lowest bins, which
    otherwise drift to the other talker.
    """
    steps, hertz = counting(like, n_fading - n_iter, n_fading)[:, None], counting(like, 0, n_bins, 1, bin_width)
    sooner = max(_PAIR_FADE * n_fading, min(n_fading, _SHORTEST_FADE))
    span = torch.where(hertz < _LOWEST_BINS, n_fading, sooner) if is_pair else n_fading
    return (1 - steps / span).clamp(0, 1).square()


def _stretched(rows: Tensor, count: int) -> Tensor:
    return rows if len(rows) == count else rows[torch.arange(count, device=rows.device) * len(rows) // count]


def schedule_for(
    observed: Observation, settings: Settings, source_model: ModelChoice, strength: Tensor, log_gain: Tensor | None
) -> Schedule:
    """`strength` and the learnt `log_gain` broadcast to (n_iter, freq).

    What is given per iteration for another number of them is stretched, so that it keeps its course.
    """
    like, n_fft, n_bins = observed.waveform, observed.stft.n_fft, observed.stft.n_bins
    strength = (_stretched(strength, settings.n_iter) if strength.ndim == 2 else strength).to(like)
    strength = strength.clamp_min(0).expand(settings.n_iter, n_bins)
    n_fading = min(settings.n_iter, settings.method.most_fading_iterations or settings.n_iter)
    if settings.fade:
        is_pair = like.shape[1] == 2 and settings.method.early_pair_fade
        strength = strength * _fade(like, settings.n_iter, n_fading, is_pair, n_bins, observed.sample_rate / n_fft)
    if log_gain is not None:
        strength = strength * _stretched(log_gain, settings.n_iter).to(like).clamp_max(20).exp()
    strength = strength.contiguous()  # or a kernel's caller copies a row in every iteration
    n_heard_bins = settings.model_bandwidth * n_fft / observed.sample_rate
    if isinstance(source_model, list | tuple | torch.nn.ModuleList):
        source_model = [source_model[index * len(source_model) // settings.n_iter] for index in range(settings.n_iter)]
    models = model_per_iteration(source_model, settings.n_iter, n_fading)
    return [(limit_bandwidth(model, n_heard_bins, n_bins), row) for model, row in zip(models, strength, strict=True)]
