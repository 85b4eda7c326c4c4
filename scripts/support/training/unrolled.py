"""A separator whose source model and second stage are networks on complex spectrograms, and its loss."""

from itertools import permutations
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, layer_norm, pad

import torchgiva as tg
from torchgiva.models import Cells, Signals

_BANDS = 32  # into which a network's hidden layers divide the bins
_SECOND_WINDOW_SECONDS = 0.064


class BandNetwork(nn.Module):
    """From (clips, frames, bins, features) to (clips, frames, bins, outputs), which are zero until it is trained.

    Its layers work on bands of bins. They take turns along time and across the bands.
    """

    def __init__(self, n_features: int, n_outputs: int, n_bins: int, width: int, depth: int) -> None:
        super().__init__()
        self.size = -(-(n_bins - 1) // _BANDS)
        self.entry, self.heights = nn.Linear(self.size * n_features, width), nn.Parameter(torch.zeros(_BANDS, width))
        self.over_time = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(depth))
        self.over_bands = nn.ModuleList(nn.Linear(_BANDS, _BANDS, bias=False) for _ in range(depth))
        self.back = nn.ModuleList(nn.Linear(2 * width, width) for _ in range(depth))
        self.to_bins, self.from_bin = nn.Linear(width, self.size * 8), nn.Linear(n_features, 8)
        self.exit = nn.Linear(8, n_outputs, bias=False)
        nn.init.zeros_(self.exit.weight)

    def forward(self, features: Tensor) -> Tensor:
        n_bins, features = features.shape[2], pad(features, (0, 0, 0, _BANDS * self.size - features.shape[2]))
        hidden = self.entry(features.unflatten(2, (_BANDS, -1)).flatten(3)) + self.heights
        for index, layers in enumerate(zip(self.over_time, self.over_bands, self.back, strict=True)):
            (over_time, over_bands, back), step = layers, 2 ** (index % 4)
            padded = pad(layer_norm(hidden, hidden.shape[-1:]), (0, 0, 0, 0, step, step))
            near = over_time(torch.cat(padded.unfold(1, hidden.shape[1], step).movedim(-1, 2).unbind(1), -1)).relu()
            hidden = hidden + back(torch.cat([near, over_bands(near.mT).mT.relu()], -1))
        cells = self.to_bins(hidden).unflatten(-1, (self.size, -1)).flatten(2, 3) + self.from_bin(features)
        return pad(self.exit(cells.relu()), (0, 0, 0, n_bins - _BANDS * self.size))


def _features(*spectra: Tensor) -> Tensor:
    """The levels of complex (batch, sources, bins, frames), and the phases of the later ones against the first's."""
    spectra = torch.broadcast_tensors(*spectra)
    powers = [spectrum.real.square() + spectrum.imag.square() for spectrum in spectra]
    floor = 1e-4 * powers[-1].mean(-1, keepdim=True) + 1e-9
    features = [(power / floor + 1).log() / 4 - 1.5 for power in powers]
    for spectrum, power in zip(spectra[1:], powers[1:], strict=True):
        turn = spectrum * spectra[0].conj() * ((power + floor) * (powers[0] + floor)).rsqrt()
        features += [turn.real, turn.imag]
    return torch.stack([feature.flatten(0, 1).mT for feature in features], -1)


class ComplexSourceModel(tg.models.SourceModel):
    """Corrects a classical weight in each cell, from the outputs, and their phases against the mixture."""

    resolution, wants_signals = "bin", True

    def __init__(self, n_bins: int, width: int, depth: int) -> None:
        super().__init__()
        self.network = BandNetwork(7, 2, n_bins, width, depth)

    def forward(self, power: Tensor, cells: Cells, memory: Any, signals: Signals) -> tuple[Tensor, Any]:  # type: ignore[override]
        outputs, mixture, relative = signals.outputs.detach(), signals.mixture[:, :1], power / cells.mean(power)
        found = self.network(_features(outputs, mixture - outputs, mixture))
        offset, slope = found.permute(3, 0, 2, 1).unflatten(1, power.shape[:2]).to(power)
        band, frame = cells.spread(avg_pool2d(relative, (16, 1), ceil_mode=True)), relative.mean(2, keepdim=True)
        classical = -0.4 * (band + 1e-4).log() - 0.6 * (frame + 1e-4).log()
        weights = (classical + 4 * torch.tanh(offset + slope * (relative + 1e-2).log() / 4)).exp()
        return weights / cells.mean(weights * relative), memory


class SecondStage(nn.Module):
    """Adds complex gains of three signals to the shipped post-filter's output, so that it can change the phase too."""

    def __init__(self, sample_rate: int, width: int, depth: int) -> None:
        super().__init__()
        self.first = tg.PostFilter(sample_rate, learn_postfilter=True, check_values=False)
        self.n_fft = round(_SECOND_WINDOW_SECONDS * sample_rate)
        self.network = BandNetwork(13, 6, self.n_fft // 2 + 1, width, depth)

    def forward(self, talkers: Tensor, mixture: Tensor) -> Tensor:
        filtered, window = self.first(talkers, mixture), torch.hann_window(self.n_fft, device=talkers.device)
        signals = torch.stack([filtered, talkers, mixture[:, :1].expand_as(talkers)]).float()
        spectra = torch.stft(signals.flatten(0, 2), self.n_fft, window=window, return_complex=True)
        own, linear, whole = spectra.unflatten(0, signals.shape[:3])
        parts = own, linear - own, whole - own.sum(1, keepdim=True)
        gains = self.network(_features(*(part.detach() for part in (*parts, own.sum(1, keepdim=True) - own, whole))))
        gains = torch.view_as_complex(gains.float().unflatten(-1, (3, 2))).permute(3, 0, 2, 1)
        change = (gains * torch.stack(torch.broadcast_tensors(*parts)).flatten(1, 2)).sum(0)
        return filtered + torch.istft(change, self.n_fft, window=window, length=talkers.shape[-1]).view_as(filtered)


def unrolled_stages(settings: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `GuidedIVA`, or of its `load`, with untrained networks."""
    rate, sizes = settings["sample_rate"], (settings["width"], settings["depth"])
    n_bins = tg.GuidedIVA(None, rate).stft.n_bins
    return {"source_model": ComplexSourceModel(n_bins, sizes[0], 2), "postfilter": SecondStage(rate, *sizes)}


class IterationLoss(nn.Module):
    """The error in dB of the output, and of every iteration's, in the order that suits the output best."""

    def __init__(self, separator: tg.GuidedIVA, iteration_weight: float) -> None:
        super().__init__()
        self.separator, self.iteration_weight = separator, iteration_weight

    def forward(self, mixtures: Tensor, images: Tensor) -> Tensor:
        result = self.separator.separate(mixtures, return_iterations=True)
        assert result.iterations is not None
        stages = torch.cat([result.waveform[None], result.iterations])
        wanted = torch.stack([images[:, list(order)] for order in permutations(range(images.shape[1]))])
        # Speech has most of its power in the low bins, and a listener hears the others too.
        errors, wanted = (x[..., 1:] - 0.5 * x[..., :-1] for x in (stages[:, None] - wanted, wanted))
        losses = 10 * (errors.square().sum(-1) / wanted.square().sum(-1).clamp_min(1e-8) + 1e-3).log10().mean(-1)
        losses = losses.take_along_dim(losses[:1].argmin(1, keepdim=True), 1)
        return losses[0].mean() + self.iteration_weight * losses[1:].mean()
