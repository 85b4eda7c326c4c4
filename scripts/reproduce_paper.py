"""Run the experiment of "Spatially Guided Independent Vector Analysis", and redraw its figures."""

import csv
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import click
import numpy as np
import soundfile
import torch
from support.evaluation.paper_figures import PAPER_SNR_DB, PAPER_VALUES, draw_costs, draw_quality
from support.evaluation.scenes import CIRCLE_ROOMS, stored_room
from support.script_config import config_option, load_config, set_option
from support.simulation.corpus import Talkers, data_folder, draw_speech, find_talkers, read_sexes
from support.simulation.paper_rooms import fit_room
from support.simulation.rooms import SAMPLE_RATE, Room, Scene, mix, pair, random_room

import torchgiva as tg
from torchgiva.io.atomic import atomic_path
from torchgiva.signal.scoring import score

Rows = list[dict[str, Any]]
Builders = dict[str, Callable[..., tg.GuidedIVA]]
BLIND = ("AuxIVA", "gradIVA")
QUICK = ("seconds=2", "draws=1", "snr_db=[20]", "iterations=10", "gradient_iterations=20", "crowd_trials=1")


def write_csv(path: Path, rows: Rows) -> None:
    with atomic_path(path) as partial_path, partial_path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows({key: round(v, 4) if isinstance(v, float) else v for key, v in row.items()} for row in rows)


def draw_pair(talkers: Talkers, sexes: dict[str, str], n_samples: int, rng: np.random.Generator) -> list[np.ndarray]:
    """A female and a male talker if the folder says which are which, otherwise any two."""
    groups = [[name for name in talkers if sexes.get(name) == sex] for sex in "FM"]
    names = (
        [rng.choice(group) for group in groups] if all(groups) else rng.choice(list(talkers), 2, replace=False).tolist()
    )
    return [draw_speech(talkers[name], n_samples, rng) for name in rng.permutation(names)]


def run_scene(scene: Scene, builders: Builders) -> Iterator[dict[str, Any]]:
    """Blind once, and each guided method with one direction: that of each source in turn."""
    mixture, mics = torch.tensor(scene.mixture).float(), tg.MicArray(scene.mics)
    for method, build in builders.items():
        for guided in (0,) if method in BLIND else (0, 1):
            start = time.process_time()
            talkers = build(mics, n_sources=2)(mixture, None if method in BLIND else [scene.doa[guided]])
            seconds, result = time.process_time() - start, score(scene.images[[guided, 1 - guided]], talkers)
            measures = {"sir": result.sir.mean(), "sdr": result.sdr.mean(), "in_order": int(result.in_order)}
            yield {"method": method, "guided": guided, **measures, "seconds": seconds}


def summarise(trials: Rows, t60_by_room: dict[str, float | None]) -> Rows:
    summary = []
    for key in dict.fromkeys((row["room"], row["method"], row["snr_db"]) for row in trials):
        own, (room, method, snr) = [row for row in trials if (row["room"], row["method"], row["snr_db"]) == key], key
        means = {name: float(np.mean([row[name] for row in own])) for name in ("sir", "sdr", "in_order", "seconds")}
        reported = PAPER_VALUES.get(t60_by_room[room] or 0, {}).get(method) if snr in PAPER_SNR_DB else None
        paper = [values[PAPER_SNR_DB.index(snr)] for values in reported] if reported else ["", ""]
        summary.append(
            {"room": room, "method": method, "snr_db": snr, **means, "paper_sir": paper[0], "paper_sdr": paper[1]}
        )
    return summary


def normalised_costs(scene: Scene, builders: Builders) -> dict[str, np.ndarray]:
    """The cost without the prior, from the one start that suits all three methods."""
    mixture, costs = torch.tensor(scene.mixture), {}
    for method in ("AuxIVA", "GC AuxIVA", "GC gradIVA"):
        separator = builders[method](tg.MicArray(scene.mics), n_sources=2, start="balanced")
        result = separator.separate(mixture, None if method in BLIND else scene.doa[:1], return_cost=True)
        costs[method] = np.asarray(result.cost_without_prior)
    first, last = costs["AuxIVA"][[0, -1]]
    return {method: (cost - last) / (first - last) for method, cost in costs.items()}


