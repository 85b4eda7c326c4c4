"""Speed and memory on the CPU. With no command, the comparison with the peers."""

import json
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import click
import numpy as np
import soundfile
import torch
from support.benchmarks import path_benchmarks, rivals, whole_jobs
from support.benchmarks.measuring import (
    SAMPLE_RATE,
    best_seconds,
    clips,
    header,
    in_a_room,
    row,
    tensor_memory,
    time_and_peak,
)
from support.benchmarks.path_benchmarks import command_cost
from support.benchmarks.peak import multiply_add_rate
from support.evaluation.peers import laplace_peers, tuned_peer
from support.evaluation.training_cuts import front_end
from torch import Tensor

import torchgiva as tg
from torchgiva.cli.timing import device_name
from torchgiva.dataset import separate_dataset
from torchgiva.signal.stft import Stft

SIZES = (2, 4, 8)
DOA = [45, 135]
PAPER_STFT = Stft(2048, 1024, "hamming")


def array(n_mics: int) -> tg.MicArray:
    return tg.MicArray.circular(n_mics, 0.1)


@click.group(
    help=__doc__,
    invoke_without_command=True,
    commands=[*path_benchmarks.COMMANDS, *rivals.COMMANDS, *whole_jobs.COMMANDS, front_end],
)
@click.pass_context
def main(context: click.Context) -> None:
    warnings.filterwarnings("ignore", ".*(is inverted|are heard at|cm across)")  # made-up clips fit no array
    print(f"torch {torch.__version__}, {device_name(torch.device('cpu'))}\n")
    if context.invoked_subcommand is None:
        context.invoke(peers)


@main.command()
@click.option("--n-iter", default=100, show_default=True)
@click.option("--mics", "sizes", type=int, multiple=True, default=SIZES)
@torch.no_grad()
def peers(n_iter: int, sizes: tuple[int, ...]) -> None:
    """Blind AuxIVA on 10 s clips: 2048/1024, Laplace, IP.

    Our times include the STFT and its inverse; the peers' do not. torchiva's other rule, ISS, is timed as well, and
    so is our whole call on a clip with directions, which has the prior and the checks besides.
    """
    header("mics", "implementation", "ms per clip", "× the fastest peer", "× that with ISS allowed", "peak MB")
    for n_mics in sizes:
        waveforms = clips(8, n_mics)
        for warm_up, _ in laplace_peers(PAPER_STFT.analyze(waveforms), 1).values():
            warm_up()
        calls = laplace_peers(PAPER_STFT.analyze(waveforms), n_iter)
        n_peers = len(calls)
        for backend, count in (("torch", 8), ("auto", 1), ("auto", 8)):
            separator = tg.GuidedIVA.paper(array(n_mics), n_iter=n_iter, backend=backend)
            separator(waveforms[:1, :, :8000])
            calls[f"torchgiva {backend}, batch {count}"] = (partial(separator, waveforms[:count]), count)
        calls["torchgiva auto, guided"] = (guided := partial(separator, in_a_room(n_mics, 10), DOA), 1)
        guided()
        results = {name: (*time_and_peak(call), count) for name, (call, count) in calls.items()}
        per_clip = {name: seconds / count for name, (seconds, _, count) in results.items()}
        others = list(per_clip)[:n_peers]
        fastest = min(per_clip[name] for name in others if "ISS" not in name), min(map(per_clip.__getitem__, others))
        for name, seconds in per_clip.items():
            row(n_mics, name, round(1000 * seconds), *(best / seconds for best in fastest), f"{results[name][1]:.0f}")


@main.command()
@torch.no_grad()
def default() -> None:
    """The default setting's whole time for two talkers, against the tuned peer's."""
    header("mics", "ms per clip, alone", "in a batch of 8", "of which not iterations", "tuned peer", "ratio, alone")
    for n_mics in SIZES:
        speech = in_a_room(n_mics, 10)
        waveforms, separator = speech.repeat(8, 1, 1), tg.GuidedIVA(array(n_mics))
        alone, batched = (1000 * best_seconds(partial(separator, waveforms[:n], DOA), 5) / n for n in (1, 8))
        rest = 1000 * best_seconds(partial(tg.GuidedIVA(array(n_mics), n_iter=0), waveforms, DOA)) / 8
        peer = 1000 * best_seconds(partial(tuned_peer, speech, 2))
        row(n_mics, alone, batched, rest, round(peer), peer / alone)


