"""Measure quality on the evaluation data in TORCHGIVA_DATA."""

import csv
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
from support.benchmarks import measuring
from support.evaluation import field_evaluation, people, recordings, sms, training_cuts, turn_evaluation, who_is_who
from support.evaluation.field_scores import filtered_sdr
from support.evaluation.peers import tuned_peer
from support.evaluation.scenes import CIRCLE_ROOMS, EIGHT, FOUR, GROUPS, require_data, scenes, stored_room
from support.simulation.corpus import draw_speech, find_talkers, read_speech
from support.simulation.rooms import SAMPLE_RATE, Scene, mix
from torch import Tensor

import torchgiva as tg
from torchgiva.signal.scoring import Score, score

Method = Callable[[Scene], Score | None]
ALL_GROUPS = (*GROUPS, "random")
RESPEAKER = tg.MicArray(np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) * 0.02285)


def waveform(scene: Scene) -> Tensor:
    return torch.tensor(scene.mixture).float()


def ours(scene: Scene, build: Callable[..., tg.GuidedIVA] = tg.GuidedIVA, error: float = 0, **settings: Any) -> Score:
    signs = np.random.default_rng(int(abs(scene.mixture[0, 0]) * 1e9)).choice([-1, 1], len(scene.doa))
    return score(scene.images, build(tg.MicArray(scene.mics), **settings)(waveform(scene), scene.doa + error * signs))


def blind(scene: Scene, build: Callable[..., tg.GuidedIVA]) -> Score:
    return score(scene.images, build(tg.MicArray(scene.mics), n_sources=len(scene.doa))(waveform(scene)))


def gradient_baseline(scene: Scene) -> Score | None:
    return ours(scene, tg.GuidedIVA.paper_gradient) if len(scene.mics) == 2 else None


def one_at_a_time(scene: Scene, **settings: Any) -> Score:
    separator = tg.GuidedIVA(tg.MicArray(scene.mics), **settings)
    return score(scene.images, torch.cat([separator(waveform(scene), [azimuth]) for azimuth in scene.doa]))


def at_rate(scene: Scene, rate: int) -> Score:
    """White noise fills the band above 8 kHz, as a microphone's would."""
    mixture = resample_poly(scene.mixture, rate, SAMPLE_RATE, axis=1)
    mixture += 1e-4 * np.random.default_rng(0).standard_normal(mixture.shape)
    talkers = tg.GuidedIVA(tg.MicArray(scene.mics), rate)(torch.tensor(mixture).float(), scene.doa)
    heard = resample_poly(resample_poly(scene.images, rate, SAMPLE_RATE, axis=1), SAMPLE_RATE, rate, axis=1)
    return score(heard, resample_poly(talkers, SAMPLE_RATE, rate, axis=1))


def peer(scene: Scene, method: str = "auxiva", **more: Any) -> Score | None:
    if method == "ilrma" and len(scene.mics) > len(scene.doa):
        return None
    try:
        with np.errstate(all="ignore"):
            talkers = tuned_peer(waveform(scene), len(scene.doa), method, **more)
    except np.linalg.LinAlgError:
        return None
    return score(scene.images, talkers) if talkers.isfinite().all() else None  # its failures are left out of its mean


def short(scene: Scene, method: Method) -> Score | None:
    n_samples = 3 * SAMPLE_RATE
    return method(replace(scene, mixture=scene.mixture[:, :n_samples], images=scene.images[:, :n_samples]))


