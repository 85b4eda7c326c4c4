"""The commands of benchmark.py that ask what kernels, cores, workers and unused inputs do to a whole job."""

import multiprocessing
import os
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import click
import numpy as np
import soundfile
from torch import Tensor

import torchgiva as tg
from support.benchmarks.measuring import SAMPLE_RATE, best_seconds, header, in_a_room, row, taking_turns
from support.benchmarks.path_benchmarks import command_cost, write_meeting
from support.evaluation.field_scenes import field_scenes
from torchgiva.cli.timing import path_call
from torchgiva.dataset import separate_dataset
from torchgiva.dataset.results.accounting import Accounts
from torchgiva.dataset.running import scheduling
from torchgiva.dataset.running.on_device import Processor
from torchgiva.postfilter.causal import CausalFilter
from torchgiva.postfilter.parts import Parts

_SWITCHES: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    "FFT and overlap-add": partial(mock.patch, "torchgiva.backends.cpu.stft.fused", lambda stft: stft),
    "band sums": partial(mock.patch, "torchgiva.postfilter.kernels.band_sums_operator.FusedParts", Parts),
    "live network": partial(mock.patch, "torchgiva.streaming.choose_causal_filter", lambda *_: CausalFilter),
}


@click.command()
@click.option("--rounds", default=7, show_default=True)
def kernels(rounds: int) -> None:
    """Each job's time with one family of kernels switched off, over its time with all. Needs TORCHGIVA_DATA.

    The figures are medians of paired rounds, and brackets hold the middle half of them.
    """
    scene, pair = next(field_scenes("meeting")), in_a_room(2, 10)[None]
    turns = [(talker, span.start / SAMPLE_RATE, span.stop / SAMPLE_RATE) for talker, span, _ in scene.turns]
    jobs: dict[str, Callable[[], object]] = {
        "default call": path_call("default", pair),
        "meeting": partial(tg.separate_turns, scene.mixture.astype(np.float32), turns, SAMPLE_RATE, **tg.RECOGNITION),
        "training step": path_call("training with dereverb", pair),
        "stream": lambda: path_call("stream", pair[..., : 3 * SAMPLE_RATE])(),
    }
    header("job", "ms", *_SWITCHES)
    for name, job in jobs.items():
        job()
        times = np.zeros((rounds, 1 + len(_SWITCHES)))
        for number in range(rounds):
            for place, switch in enumerate(({"none": nullcontext} | _SWITCHES).values()):
                with switch():
                    times[number, place] = best_seconds(job, 0.3)
        ratios = np.quantile(times[:, 1:] / times[:, :1], [0.5, 0.25, 0.75], 0).T
        row(name, round(1e3 * np.median(times[:, 0])), *("{:.2f} ({:.2f} to {:.2f})".format(*own) for own in ratios))


def _on_cores(count: int, *arguments: object) -> tuple[float, float]:
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(before)[:count])
    try:
        with mock.patch.dict(os.environ, OMP_NUM_THREADS=str(count)):
            return command_cost(*arguments)
    finally:
        os.sched_setaffinity(0, before)


def _scaling(one: float, two: float) -> tuple[str, str, str]:
    serial = max(0, 2 * two / one - 1)
    return f"{one / two:.2f}", f"{serial:.0%}", ", ".join(f"{1 / (serial + (1 - serial) / n):.1f}" for n in (16, 64))


@click.command()
@click.option("--minutes", default=10, show_default=True)
@click.option("--rounds", default=3, show_default=True)
def cores(minutes: int, rounds: int) -> None:
    """`batch` on one core and on two, from disk to disk, as medians. Needs TORCHGIVA_DATA and Linux.

    The start-up is the time that a single clip takes. Serial shares follow from the ratios, by Amdahl's law.
    """
    columns = "ratio", "serial share", "bound for 16 and 64 cores"
    header("job", "one core, s", "two cores, s", *columns, "after the start-up: ratio", *columns[1:], "peak MB")
    with tempfile.TemporaryDirectory() as name:
        folder, clip = Path(name), in_a_room(2, 20).T.numpy()
        (folder / "clips").mkdir()
        for number, seconds in enumerate(np.random.default_rng(0).uniform(2, 10, 600)):
            soundfile.write(folder / f"clips/{number}.wav", clip[: round(seconds * SAMPLE_RATE)], SAMPLE_RATE)
        meeting, out = (folder / "m.wav", "--preset", "recognition", "--rttm"), ("--overwrite", "-o", folder / "out")
        write_meeting(folder, 3)
        command_cost("batch", *meeting, "auto", *out)  # which compiles the kernels
        write_meeting(folder, minutes)
        guided = "--mics", "circular:2:0.1", "--doa", "45,135"
        jobs = {
            f"{minutes} minutes, true turns": (*meeting, folder / "m.rttm"),
            f"{minutes} minutes, found turns": (*meeting, "auto"),
            "600 clips": (folder / "clips", *guided),
        }
        start = np.median([command_cost("batch", folder / "clips/0.wav", *guided, *out)[0] for _ in range(rounds + 1)])
        for title, job in jobs.items():
            costs = [[_on_cores(count, "batch", *job, *out) for count in (1, 2)] for _ in range(rounds)]
            (one, small), (two, large) = np.median(costs, 0)
            row(title, one, two, *_scaling(one, two), *_scaling(one - start, two - start), f"{small:.0f}, {large:.0f}")
    print(f"\nThe start-up takes {start:.1f} s.")