@main.command()
@torch.no_grad()
def limits() -> None:
    """The CPU kernel beside the machine's measured read bandwidth and multiply-add rate."""
    fma_rate, memory_rate = multiply_add_rate(), 2**30 / best_seconds(torch.ones(2**28).sum)
    print(f"{fma_rate / 1e9:.0f} G multiply-adds/s, {memory_rate / 1e9:.0f} GB/s from main memory\n")
    header("mics", "µs per clip and iteration", "to read the data", "for its multiply-adds", "% of the limit")
    for n_mics in SIZES:
        spec = PAPER_STFT.analyze(clips(8 // n_mics * 2, n_mics))
        mixture = tg.functional.prepare(spec, backend="numba")
        state = tg.functional.step(mixture, tg.functional.initial_state(mixture))
        seconds = best_seconds(partial(tg.functional.step, mixture, state)) / len(spec)
        reading = best_seconds(torch.ones(2 * spec.numel()).sum) / len(spec)  # the same size, so the same cache level
        per_cell = 2 * n_mics**2 + n_mics**3 + 4 * n_mics**2 + 2 * n_mics  # products, covariances, outputs, powers
        computing = per_cell * spec[0, 0].numel() / fma_rate
        row(
            n_mics,
            *(round(1e6 * value) for value in (seconds, reading, computing)),
            round(100 * max(reading, computing) / seconds),
        )


@main.command()
@torch.no_grad()
def growth() -> None:
    """Time and tensor memory of the default setting as the clips and the batch grow."""
    header("mics", "back end", "clips", "seconds each", "ms per 10 s", "peak MB", "× the spectrogram")
    for n_mics, backend in ((2, "auto"), (8, "auto"), (8, "torch")):
        separator = tg.GuidedIVA(array(n_mics), backend=backend)
        for count, seconds in ((1, 10), (1, 100), (4, 10), (40, 10))[: 2 if backend == "torch" else 4]:
            waveforms = clips(count, n_mics, seconds)
            call = partial(separator, waveforms, DOA)
            call()
            spec_mb = 8e-6 * count * n_mics * separator.stft.n_bins * separator.stft.n_frames(waveforms.shape[-1])
            peak = tensor_memory(call)[0]
            row(
                n_mics,
                backend,
                count,
                seconds,
                1e4 * best_seconds(call, 2) / count / seconds,
                round(peak),
                peak / spec_mb,
            )


@main.command()
def backward() -> None:
    """Forward plus backward through 50 iterations on one 10 s stereo clip, beside torchiva."""
    import torchiva

    waveform = clips(1, 2).requires_grad_()

    def with_torchiva(module: torch.nn.Module) -> Tensor:
        return PAPER_STFT.synthesize(module(PAPER_STFT.analyze(waveform)), waveform.shape[-1])

    forwards: dict[str, Callable[[], Tensor]] = {
        "torchiva IP": partial(with_torchiva, torchiva.AuxIVA_IP(50, n_src=2)),
        "torchiva ISS": partial(with_torchiva, torchiva.T_ISS(50, n_src=2)),
        "torchiva ISS, checkpointed": partial(with_torchiva, torchiva.T_ISS(50, n_src=2, use_dmc=True)),
    }
    for label, build in (("paper", tg.GuidedIVA.paper), ("post-filter off", partial(tg.GuidedIVA, postfilter="off"))):
        for mode in ("unrolled", "checkpoint"):
            forwards[f"torchgiva {label}, {mode}"] = partial(build(array(2), n_iter=50, backward=mode), waveform, DOA)

    def both_ways(forward: Callable[[], Tensor]) -> None:
        forward().square().mean().backward()

    header("", "ms", "× torchiva's fastest", "MB kept for backward", "peak MB")
    seconds = {name: best_seconds(partial(both_ways, forward), 8) for name, forward in forwards.items()}
    fastest = min(value for name, value in seconds.items() if name.startswith("torchiva"))
    for name, forward in forwards.items():
        kept, peak = tensor_memory(forward)[1], tensor_memory(partial(both_ways, forward))[0]
        row(name, round(1000 * seconds[name]), fastest / seconds[name], round(kept), round(peak))


@main.command()
@click.option("--mics", "n_mics", default=2, show_default=True)
@torch.no_grad()
def disk(n_mics: int) -> None:
    """`batch` on 200 clips of 2 to 20 s, against the module on the same clips in memory."""
    waveforms = [clips(1, n_mics, seconds)[0] for seconds in np.random.default_rng(0).uniform(2, 20, 200)]
    separator, by_length = tg.GuidedIVA(array(n_mics)), sorted(waveforms, key=lambda waveform: waveform.shape[-1])

    def in_memory(size: int) -> float:
        groups = [[waveform.T for waveform in by_length[first : first + size]] for first in range(0, 200, size)]
        padded = [(torch.nn.utils.rnn.pad_sequence(g, True).mT.contiguous(), [len(w) for w in g]) for g in groups]
        return best_seconds(lambda: [separator(batch, DOA, lengths=lengths) for batch, lengths in padded], 10)

    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in"), Path(folder, "out")
        source.mkdir()
        for index, waveform in enumerate(waveforms):
            soundfile.write(source / f"{index}.wav", waveform.T.numpy(), SAMPLE_RATE)
        run = partial(separate_dataset, source, output, mics=array(n_mics), doa=DOA, overwrite=True, progress=False)
        memory, files = min(in_memory(size) for size in (1, 4, 8)), best_seconds(run, 20)
    print(f"in memory {memory:.2f} s (best batch size), disk to disk {files:.2f} s: {100 * memory / files:.0f}%")


@main.command()
@click.option("--rows", default=100_000, show_default=True)
def scale(rows: int) -> None:
    """Peak memory of the command line: an hour of 8 channels, and a long manifest of tiny clips."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with soundfile.SoundFile(folder / "hour.wav", "w", SAMPLE_RATE, 8) as file:
            minute = clips(1, 8, 60)[0].T.numpy()
            for _ in range(60):
                file.write(minute)
        _, peak = command_cost(
            "separate", folder / "hour.wav", "--mics", "circular:8:0.1", "--doa", "45,135", "-o", folder
        )
        print(f"an hour of 8 channels: {peak:.0f} MB", flush=True)
        soundfile.write(folder / "tiny.wav", clips(1, 2, 0.05)[0].T.numpy(), SAMPLE_RATE)
        for count in (rows // 20, rows):
            manifest = folder / f"{count}.jsonl"
            manifest.write_text(
                "".join(json.dumps({"id": i, "audio": "tiny.wav", "doa": DOA}) + "\n" for i in range(count))
            )
            options = (
                "--mics",
                "linear:2:0.2",
                "--n-iter",
                2,
                "--n-fft",
                256,
                "--postfilter",
                "off",
                "-o",
                folder / str(count),
            )
            print(f"{count} rows: {command_cost('batch', manifest, *options)[1]:.0f} MB", flush=True)


if __name__ == "__main__":
    main()
