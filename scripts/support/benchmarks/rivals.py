"""The commands of benchmark.py that race a whole job against an earlier release, a peer or a busy machine."""

import json
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import click
import numpy as np
import soundfile
import torch

import torchgiva as tg
from support.benchmarks.measuring import SAMPLE_RATE, best_seconds, header, in_a_room, row
from support.benchmarks.path_benchmarks import ROOT, command_cost, write_meeting
from support.evaluation.field_evaluation import gss
from support.evaluation.field_scenes import field_scenes
from support.evaluation.peers import tuned_peer_progress
from support.evaluation.scenes import scenes
from torchgiva.cli.timing import DOA
from torchgiva.machine import threads
from torchgiva.signal.scoring import score

release_option = click.option("--release", default="fdde927", show_default=True, help="A commit to compare with.")
_TIMER = """
import json, sys, time, torch, torchgiva as tg
for line in sys.stdin:
    path, job = json.loads(line)
    x = torch.load(path)
    mics = tg.MicArray.circular(len(x), 0.1)
    if job == "WPE":
        spec = torch.stft(x, 512, 128, window=torch.hann_window(512), return_complex=True)
        call = lambda: tg.functional.wpe(spec)
    elif job.startswith("separate"):
        x = x.double() if job.endswith("float64") else x
        call = lambda: tg.separate(x, 16000)
    elif job == "stream":
        live = tg.Stream(mics, 16000, [45, 135])
        live(x)
        call = lambda: [live(chunk) for chunk in x.split(320, -1)]
    else:
        separator = tg.GuidedIVA(mics, dereverb=job == "dereverb")
        call = lambda: separator(x, [45, 135])
    start = time.perf_counter()
    call()
    print(time.perf_counter() - start, flush=True)
"""
_JOBS = (
    (2, "default", 15),
    (4, "default", 15),
    (8, "default", 15),
    (8, "dereverb", 7),
    (8, "WPE", 7),
    (8, "stream", 5),
    *((n_mics, job, 5) for job in ("separate", "separate, float64") for n_mics in (2, 4, 8)),
)
_PEERS: dict[str, dict[str, Any]] = {"AuxIVA": {}, "AuxIVA, 384 ms": {"n_fft": 6144}, "ILRMA": {"method": "ilrma"}}
_LEAN: dict[str, Any] = {"postfilter": "off", "check_values": False}  # the peers have neither
_AS_GOOD = 0.1  # dB


