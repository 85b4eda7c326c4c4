"""The commands of evaluate.py that score without a permutation."""

import json
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import soundfile
import torch
from scipy.optimize import linear_sum_assignment
from scipy.signal import resample_poly
from torch import Tensor

import torchgiva as tg
from support.evaluation import field_scores as scores
from support.evaluation.field_scenes import FIELD_GROUPS, OTHER_GROUPS, FieldScene, Turn, field_scenes
from support.evaluation.gss import guided_source_separation, nara_dereverberated
from support.evaluation.peers import tuned_peer
from support.evaluation.recognizers import JUDGES, paired, turn_errors
from support.evaluation.scenes import GROUPS
from support.simulation.noises import clatter, machine, music
from support.simulation.quick_rooms import QuickRoom, convolve
from support.simulation.rooms import SAMPLE_RATE, circle
from torchgiva.dataset import separate_dataset
from torchgiva.live.following import follow_talkers
from torchgiva.spatial.shape import shape_of
from torchgiva.spatial.steering import SPEED_OF_SOUND

RELEASE_RECOGNITION: dict[str, Any] = {"revision": 2, "dereverb": True, "max_attenuation": 10}
MAIN_GROUPS = (*FIELD_GROUPS[:-1], *GROUPS)
_SETTLING = 3 * SAMPLE_RATE

Method = Callable[[FieldScene], Any]


def waveform(scene: FieldScene) -> Tensor:
    return torch.tensor(scene.mixture).float()


def offline(scene: FieldScene, **settings: Any) -> Tensor:
    mics = tg.MicArray(scene.mics)
    if scene.track is None:
        return tg.GuidedIVA(mics, **settings)(waveform(scene), scene.doa)
    return tg.separate_long(tg.GuidedIVA.moving(mics, **settings), waveform(scene), tg.Track(*scene.track))


def trained(scene: FieldScene, model: Path) -> Tensor:
    return tg.GuidedIVA.load(model, tg.MicArray(scene.mics))(waveform(scene), scene.doa)


def live(scene: FieldScene, **settings: Any) -> Tensor:
    stream = tg.Stream(tg.MicArray(scene.mics), SAMPLE_RATE, scene.doa, **settings)
    if scene.track is None:
        pieces = [stream(waveform(scene))]
    else:
        pieces = list(map(stream, waveform(scene).split(round(scene.track[0][1] * SAMPLE_RATE), -1), scene.track[1]))
    return torch.cat([*pieces, stream.flush()], -1)[:, stream.latency :]


def matched(scene: FieldScene, outputs: Tensor) -> np.ndarray:
    """Outputs whose order was not asked for, matched to the talkers once for the whole scene."""
    found = np.pad(outputs.numpy(), ((0, max(0, len(scene.images) - len(outputs))), (0, 0)))
    likeness = abs(scene.images @ found.T) / (np.linalg.norm(found, axis=1) + 1e-12)
    return found[linear_sum_assignment(likeness, maximize=True)[1]]


def live_unguided(scene: FieldScene) -> np.ndarray:
    stream = tg.Stream(tg.MicArray(scene.mics), SAMPLE_RATE, "auto", n_sources=len(scene.doa))
    return matched(scene, torch.cat([stream(waveform(scene)), stream.flush()], -1)[:, stream.latency :])


def followed(scene: FieldScene) -> np.ndarray:
    """As `--track auto`."""
    mics = tg.MicArray(scene.mics)
    track = follow_talkers([waveform(scene)], shape_of(mics.positions), SAMPLE_RATE, SPEED_OF_SOUND, len(scene.doa))
    return matched(scene, tg.separate_long(tg.GuidedIVA.moving(mics), waveform(scene), track))


