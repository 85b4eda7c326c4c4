"""The paper's two figures, with our results beside its own."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import ScalarFormatter

from torchgiva.cli.pictures import save_figure

COLOURS = {"AuxIVA": "black", "GC AuxIVA": "tab:blue", "GC gradIVA": "tab:orange", "default": "tab:green"}
PAPER_SNR_DB = (10, 20, 30)
# Figure 1 of Brendel, Haubner and Kellermann: T60 -> method -> SIR and SDR in dB at each SNR
PAPER_VALUES = {
    0.05: {
        "AuxIVA": ((15.42, 18.53, 29.23), (7.09, 14.18, 20.22)),
        "GC gradIVA": ((14.29, 15.74, 18.15), (5.78, 10.94, 14.33)),
        "GC AuxIVA": ((21.35, 24.62, 24.26), (5.93, 12.70, 17.39)),
    },
    0.2: {
        "AuxIVA": ((14.49, 18.62, 18.34), (6.40, 10.28, 11.46)),
        "GC gradIVA": ((8.45, 10.78, 12.43), (4.45, 8.17, 9.58)),
        "GC AuxIVA": ((17.48, 16.63, 16.47), (4.43, 7.16, 8.05)),
    },
    0.4: {
        "AuxIVA": ((13.01, 17.16, 16.54), (4.00, 5.94, 6.13)),
        "GC gradIVA": ((9.53, 11.51, 12.99), (3.01, 5.50, 6.38)),
        "GC AuxIVA": ((15.65, 15.28, 14.91), (2.94, 4.45, 4.76)),
    },
}


def draw_quality(path: Path, summary: list[dict[str, Any]], t60_by_room: dict[str, float | None]) -> None:
    figure = Figure((3.3 * max(3, len(t60_by_room)), 6.5), layout="constrained")
    axes = figure.subplots(2, len(t60_by_room), sharex=True, sharey="row", squeeze=False)
    for column, (room, t60) in enumerate(t60_by_room.items()):
        for line, measure in enumerate(("sir", "sdr")):
            axis = axes[line, column]
            for method, colour in COLOURS.items():
                points = [
                    (row["snr_db"], row[measure]) for row in summary if (row["room"], row["method"]) == (room, method)
                ]
                axis.plot(*zip(*points, strict=True), "o-", color=colour)
                if method in (reported := PAPER_VALUES.get(t60 or 0, {})):
                    axis.plot(PAPER_SNR_DB, reported[method][line], "x:", color=colour)
            axis.grid(alpha=0.3)
            axes[line, 0].set_ylabel(f"{measure.upper()} (dB)")
        axes[0, column].set_title(room)
        axes[1, column].set(xlabel="SNR (dB)", xticks=PAPER_SNR_DB)
    keys = [Line2D([], [], color=colour, marker="o", label=method) for method, colour in COLOURS.items()]
    keys.append(Line2D([], [], color="grey", marker="x", linestyle=":", label="as the paper reports, in its own rooms"))
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
    save_figure(figure, path)


def draw_costs(path: Path, costs: dict[str, np.ndarray]) -> None:
    figure = Figure((7, 4), layout="constrained")
    axis = figure.subplots()
    for method, cost in costs.items():
        axis.plot(cost, color=COLOURS[method], label=method, linestyle="--" if method == "GC AuxIVA" else "-")
    axis.set_xscale("symlog", linthresh=1, linscale=0.3)
    axis.xaxis.set_major_formatter(ScalarFormatter())
    axis.set(xlabel="Iteration", ylabel="Normalised cost, without the prior", xlim=(0, None))
    axis.set_title("1 is the common start, and 0 is AuxIVA's end")
    axis.grid(alpha=0.3)
    axis.legend()
    save_figure(figure, path)
