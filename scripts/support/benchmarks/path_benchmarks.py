"""The commands of benchmark.py for everything but the plain forward pass."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import click
import numpy as np
import soundfile
import torch

import torchgiva as tg
from support.benchmarks.measuring import SAMPLE_RATE, clips, header, in_a_room, row, taking_turns, tensor_memory
from support.benchmarks.meta_counts import count_on_meta
from support.evaluation.field_scenes import field_scenes
from torchgiva.cli.timing import DOA, PATHS, path_call
from torchgiva.io.turns import Turn, write_rttm
from torchgiva.signal.stft import Stft

ROOT = Path(__file__).parents[3]
SIZES = (2, 4, 8)

# A child's peak starts at its parent's size, so a small process has to stand between.
_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


@click.command()
def paths() -> None:
    """Each path's time over another's, on one clip of 10 s."""
    from nara_wpe.wpe import wpe_v8

    ratios = "nara_wpe / ours", "dereverb / default", "training / forward", "the same, whole", "nmf", "iss", "ip2"
    header("mics", "default, ms", *ratios)
    for n_mics in SIZES:
        waveform = in_a_room(n_mics, 10)[None]
        spec = Stft(512, 128).analyze(waveform[0])
        calls: dict[str, Callable[[], object]] = {name: path_call(name, waveform) for name in list(PATHS)[:-1]}
        peer = partial(wpe_v8, spec.transpose(0, 1).contiguous().numpy(), taps=10, delay=3, iterations=3)
        took = taking_turns(calls | {"wpe": partial(tg.functional.wpe, spec)}) | taking_turns({"peer": peer}, 1)
        linear = [took[name] / took["post-filter off"] for name in ("training", "nmf", "iss", "ip2")]
        linear.insert(1, took["training with dereverb"] / took["dereverb"])
        row(
            n_mics,
            round(1e3 * took["default"]),
            took["peer"] / took["wpe"],
            took["dereverb"] / took["default"],
            *linear,
        )
    calls = {str(n_mics): path_call("default", clips(1, n_mics)) for n_mics in (8, 16, 32, 64)}
    took, peak = taking_turns(calls, 2), tensor_memory(calls["64"])[0]
    print(
        f"\n16 mics over 8: {took['16'] / took['8']:.1f}; 32 over 16: {took['32'] / took['16']:.1f}; "
        f"64 peak at {peak:.0f} MB"
    )
    starts = {"help": ["-m", "torchgiva", "--help"], "torch": ["-c", "import torch"]}
    took = taking_turns(
        {name: partial(subprocess.check_output, [sys.executable, *own]) for name, own in starts.items()}, 2
    )
    print(f"torchgiva --help over import torch: {took['help'] / took['torch']:.2f}")


def command_cost(*arguments: object, tree: Path = ROOT) -> tuple[float, float]:
    """The seconds and the peak resident MB of one `torchgiva` command, on Linux."""
    start = time.perf_counter()
    command = [sys.executable, "-c", _PEAK, sys.executable, "-m", "torchgiva", *map(str, arguments)]
    done = subprocess.run(command, cwd=tree, stdout=subprocess.PIPE, check=False)
    if done.returncode:
        raise click.ClickException(f"torchgiva {arguments[0]} failed")
    return time.perf_counter() - start, int(done.stdout) * 1024 / 1e6


def write_meeting(folder: Path, minutes: int) -> None:
    """m.wav and m.rttm: eight channels and four speakers, as a real minute again and again."""
    scene = next(field_scenes("meeting"))
    seconds = scene.mixture.shape[1] / SAMPLE_RATE
    with soundfile.SoundFile(folder / "m.wav", "w", SAMPLE_RATE, 8) as file:
        for _ in range(minutes):
            file.write(scene.mixture.T)
    times = ((k, span.start / SAMPLE_RATE, span.stop / SAMPLE_RATE) for k, span, _ in scene.turns)
    write_rttm(
        folder / "m.rttm",
        "m",
        (Turn(f"s{k}", a + seconds * n, b + seconds * n) for k, a, b in times for n in range(minutes)),
    )


@click.command()
@click.option("--minutes", default=60, show_default=True)
def unlabelled(minutes: int) -> None:
    """`--rttm auto` against the same run with an RTTM. Needs TORCHGIVA_DATA."""
    header("minutes", "turns", "seconds", "peak MB", "speakers")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for length, turns in ((3, "auto"), (minutes, "auto"), (minutes, folder / "m.rttm")):
            write_meeting(folder, length)
            costs = command_cost("batch", folder / "m.wav", "--rttm", turns, "--overwrite", "-o", folder / "out")
            speakers = {
                json.loads(line)["speaker"] for line in (folder / "out/separated.jsonl").read_text().splitlines()
            }
            row(length, "found" if turns == "auto" else "given", *map(round, costs), len(speakers))


@click.command()
@click.option("--seconds", default=60, show_default=True)
def live(seconds: int) -> None:
    """`Stream` on one core, with two talkers, in chunks of 20 ms."""
    torch.set_num_threads(1)
    header("mics", "doa", "share of real time", "in the fastest 10 s", "median ms", "99.9% within, ms")
    for n_mics, doa in product((2, 8), (DOA, "auto")):
        stream, times = tg.Stream(tg.MicArray.circular(n_mics, 0.1), SAMPLE_RATE, doa), []
        chunks = in_a_room(n_mics, 10).split(SAMPLE_RATE // 50, -1)
        for index in range(50 * (seconds + 1)):
            start = time.perf_counter()
            stream(chunks[index % len(chunks)])
            times.append(1e3 * (time.perf_counter() - start))
        warm = np.array(times[50:])
        fastest = np.convolve(warm, np.ones(len(chunks)), "valid").min() / min(len(chunks), len(warm))
        row(
            n_mics,
            "auto" if doa == "auto" else "given",
            *(f"{mean / 20:.2f}" for mean in (warm.mean(), fastest)),
            *np.quantile(warm, [0.5, 0.999]),
        )


@click.command()
def operations() -> None:
    """What a call on 30 s would dispatch and hold on a GPU, without `check_values`. Needs Triton."""
    header("mics", "path", "operations", "in double precision", "of those, over the frames", "launches", "peak MB")
    for n_mics, name in product(SIZES, ("post-filter off", "default", "dereverb")):
        row(n_mics, name, *count_on_meta(name, n_mics, 30))


COMMANDS = (paths, unlabelled, live, operations)
