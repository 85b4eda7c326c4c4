"""The commands of evaluate.py on talkers at once: real recordings, and a geometry that is wrong or missing."""

import json
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import click
import fast_bss_eval
import numpy as np
import soundfile
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

import torchgiva as tg
from support.evaluation import field_scores as scores
from support.evaluation.field_evaluation import drawn, offline, seeds_option, waveform
from support.evaluation.field_scenes import FieldScene
from support.evaluation.peers import tuned_peer
from support.evaluation.scenes import require_data
from support.simulation.rooms import SAMPLE_RATE

_TAPS = 1024  # of the filter that the truth may pass: some of it is what was played, and not what was heard
_MISPLACED = 0.005  # metres


class Recorded(NamedTuple):
    name: str
    mixture: Tensor  # (mics, samples)
    n_talkers: int
    mics: list[list[float]] | None  # as their makers state them, errors and all
    doa: list[float] | None
    truth: np.ndarray | None  # (talkers, samples), in the order of `doa`


def recordings() -> Iterator[Recorded]:
    folder = require_data() / "recorded"
    for row in json.loads((folder / "recorded.json").read_text()):
        mixture, path = soundfile.read(folder / f"{row['name']}.flac")[0].T, folder / f"{row['name']}.truth.flac"
        truth = soundfile.read(path, always_2d=True)[0].T if path.exists() else None
        yield Recorded(row["name"], torch.tensor(mixture).float(), row["talkers"], row["mics"], row["doa"], truth)


def mean_sdr(recording: Recorded, tracks: Tensor, is_ordered: bool) -> float:
    """In dB. Unless they are ordered, the tracks are matched at best, and a talker without one gets the microphone."""
    assert recording.truth is not None
    tracks = torch.cat([tracks, recording.mixture[:1].repeat(max(0, recording.n_talkers - len(tracks)), 1)])
    found, measure = tracks.double().numpy()[:, : recording.truth.shape[1]] + 1e-9, fast_bss_eval.sdr
    table = np.array([[measure(a[None], b[None], _TAPS, load_diag=1e-9)[0] for b in found] for a in recording.truth])
    return float((table.diagonal() if is_ordered else table[linear_sum_assignment(table, maximize=True)]).mean())


def by_directions(recording: Recorded, **settings: Any) -> float | None:
    if recording.doa is None:
        return None
    return mean_sdr(
        recording, tg.GuidedIVA(tg.MicArray(recording.mics), **settings)(recording.mixture, recording.doa), True
    )


def blindly(recording: Recorded, separate: Callable[[Tensor, int], Tensor]) -> float | None:
    fits = 1 < recording.n_talkers <= len(recording.mixture)
    return mean_sdr(recording, separate(recording.mixture, recording.n_talkers), False) if fits else None


def _blind_module(mics: Any, mixture: Tensor, count: int, **settings: Any) -> Tensor:
    return tg.GuidedIVA(tg.MicArray(mics), n_sources=count, **settings)(mixture)


@click.command()
def recorded() -> None:
    """On other people's recordings: the talkers found, and the mean SDR in dB of each way to separate them."""
    warnings.simplefilter("ignore", tg.InputWarning)
    ways = "the sound alone", "directions", "with 100 iterations", "blind", "blind and linear", "pyroomacoustics"
    print("| recording | talkers | found |", " | ".join(ways), "|\n|" + " --- |" * (len(ways) + 3))
    for recording in recordings():
        found, sdrs = tg.separate(recording.mixture, SAMPLE_RATE), list[float | None]()
        if recording.truth is not None:
            blind = partial(_blind_module, recording.mics)
            sdrs = [
                mean_sdr(recording, found.waveform, False),
                by_directions(recording),
                by_directions(recording, n_iter=100),
            ]
            sdrs += [blindly(recording, way) for way in (blind, partial(blind, postfilter="off"), tuned_peer)]
        cells = " | ".join("" if sdr is None else f"{sdr:.1f}" for sdr in sdrs)
        print(f"| {recording.name} | {recording.n_talkers} | {len(found.names)} | {cells} |", flush=True)


def misplaced(scene: FieldScene, size: float) -> Tensor:
    """With the array stated `size` times as large, and each microphone 5 mm off."""
    turns = np.random.default_rng(int(abs(scene.mixture[0, 0]) * 1e9)).uniform(0, 2 * np.pi, len(scene.mics))
    return offline(replace(scene, mics=scene.mics * size + _MISPLACED * np.c_[np.cos(turns), np.sin(turns), 0 * turns]))


def from_the_sound(scene: FieldScene) -> np.ndarray:
    """In the best order. A talker who is not found gets the microphone."""
    tracks, count = tg.separate(waveform(scene), SAMPLE_RATE).waveform.numpy(), len(scene.images)
    tracks = np.vstack([tracks, *[scene.mixture[:1]] * (count - len(tracks))])
    table = np.array([[scores.filtered_sdr(image, track) for track in tracks] for image in scene.images])
    return tracks[linear_sum_assignment(table, maximize=True)[1]]


@click.command()
@seeds_option
def geometry(seeds: str) -> None:
    """The SDR in dB that a wrong geometry, or none, gains over the true one with its directions."""
    warnings.simplefilter("ignore", tg.InputWarning)
    ways: dict[str, Callable[[FieldScene], Any]] = {
        "15% too small": partial(misplaced, size=0.85),
        "15% too large": partial(misplaced, size=1.15),
        "the sound alone": from_the_sound,
        "100 iterations": partial(offline, n_iter=100),
    }
    print("| group | true |", " | ".join(ways), "|\n|" + " --- |" * (len(ways) + 2))
    for group in ("pair", "array", "crowd"):
        scenes = drawn(group, seeds)
        true, *others = (
            [scores.sdr(scene, np.asarray(way(scene))) for scene in scenes] for way in (offline, *ways.values())
        )
        cells = (f"{scores.paired_gain(sdrs, true)}; worst {np.subtract(sdrs, true).min():+.1f}" for sdrs in others)
        print(f"| {group} | {np.mean(true):.1f} |", " | ".join(cells), "|", flush=True)


COMMANDS = (recorded, geometry)