def best_order(scene: FieldScene, separate: Callable[[Tensor, int], Tensor]) -> np.ndarray:
    """Blind outputs, each given to the talker whom it is most like."""
    count = min(max(len(scene.doa), 2), len(scene.mics))
    outputs = np.nan_to_num(separate(waveform(scene), count).numpy())
    return outputs[(abs(scene.images @ outputs.T) / (np.linalg.norm(outputs, axis=1) + 1e-12)).argmax(1)]


def from_turns(scene: FieldScene, slip: float = 0, is_placed: bool = False, **settings: Any) -> np.ndarray:
    """Through `batch` with an RTTM. Labels that `slip` go through whole tracks, to score the true turns."""
    rng, mics = np.random.default_rng(0), tg.MicArray(scene.mics) if is_placed else None
    times = np.array([[span.start, span.stop] for _, span, _ in scene.turns]) / SAMPLE_RATE
    times = (times + slip * rng.choice([-1, 1], times.shape)).clip(0)
    turns = [(turn.talker, own[0], own[1]) for turn, own in zip(scene.turns, times, strict=True)]
    estimate = np.zeros(scene.images.shape)
    if slip:
        found = tg.separate_turns(waveform(scene), turns, SAMPLE_RATE, mics, **settings)
        estimate[found.names] = found.waveform.numpy()
        return estimate
    with tempfile.TemporaryDirectory() as name:
        audio, rttm, output = (Path(name, part) for part in ("m.wav", "m.rttm", "out"))
        soundfile.write(audio, scene.mixture.T, SAMPLE_RATE, "FLOAT")
        rttm.write_text(
            "".join(f"SPEAKER m 1 {start} {end - start} <NA> <NA> {k} <NA> <NA>\n" for k, start, end in turns)
        )
        manifest = separate_dataset(audio, output, rttm=rttm, mics=mics, settings=settings, progress=False).manifest
        for row in map(json.loads, manifest.read_text().splitlines()):
            turn, start = soundfile.read(output / row["outputs"][0]["audio"])[0], round(row["offset"] * SAMPLE_RATE)
            estimate[int(row["speaker"]), start : start + len(turn)] = turn
    return estimate


def gss(scene: FieldScene) -> Tensor:
    turns = [(talker, span) for talker, span, _ in scene.turns]
    return guided_source_separation(nara_dereverberated(waveform(scene)), turns, len(scene.images))


METHODS: dict[str, Method] = {
    "default": offline,
    "linear": partial(offline, postfilter="off"),
    "release-0.1": partial(offline, revision=1),
    "release-0.2": partial(offline, revision=2),
    "release-0.3": partial(offline, revision=3),
    "microphone": scores.microphone,
    "peer": partial(best_order, separate=tuned_peer),
    "blind": lambda scene: best_order(scene, lambda x, n: tg.GuidedIVA(tg.MicArray(scene.mics), n_sources=n)(x)),
    "wpe": partial(offline, dereverb=True),
    "wpe-linear": partial(offline, dereverb=True, postfilter="off"),
    "talker-alone": lambda scene: scene.images,
    "turns": from_turns,
    "turns-linear": partial(from_turns, postfilter="off"),
    "turns-slipped": partial(from_turns, slip=0.25),
    "turns-and-array": partial(from_turns, is_placed=True),
    "recognition": partial(from_turns, **tg.RECOGNITION),
    "recognition-0.4": partial(from_turns, revision=4, **tg.RECOGNITION),
    "recognition-0.3": partial(from_turns, revision=3, **tg.RECOGNITION),
    "recognition-by-directions": partial(offline, **tg.RECOGNITION),
    "recognition-0.2": partial(from_turns, **RELEASE_RECOGNITION),
    "recognition-0.2-by-directions": partial(offline, **RELEASE_RECOGNITION),
    "gss": gss,
    "live-0.2": partial(live, revision=2),
    "live": live,
    "live-auto": live_unguided,
    "track-auto": followed,
    "live-linear": partial(live, postfilter="off"),
    "live-420-ms": partial(live, latency_seconds=0.42),
    "live-1-s": partial(live, latency_seconds=1),
}
methods_argument = click.argument("methods", nargs=-1, type=click.Choice(list(METHODS)))
models_option = click.option(
    "--model", "models", multiple=True, type=click.Path(exists=True), help="A model file, as a method."
)
seeds_option = click.option("--seeds", default="0", show_default=True, help="Such as 0,1,2.")