@click.command()
def first_run() -> None:
    """`separate` on 20 s of a meeting with no kernel compiled yet, over the same on the plain back end."""
    with tempfile.TemporaryDirectory() as name, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=name):
        soundfile.write(
            audio := Path(name, "m.wav"), next(field_scenes("meeting")).mixture.T[: 20 * SAMPLE_RATE], SAMPLE_RATE
        )
        plain, first = (command_cost("separate", audio, "-o", name, *more)[0] for more in (("--backend", "torch"), ()))
    print(f"{first:.1f} s against {plain:.1f} s: {first / plain:.2f}")


def _held() -> tuple[int, float, float]:
    """By this process and its workers: open files, MB in temporary ones, and resident MB."""
    folders = [Path(f"/proc/{pid}") for pid in (os.getpid(), *(own.pid for own in multiprocessing.active_children()))]
    files, temporary = [path for folder in folders for path in (folder / "fd").iterdir()], 0
    for path in files:
        with suppress(OSError):  # it was closed meanwhile
            temporary += path.stat().st_size * os.readlink(path).endswith("(deleted)")
    pages = sum(int((folder / "statm").read_text().split()[1]) for folder in folders)
    return len(files), temporary / 1e6, pages * os.sysconf("SC_PAGE_SIZE") / 1e6


@click.command()
@click.option("--items", default=5000, show_default=True)
def flat(items: int) -> None:
    """What a run over many m4a files holds as it goes on. Needs FFmpeg and Linux."""

    def watched(accounts: Accounts, outcome: Any, account: Callable[..., None] = Accounts.account) -> None:
        account(accounts, outcome)
        if accounts.report.done % (items // 5) == items // 10:
            row(accounts.report.done, *_held())

    header("items done", "open files", "temporary MB", "resident MB")
    with tempfile.TemporaryDirectory() as name, mock.patch.object(Accounts, "account", watched):
        soundfile.write(clip := Path(name, "a.wav"), in_a_room(2, 1).T.numpy(), SAMPLE_RATE)
        subprocess.run(["ffmpeg", "-loglevel", "error", "-i", clip, Path(name, "a.m4a")], check=True)
        (manifest := Path(name, "m.csv")).write_text("id,audio\n" + "".join(f"{k},a.m4a\n" for k in range(items)))
        how = {"mics": "circular:2:0.1", "doa": [45, 135], "settings": {"n_iter": 2, "postfilter": "off"}}
        separate_dataset(manifest, Path(name, "out"), progress=False, **how)  # type: ignore[arg-type]


@click.command()
@click.option("--rounds", default=7, show_default=True)
def unused(rounds: int) -> None:
    """A minute of a meeting on 3 inputs of 32, over the same on the 3 alone. Needs TORCHGIVA_DATA."""
    live = next(field_scenes("meeting")).mixture[::3].astype(np.float32)
    noise = 1e-4 * np.random.default_rng(0).standard_normal((29, live.shape[1]), np.float32)
    desks = {"alone": live, "zeros": np.concatenate([live, 0 * noise]), "hiss": np.concatenate([live, noise])}
    header("input", "the 3 alone, s", "beside zeros", "beside hiss")
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore", category=tg.InputWarning):
        for kind, samples in desks.items():
            soundfile.write(Path(name, f"{kind}.wav"), samples.T, SAMPLE_RATE, "PCM_24")
        ways: dict[str, Callable[[str], object]] = {
            "an array": lambda kind: tg.separate(desks[kind], SAMPLE_RATE),
            "a 24-bit WAV file": lambda kind: tg.separate(Path(name, f"{kind}.wav")),
        }
        for title, way in ways.items():
            alone, *others = taking_turns({kind: partial(way, kind) for kind in desks}, rounds).values()
            row(title, alone, *(f"{seconds / alone:.2f}" for seconds in others))


@click.command()
@click.option("--items", default=400, show_default=True)
def feeding(items: int) -> None:
    """The main process's CPU time for each clip of 6 s, around a device that takes no time. Needs Linux."""

    def at_once(_: Processor, jobs: list[Any], waveforms: list[Tensor]) -> list[tuple[Tensor, Any]]:
        return [(waveform[:2], job.item.doa) for job, waveform in zip(jobs, waveforms, strict=True)]

    def milliseconds(manifest: Path, n_workers: int) -> float:
        how: dict[str, Any] = {"mics": "circular:4:0.1", "doa": [45, 135], "device": "cpu,cpu", "progress": False}
        with mock.patch.object(scheduling, "count_workers", lambda: n_workers):
            start = time.process_time()
            separate_dataset(manifest, manifest.parent / "out", overwrite=True, **how)
        return 1e3 * (time.process_time() - start) / items

    header("format", "with threads, ms", "with worker processes, ms")
    with tempfile.TemporaryDirectory() as name, mock.patch.object(Processor, "separate_batch", at_once):
        for kind in ("wav", "flac"):
            soundfile.write(Path(name, f"a.{kind}"), in_a_room(4, 6).T.numpy(), SAMPLE_RATE)
            manifest = Path(name, "m.csv")
            manifest.write_text("id,audio\n" + "".join(f"{k},a.{kind}\n" for k in range(items)))
            row(kind, *np.median([[milliseconds(manifest, count) for count in (1, 2)] for _ in range(3)], 0))


COMMANDS = (kernels, cores, first_run, flat, unused, feeding)