def crowd_trials(talkers: Talkers, builders: Builders, settings: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """K talkers and K microphones, with K − 1 directions."""
    for size, trial in product(settings["crowd_sizes"], range(settings["crowd_trials"])):
        rng = np.random.default_rng([settings["seed"], size, trial])
        names = rng.choice(list(talkers), size, replace=len(talkers) < size)
        speech = [draw_speech(talkers[name], round(settings["seconds"] * SAMPLE_RATE), rng) for name in names]
        scene = mix(speech, random_room(rng, size, size), 30, rng)
        for method in ("GC AuxIVA", "default"):
            separator = builders[method](tg.MicArray(scene.mics), n_sources=size)
            result = score(scene.images, separator(torch.tensor(scene.mixture).float(), scene.doa[:-1]))
            yield {
                "talkers": size,
                "trial": trial,
                "method": method,
                "sir": result.sir.mean(),
                "in_order": int(result.in_order),
            }


def print_means(rows: Rows, keys: tuple[str, ...], measures: tuple[str, ...]) -> None:
    for key in dict.fromkeys(tuple(row[name] for name in keys) for row in rows):
        own = [row for row in rows if tuple(row[name] for name in keys) == key]
        print(
            *key,
            *(f"{name} {np.mean([row[name] for row in own]):.2f}" for name in measures),
            f"of {len(own)}",
            sep="\t",
        )


@click.command(help=__doc__)
@click.argument("speech", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("-o", "--output", type=click.Path(path_type=Path), default="out/paper", show_default=True)
@click.option("--quick", is_flag=True, help="A tiny grid, which only shows that the script runs.")
@config_option
@set_option
@torch.no_grad()
def main(speech: Path, output: Path, quick: bool, config: Path | None, assignments: tuple[str, ...]) -> None:
    settings = load_config("reproduce_paper.yaml", config, (*(QUICK if quick else ()), *assignments))
    talkers, sexes, n_samples = find_talkers(speech), read_sexes(speech), round(settings["seconds"] * SAMPLE_RATE)
    lasting = {
        name: paths
        for name, paths in talkers.items()
        if sum(soundfile.info(p).duration for p in paths) >= settings["seconds"]
    }
    talkers = lasting if len(lasting) > 1 else talkers  # repeated speech would be no longer than it was
    if not {"F", "M"} <= {sexes.get(name) for name in talkers}:
        print("no SPEAKERS.TXT or transcripts.tsv gives the talkers' sex, so pairs are drawn at random")
    # The gradient rule has no kernel, so the times are comparable only on the plain back end.
    paper = partial(tg.GuidedIVA.paper, n_iter=settings["iterations"], backend="torch")
    gradient = partial(tg.GuidedIVA.paper_gradient, n_iter=settings["gradient_iterations"])
    builders: Builders = {
        "AuxIVA": paper,
        "GC AuxIVA": paper,
        "GC gradIVA": gradient,
    }
    builders["default"] = tg.GuidedIVA
    # Two controls, in the tables only: what the identity start costs AuxIVA, and what the constraint costs gradIVA.
    builders["AuxIVA from the direction"] = partial(paper, prior="off", start="directions")
    builders["gradIVA"] = gradient

    mics, distance, kept = pair(settings["spacing"]), settings["distance"], slice(1 if quick else None)
    rooms: dict[str, list[Room]] = {}
    t60_by_room: dict[str, float | None] = {}
    fits = []
    for wanted in settings["rooms"]:
        box = fit_room(wanted["t60"], wanted["drr_db"], mics, wanted["angles"][0], distance, 1 if quick else 10)
        name = f"T60 {1000 * wanted['t60']:.0f} ms"
        rooms[name], t60_by_room[name] = (
            [box.room(mics, doa, distance) for doa in wanted["angles"][kept]],
            wanted["t60"],
        )
        fits.append({"room": name, "paper_drr_db": wanted["drr_db"], **box._asdict()})
        print(f"{name}: {box.side:.1f} m long, T60 {1000 * box.t60:.0f} ms, direct-to-reverberant {box.drr_db:.1f} dB")
    if data_folder() is not None:
        measured = [stored_room(name, [0, 4], [0, 1]) for name in CIRCLE_ROOMS] + [stored_room("line", [0, 7], [3, 5])]
        rooms["measured rooms"], t60_by_room["measured rooms"] = measured[kept], None

    trials: Rows = []
    for name, setups in rooms.items():
        for (index, room), draw, snr in product(enumerate(setups), range(settings["draws"]), settings["snr_db"]):
            rng = np.random.default_rng([settings["seed"], index, draw])
            scene = mix(draw_pair(talkers, sexes, n_samples, rng), room, snr, rng)
            trials += [
                {"room": name, "setup": index, "draw": draw, "snr_db": snr} | row for row in run_scene(scene, builders)
            ]
        print_means(
            [row for row in trials if row["room"] == name], ("room", "method"), ("sir", "sdr", "in_order", "seconds")
        )
    crowds = list(crowd_trials(talkers, builders, settings))
    print_means(crowds, ("talkers", "method"), ("sir", "in_order"))

    rng, example = np.random.default_rng(settings["seed"]), list(rooms.values())[len(settings["rooms"]) // 2][0]
    costs = normalised_costs(mix(draw_pair(talkers, sexes, n_samples, rng), example, 30, rng), builders)
    curves = [{"method": m, "iteration": i, "cost": value} for m, cost in costs.items() for i, value in enumerate(cost)]
    summary = summarise(trials, t60_by_room)
    for name, rows in {"rooms": fits, "trials": trials, "summary": summary, "crowds": crowds, "costs": curves}.items():
        write_csv(output / f"{name}.csv", rows)
    draw_quality(output / "quality.png", summary, t60_by_room)
    draw_costs(output / "cost.png", costs)
    print(f"wrote the tables, quality.png and cost.png to {output}")


if __name__ == "__main__":
    main()