def method_named(name: str) -> Method:
    """Any other name is a model file's."""
    return METHODS.get(name) or partial(trained, model=Path(name))


def drawn(group: str, seeds: str) -> list[FieldScene]:
    return [scene for seed in seeds.split(",") for scene in field_scenes(group, int(seed))]


def summary(name: str, group: str, scenes: list[FieldScene]) -> str:
    is_settled = name == "live-auto" or (name.startswith("live") and group not in ("moving", "walks"))
    within = slice(_SETTLING * is_settled, None)
    results = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tg.InputWarning)
        for scene in scenes:
            try:
                results.append((scene, np.asarray(method_named(name)(scene))))
            except tg.InputError:
                return "refused | | | | | |"
            except np.linalg.LinAlgError:  # the peer's failures are left out of its mean
                continue
    sdrs = [scores.sdr(*result, within) for result in results]
    harmed = sum(scores.is_harmed(scene, value, within) for (scene, _), value in zip(results, sdrs, strict=True))
    more = ""
    if within.start:
        more = f"first 3 s {np.mean([scores.sdr(*result, slice(_SETTLING)) for result in results]):.1f}"
    elif group in ("absent", "meeting") and not name.startswith("turns"):
        leaks = [scores.leak(*result) for result in results]
        more = f"leak {np.mean(leaks):.0f}, at most {max(leaks):.0f}"
    lowest, doubts = (
        min(scores.level(*result) for result in results),
        sum(w.category is tg.InputWarning for w in caught),
    )
    return f"{np.mean(sdrs):.1f} | {min(sdrs):.1f} | {harmed} of {len(sdrs)} | {lowest:.1f} | {doubts} | {more} |"


@click.command()
@methods_argument
@seeds_option
@click.option(
    "--group", "groups", multiple=True, type=click.Choice([*MAIN_GROUPS, "full-table", *OTHER_GROUPS, "random"])
)
@models_option
def field(methods: tuple[str, ...], seeds: str, groups: tuple[str, ...], models: tuple[str, ...]) -> None:
    """SDR in dB with no permutation, and how many scenes end under both 19 dB and the microphone's SDR − 1 dB."""
    print("| group | method | mean SDR | worst | harmed | lowest level | warnings | |\n|" + " --- |" * 8)
    for group in groups or MAIN_GROUPS:
        scenes = drawn(group, seeds)
        for name in (*methods, *models) or ("default",):
            print(f"| {group} | {name} | {summary(name, group, scenes)}", flush=True)


@click.command()
@methods_argument
@seeds_option
@click.option("--group", default="meeting", type=click.Choice(["meeting", "stereo", "scattered", "overlap"]))
@models_option
@click.option("--judge", "judges", multiple=True, type=click.Choice(JUDGES), help="[default: both]")
def words(methods: tuple[str, ...], seeds: str, group: str, models: tuple[str, ...], judges: tuple[str, ...]) -> None:
    """Word error rate in percent on the meetings' turns, and each method against the first, on the same draws."""
    errors: dict[tuple[str, str], list[tuple[int, int]]] = {}
    methods, said = (*methods, *models) or ("gss", "recognition"), []
    for scene in (scene for seed in seeds.split(",") for scene in field_scenes(group, int(seed))):
        said += [turn.text for turn in scene.turns]
        for name in methods:
            estimate = np.asarray(method_named(name)(scene))
            for judge in judges or JUDGES:
                errors.setdefault((judge, name), []).extend(turn_errors(scene, estimate, judge))
    print(f"| recogniser | method | errors | over {methods[0]} | difference |\n|" + " --- |" * 5)
    for (judge, name), own in sorted(errors.items(), key=lambda entry: entry[0][0]):
        print(f"| {judge} | {name} | {paired(own, errors[judge, methods[0]], said)} |")