METHODS: dict[str, Method] = {
    "default": ours,
    "linear": partial(ours, postfilter="off"),
    "30-iterations": partial(ours, n_iter=30),
    "nmf": partial(ours, source_model="nmf"),
    "gauss": partial(ours, source_model="gauss"),
    "laplace": partial(ours, source_model="laplace"),
    "iss": partial(ours, update="iss"),
    "ip2": partial(ours, update="ip2"),
    "10-iterations": partial(ours, n_iter=10),
    "5-iterations": partial(ours, n_iter=5),
    "256-ms-window": partial(ours, n_fft=4096),
    "least-squares": partial(ours, scale="least_squares"),
    "unit-response": partial(ours, prior="unit"),
    "10-degrees-off": partial(ours, error=10),
    "10-degrees-off-unrefined": partial(ours, error=10, refine=False),
    "one-direction": one_at_a_time,
    "8-khz": partial(at_rate, rate=8000),
    "48-khz": partial(at_rate, rate=48000),
    "3-seconds": partial(short, method=ours),
    "paper": partial(ours, build=tg.GuidedIVA.paper),
    "paper-blind": partial(blind, build=tg.GuidedIVA.paper),
    "paper-gradient": gradient_baseline,
    "peer": peer,
    "peer-384-ms-window": partial(peer, n_fft=6144),
    "peer-ilrma": partial(peer, method="ilrma"),
    "peer-3-seconds": partial(short, method=peer),
}


@click.group(
    help=__doc__,
    commands=[
        *field_evaluation.COMMANDS,
        *people.COMMANDS,
        *recordings.COMMANDS,
        *turn_evaluation.COMMANDS,
        *who_is_who.COMMANDS,
        sms.sms,
        training_cuts.cuts,
    ],
)
def main() -> None:
    torch.set_grad_enabled(False)


@main.command()
@click.argument("methods", nargs=-1, type=click.Choice(list(METHODS)))
@click.option("--seeds", default="0", show_default=True, help="Such as 0,1,2.")
@click.option("--group", "groups", multiple=True, type=click.Choice(ALL_GROUPS))
@click.option("--model", type=click.Path(exists=True, path_type=Path), help="Add a row for a trained separator.")
def separation(methods: tuple[str, ...], seeds: str, groups: tuple[str, ...], model: Path | None) -> None:
    """Mean SDR / SIR in dB per group, under the best permutation, and how often that is the given order."""
    chosen = {name: METHODS[name] for name in methods or ("default",)}
    if model is not None:
        chosen["trained"] = partial(ours, build=partial(tg.GuidedIVA.load, model))
    drawn = {
        group: [s for seed in seeds.split(",") for s in scenes(group, int(seed))] for group in groups or ALL_GROUPS
    }
    print("| |", " | ".join(drawn), "| right order |\n|" + " --- |" * (len(drawn) + 2))
    for name, method in chosen.items():
        results = [[result for scene in group if (result := method(scene))] for group in drawn.values()]
        cells = [
            f"{np.mean([r.sdr.mean() for r in group]):.1f} / {np.mean([r.sir.mean() for r in group]):.1f}"
            if group
            else ""
            for group in results
        ]
        orders = [result.in_order for group in results for result in group]
        print(f"| {name} |", " | ".join(cells), f"| {sum(orders)} of {len(orders)} |", flush=True)


@main.command()
def microphones() -> None:
    """SDR with eight microphones, and with four of them in the same scene."""
    talkers = list(find_talkers(require_data() / "speech/clean").values())
    for index, room in enumerate(CIRCLE_ROOMS):
        rng = np.random.default_rng(index)
        speech = [draw_speech(talkers[i], 10 * SAMPLE_RATE, rng) for i in rng.choice(len(talkers), 2, replace=False)]
        eight = mix(speech, stored_room(room, EIGHT, [0, 1]), 25, rng)
        four = replace(eight, mixture=eight.mixture[FOUR], mics=eight.mics[FOUR])
        print(f"{room}: four {ours(four).sdr.mean():.1f} dB, eight {ours(eight).sdr.mean():.1f} dB")


