"""The pictures of `demo`, `separate`, `locate` and `check`."""

from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchgiva.errors import require_choice
from torchgiva.io.atomic import atomic_path
from torchgiva.io.turns import Turn
from torchgiva.separator import GuidedIVA
from torchgiva.signal.stft import Stft
from torchgiva.spatial.locate import azimuth_text
from torchgiva.spatial.steering import steering_vectors
from torchgiva.spatial.votes import azimuth_grid, smooth


def save_figure(figure: Figure, path: Path) -> None:
    kind = path.suffix.lower().lstrip(".")
    require_choice("picture format", kind, ("png", "svg", "pdf"))
    with atomic_path(path) as partial:
        figure.savefig(partial, format=kind, dpi=110)


def _decibels(values: Tensor) -> Tensor:
    return 20 * values.abs().clamp_min(1e-9).log10()


def draw_separation(
    path: Path, separator: GuidedIVA, mixture: Tensor, talkers: Tensor, demix: Tensor, doa: list[float]
) -> None:
    """Spectrograms of the mixture and two talkers, above each output's beam pattern."""
    rate, figure = separator.sample_rate, Figure((12, 6.5), layout="constrained")
    axes = figure.subplots(2, 3)
    levels = _decibels(Stft(512, 128).analyze(torch.cat([mixture[None], talkers])))
    titles = ["Microphone 0", *(f"Output {k}: the talker at {azimuth:g}°" for k, azimuth in enumerate(doa))]
    for axis, level, title in zip(axes[0], levels - levels.max(), titles, strict=True):
        extent = (0, len(mixture) / rate, 0, rate / 2000)
        image = axis.imshow(level, origin="lower", aspect="auto", extent=extent, vmin=-70, vmax=0, cmap="magma")
        axis.set(title=title, xlabel="Time (s)", ylabel="Frequency (kHz)")
    figure.colorbar(image, ax=axes[0], label="dB")

    frequencies = separator.stft.frequencies(rate, torch.device("cpu"))
    steering = steering_vectors(separator.positions, torch.arange(181.0), frequencies).to(demix.dtype)
    patterns = _decibels(torch.einsum("fkm,amf->kfa", demix, steering))
    for k, (axis, pattern) in enumerate(zip(axes[1, 1:], patterns - patterns.amax(-1, keepdim=True), strict=True)):
        image = axis.imshow(pattern, origin="lower", aspect="auto", extent=(0, 180, 0, rate / 2000), vmin=-25, vmax=0)
        axis.axvline(doa[1 - k], color="white", linestyle="--")
        axis.set(title=f"Output {k}: a null toward {doa[1 - k]:g}°", xlabel="Azimuth (°)", ylabel="Frequency (kHz)")
    figure.colorbar(image, ax=axes[1], label="dB below the bin's peak")

    layout, centre = axes[1, 0], separator.positions.mean(0)
    layout.plot(*separator.positions[:, :2].T, "ko")
    for k, angle in enumerate(torch.tensor(doa).deg2rad()):
        tip = (float(centre[0] + angle.cos()), float(angle.sin()))
        layout.annotate(f"talker {k}", (float(centre[0]), 0), tip, ha="center", arrowprops={"arrowstyle": "<-"})
    layout.set(title="Microphones and talkers", xlabel="x (m)", ylabel="y (m)", xlim=(-0.9, 1.1), ylim=(-0.2, 1))
    save_figure(figure, path)


def _plot_votes(axis: Axes, votes: Tensor, azimuths: list[float]) -> None:
    spectrum = smooth(votes)[0]
    axis.plot(azimuth_grid(votes.device), spectrum / spectrum.max().clamp_min(1e-20))
    for azimuth in azimuths:
        axis.axvline(azimuth, color="tab:red", linestyle="--")
        axis.annotate(f" {azimuth_text(azimuth)}", (azimuth, 1.03), color="tab:red")
    axis.set(xlabel="Azimuth (°)", ylabel="Share of the highest peak", xlim=(0, 360), ylim=(0, 1.12))
    axis.set(title="Spatial spectrum", xticks=range(0, 361, 45))


def draw_spatial_spectrum(path: Path, votes: Tensor, azimuths: list[float]) -> None:
    figure = Figure((8, 3.5), layout="constrained")
    _plot_votes(figure.subplots(), votes, azimuths)
    save_figure(figure, path)


def draw_check(
    path: Path, levels: dict[int, float], positions: Tensor, votes: Tensor, found: list[float], given: list[float]
) -> None:
    """Each channel's level in dB and its place, and the talkers that were found beside the given ones."""
    figure = Figure((13, 3.8), layout="constrained")
    bars, layout, spectrum = figure.subplots(1, 3, width_ratios=(1, 1, 2))
    bars.bar(list(map(str, levels)), [max(level + 100, 0) for level in levels.values()], bottom=-100)
    bars.set(title="Level", xlabel="Channel", ylabel="dB", ylim=(-100, 0))
    layout.plot(*positions[:, :2].T, "ko")
    for channel, (x, y) in zip(levels, positions[:, :2].tolist(), strict=True):
        layout.annotate(f"  {channel}", (x, y))
    layout.set(title="The channels from above", xlabel="x (m)", ylabel="y (m)")
    layout.margins(0.2)
    layout.set_aspect("equal", "datalim")
    _plot_votes(spectrum, votes, found)
    if given:
        spectrum.plot([azimuth % 360 for azimuth in given], [0.04] * len(given), "g^", markersize=10, label="given")
        spectrum.legend()
    save_figure(figure, path)


def draw_turns(path: Path, turns: list[Turn], seconds: float) -> None:
    """Who spoke when: a row of bars for each speaker."""
    speakers = list(dict.fromkeys(str(turn.speaker) for turn in turns))
    figure = Figure((10, 1.2 + 0.4 * max(len(speakers), 1)), layout="constrained")
    axis = figure.subplots()
    for row, speaker in enumerate(speakers):
        bars = [(turn.start, (turn.end or seconds) - turn.start) for turn in turns if str(turn.speaker) == speaker]
        axis.broken_barh(bars, (row - 0.35, 0.7), color=f"C{row % 10}")
    axis.set_yticks(range(len(speakers)), speakers, parse_math=False)
    axis.set(title="Who spoke when", xlabel="Time (s)", xlim=(0, seconds), ylim=(max(len(speakers), 1) - 0.5, -0.5))
    save_figure(figure, path)