def _recorded(channels: np.ndarray, ppm: float = 0, late: float = 0, lost: int = 0) -> np.ndarray:
    """By a recorder that runs `ppm` fast, starts `late` seconds, and drops `lost` samples halfway."""
    steps, fine = np.arange(channels.shape[1]), resample_poly(channels, 16, 1, axis=1)
    times = (steps + lost * (steps > len(steps) // 2)) / (1 + 1e-6 * ppm) + late * SAMPLE_RATE
    return np.array([np.interp(16 * times, np.arange(len(own)), own, right=0) for own in fine])


@click.command()
@seeds_option
def recorders(seeds: str) -> None:
    """SDR per turn on the meetings of eight microphones, of which the last four have a recorder of their own."""
    scenes = [scene for scene in drawn("meeting", seeds) if len(scene.mics) == 8]
    seconds: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "None": lambda channels: channels[:0],
        "In step": lambda channels: channels,
        "20 ppm fast": partial(_recorded, ppm=20),
        "0.5 s late": partial(_recorded, late=0.5),
        "150 ppm slow, 3 s early, and it drops 10 ms": partial(_recorded, ppm=-150, late=-3, lost=160),
    }
    print("| second recorder | mean SDR | worst |\n|" + " --- |" * 3)
    for name, record in seconds.items():
        heard = (replace(own, mixture=np.vstack([own.mixture[:4], record(own.mixture[4:])])) for own in scenes)
        sdrs = [scores.sdr(scene, from_turns(scene)) for scene in heard]
        print(f"| {name} | {np.mean(sdrs):.1f} | {min(sdrs):.1f} |", flush=True)


@click.command()
@seeds_option
def count(seeds: str) -> None:
    """How often `localize` counts the talkers right, with four or more microphones."""
    for group in ("meeting", "noisy", "solo"):
        scenes = [scene for scene in drawn(group, seeds) if len(scene.mics) >= 4]
        found = [len(tg.localize(waveform(s), tg.MicArray(s.mics), SAMPLE_RATE).azimuth) for s in scenes]
        right = sum(n == len({turn.talker for turn in scene.turns}) for n, scene in zip(found, scenes, strict=True))
        print(f"{group}: {right} of {len(scenes)}")


@click.command()
def not_speech() -> None:
    """What becomes of a source that is not speech, at a given direction and as loud as a talker at another."""
    print("| source | level, linear | with the post-filter | SDR, linear | with the post-filter |\n|" + " --- |" * 5)
    talkers = [scene.images[0] for scene in drawn("solo", "0")[::4]]
    for name in ("music", "fan", "clatter"):
        cells = []
        for index, talker in enumerate(talkers * 2):
            rng, mics = np.random.default_rng(index), circle(2 + 2 * (index % 2), 0.1)
            room = QuickRoom(rng, mics)
            source = {"music": music, "fan": machine, "clatter": clatter}[name](rng, len(talker))
            images = np.array(
                [convolve(own, room.response(azimuth, 1.0)) for own, azimuth in ((source, 45), (talker, 135))]
            )
            images = (images / images[:, :1].std(-1, keepdims=True)).astype(float)
            mixture = images.sum(0) + 0.02 * rng.standard_normal(images[0].shape)
            scene = FieldScene(mixture, images[:, 0], mics, [45, 135], [Turn(0, slice(None))])
            outputs = [np.asarray(METHODS[method](scene)) for method in ("linear", "default")]
            cells.append([measure(scene, output) for measure in (scores.level, scores.sdr) for output in outputs])
        print(f"| {name} |", " | ".join(f"{value:.1f}" for value in np.mean(cells, 0)), "|")


COMMANDS = (field, words, recorders, count, not_speech)