@main.command()
@click.option("--minutes", default=60, show_default=True)
def long_stream(minutes: int) -> None:
    """One `Stream` of 8 microphones. Every ten minutes, after long pauses, it is scored on the same 10 s."""
    room, rng = stored_room("medium-near", EIGHT, [0, 1]), np.random.default_rng(0)
    talkers = list(find_talkers(require_data() / "speech/transcribed").values())

    def clip(gates: tuple[int, int]) -> Scene:
        chosen = rng.choice(len(talkers), 2, replace=False)
        return mix(
            [gate * draw_speech(talkers[i], 10 * SAMPLE_RATE, rng) for gate, i in zip(gates, chosen, strict=True)],
            room,
            25,
            rng,
        )

    live, probe = tg.Stream(tg.MicArray(room.mics), SAMPLE_RATE, room.doa), clip((1, 1))
    # In clips of 10 s: who speaks, and how loud it all is.
    cycle = [((1, 1), 1)] * 29 + [((0, 1), 30)] * 18 + [((1, 1), 0)] * 12
    measuring.header("minute", "SDR after the first 3 s", "resident MB")
    for minute in range(0, minutes + 1, 10):
        found = live(waveform(probe))[:, 3 * SAMPLE_RATE + live.latency :].numpy()
        sdr = np.mean(list(map(filtered_sdr, probe.images[:, 3 * SAMPLE_RATE : -live.latency], found)))
        measuring.row(minute, sdr, round(measuring.status_mb("VmRSS")))
        for gates, gain in cycle if minute < minutes else ():
            live(gain * waveform(clip(gates)))


def respeaker_errors() -> dict[str, float]:
    """Each recording's largest azimuth error in degrees."""
    folder, errors = require_data() / "recordings/respeaker", {}
    for row in csv.DictReader((folder / "index.tsv").read_text().splitlines(), delimiter="\t"):
        audio, rate = soundfile.read(folder / row["file"])
        truth = np.array(row["azimuths"].split(","), float)
        found = tg.localize(torch.tensor(audio.T), RESPEAKER, rate, len(truth)).azimuth.numpy()
        gaps = abs((found[:, None] - truth + 180) % 360 - 180)
        errors[row["file"]] = float(gaps[linear_sum_assignment(gaps)].max())
    return errors


@main.command()
def locate() -> None:
    """The localiser on the ReSpeaker recordings."""
    for name, error in respeaker_errors().items():
        print(f"{name}: largest error {error:.1f}°")


@main.command()
def recognition() -> None:
    """Word error rate with pocketsphinx: the test-clean utterances against a second talker, four microphones."""
    import jiwer
    from pocketsphinx import Decoder

    folder, decoder = require_data() / "speech", Decoder(samprate=SAMPLE_RATE, loglevel="FATAL")
    table = csv.DictReader((folder / "transcribed/transcripts.tsv").read_text().splitlines(), delimiter="\t")
    utterances, others = (
        [row for row in table if row["subset"] == "test-clean"],
        list(find_talkers(folder / "clean").values()),
    )

    def transcribe(signal: np.ndarray) -> str:
        decoder.start_utt()
        decoder.process_raw((signal / abs(signal).max() * 16000).astype(np.int16).tobytes(), full_utt=True)
        decoder.end_utt()
        return decoder.hyp().hypstr if decoder.hyp() else ""

    texts: list[str] = []
    heard: dict[str, list[str]] = {}
    for name in ("small-near", "medium-near"):
        for index, row in enumerate(utterances):
            rng, speech = np.random.default_rng(index), read_speech(folder / "transcribed" / row["file"])
            other = draw_speech(others[index % len(others)], len(speech), rng)
            scene = mix([speech, other], stored_room(name, FOUR, [0, 1]), 30, rng)
            signals = {"mixture": scene.mixture[0], "the talker alone in the room": scene.images[0]}
            for label, dereverb in (("guided", False), ("WPE, then guided", True)):
                signals[label] = tg.GuidedIVA(tg.MicArray(scene.mics), dereverb=dereverb)(waveform(scene), scene.doa)[
                    0
                ].numpy()
            texts.append(row["text"].lower())
            for label, signal in signals.items():
                heard.setdefault(label, []).append(transcribe(signal))
    for label, hypotheses in heard.items():
        print(f"{label}: {100 * jiwer.wer(texts, hypotheses):.1f}%")


if __name__ == "__main__":
    main()