@contextmanager
def _checkout(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        subprocess.run(["git", "archive", "-o", f"{name}/tree.tar", commit, "torchgiva"], cwd=ROOT, check=True)
        with tarfile.open(f"{name}/tree.tar") as archive:
            archive.extractall(name, filter="data")
        yield Path(name)


def _ratio(slow: Any, fast: Any) -> str:
    """The median over the rounds, and their range."""
    ratios = np.divide(slow, fast)
    return f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"


@click.command()
@release_option
def releases(release: str) -> None:
    """Jobs against an earlier release, on 10 s or for `separate` on a minute of a meeting. Needs TORCHGIVA_DATA.

    Each side has a process of its own, and they take turns.
    """
    talk = torch.from_numpy(next(field_scenes("meeting")).mixture).float()
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-W", "ignore", "-c", _TIMER]
    with (
        _checkout(release) as folder,
        subprocess.Popen(command, cwd=folder, **pipes) as old,
        subprocess.Popen(command, cwd=ROOT, **pipes) as new,
    ):

        def seconds(process: Any, job: str) -> float:
            print(json.dumps([str(folder / "clip.pt"), job]), file=process.stdin, flush=True)
            return float(process.stdout.readline())

        header("job", "mics", "the release, ms", "now, ms", "times as fast")
        for n_mics, job, rounds in _JOBS:
            clip = talk[:: len(talk) // n_mics].contiguous() if job.startswith("separate") else in_a_room(n_mics, 10)
            torch.save(clip, folder / "clip.pt")
            before, after = np.array([[seconds(old, job), seconds(new, job)] for _ in range(rounds + 1)][1:]).T
            row(job, n_mics, round(1e3 * np.median(before)), round(1e3 * np.median(after)), _ratio(before, after))


def _gss_seconds(folder: Path) -> float:
    """For one minute, from disk to disk. Its time grows at least as the length does."""
    scene, start = next(field_scenes("meeting")), time.perf_counter()
    soundfile.read(folder / "m.wav", scene.mixture.shape[1])
    talkers = gss(scene).numpy()
    for number, (talker, span, _) in enumerate(scene.turns):
        soundfile.write(folder / f"{number}.wav", talkers[talker, span], SAMPLE_RATE)
    return time.perf_counter() - start


@click.command()
@release_option
@click.option("--minutes", default=20, show_default=True)
@click.option("--rounds", default=3, show_default=True)
def meeting(release: str, minutes: int, rounds: int) -> None:
    """A meeting for recognition, from disk to disk, against a release and against GSS. Needs TORCHGIVA_DATA."""
    with _checkout(release) as folder:
        given = "batch", folder / "m.wav", "--rttm", folder / "m.rttm", "--overwrite", "-o", folder / "out"

        def costs() -> list[tuple[float, float]]:
            return [command_cost(*given, "--preset", "recognition", tree=tree) for tree in (folder, ROOT)]

        write_meeting(folder, 1)
        costs()  # which compiles the kernels
        write_meeting(folder, minutes)
        found = np.array([[*costs(), (minutes * _gss_seconds(folder), np.nan)] for _ in range(rounds)])
    header(f"{minutes} minutes", "seconds", "peak MB", "times as long as now")
    for name, own in zip(("the release", "now", "GSS"), found.transpose(1, 2, 0), strict=True):
        row(name, round(np.median(own[0])), f"{own[1].max():.0f}", _ratio(own[0], found[:, 1, 0]))


def _peer_curves(group: list[Any]) -> Iterator[tuple[str, np.ndarray]]:
    """Each peer's mean seconds and SDR after every ten iterations. Its failures are left out."""
    for name, how in _PEERS.items():
        curves = []
        for scene in (own for own in group if "method" not in how or len(own.mics) == len(own.doa)):
            steps = tuned_peer_progress(torch.tensor(scene.mixture), len(scene.doa), **how)
            curves += [[(seconds, score(scene.images, own).sdr.mean()) for seconds, own in steps]] if steps else []
        yield from [(name, np.mean(curves, 0))] if len(curves) > len(group) / 2 else []


@click.command()
@torch.no_grad()
def race() -> None:
    """The time to the best mean SDR that any tuned blind peer reaches in 100 iterations. Needs TORCHGIVA_DATA."""
    header("group", "the peers' best SDR", "first there", "its ms", "our iterations", "SDR", "ms", "times as soon")
    for name in ("pair", "array"):
        curves = dict(_peer_curves(group := list(scenes(name))))
        goal = max(curve[:, 1].max() for curve in curves.values())
        theirs, peer = min((t, own) for own, curve in curves.items() for t, sdr in curve if sdr >= goal - _AS_GOOD)
        for n_iter in range(21):
            calls = [
                partial(
                    tg.GuidedIVA(tg.MicArray(own.mics), n_iter=n_iter, **_LEAN),
                    torch.tensor(own.mixture).float(),
                    own.doa,
                )
                for own in group
            ]
            if (
                sdr := np.mean([score(own.images, call()).sdr for own, call in zip(group, calls, strict=True)])
            ) >= goal:
                break
        ours = np.mean([best_seconds(call, 0.3) for call in calls])
        row(name, goal, peer, round(1e3 * theirs), n_iter, sdr, 1e3 * ours, round(theirs / ours))


@click.command()
@torch.no_grad()
def busy() -> None:
    """The default call with two threads over that with one, on two cores. Another process holds one, or none does."""
    header("mics", "another process", "one thread, ms", "two threads over one", "if free cores are not counted")
    unlimited = mock.patch.object(threads._load, "free_cores", lambda: None)
    for is_busy, n_mics in product((True, False), (2, 8)):
        call, times = partial(tg.GuidedIVA(tg.MicArray.circular(n_mics, 0.1)), in_a_room(n_mics, 10), DOA), []
        with subprocess.Popen([sys.executable, "-c", f"while {is_busy}: pass"]) as other:
            try:
                for count, switch in ((1, nullcontext()), (2, nullcontext()), (2, unlimited)) * 15:
                    torch.set_num_threads(count)
                    with switch:
                        times.append(best_seconds(call, 1e-9))
            finally:
                other.kill()
        one, *two = np.reshape(times[3:], (-1, 3)).T
        row(n_mics, "runs" if is_busy else "none", round(1e3 * np.median(one)), *(_ratio(way, one) for way in two))


COMMANDS = (releases, meeting, race, busy)
