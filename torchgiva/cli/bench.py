"""`torchgiva bench`."""

import platform
import time

import click
import torch

from torchgiva import __version__
from torchgiva.backends import KERNELS, load_kernel
from torchgiva.backends.agreement import AGREEMENT_DB, disagreement_db
from torchgiva.cli.options import device_option
from torchgiva.dataset.running.on_device import resolve_devices
from torchgiva.separator import GuidedIVA
from torchgiva.spatial.array import MicArray

_RATE = 16_000
_REPEATS = 3


def device_name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return f"{platform.machine()} CPU ({torch.backends.cpu.get_cpu_capability()}), {torch.get_num_threads()} threads"


def _seconds_per_call(separator: GuidedIVA, waveform: torch.Tensor) -> float:
    times = []
    for _ in range(1 + _REPEATS):  # the first call compiles
        start = time.perf_counter()
        separator(waveform, [45, 135]).sum().item()  # reading a value waits for the device
        times.append(time.perf_counter() - start)
    return min(times[1:])


@click.command()
@device_option
@click.option("--batch-size", type=click.IntRange(1, 4096), default=4, show_default=True)
@click.option("--seconds", type=click.FloatRange(0.1, 600), default=10.0, show_default=True, help="Length of a clip.")
def bench(device: str, batch_size: int, seconds: float) -> None:
    """Check each back end on this device, and time it."""
    target = resolve_devices(device)[0]
    backends = ["torch", *(name for name, (_, _, kind) in KERNELS.items() if kind == target.type)]
    click.echo(f"torchgiva {__version__}, torch {torch.__version__}, {device_name(target)}")
    click.echo(f"default settings, two talkers, {batch_size} clips of {seconds:g} s at 16 kHz\n")
    click.echo(
        "| mics | back end | against the reference | ms per clip | × real time |\n| --- | --- | --- | --- | --- |"
    )
    all_agree = True
    for n_mics in (2, 4, 8):
        waveform = torch.randn(batch_size, n_mics, round(seconds * _RATE), device=target)
        for backend in backends:
            try:
                error_db = None if backend == "torch" else disagreement_db(load_kernel(backend), target, n_mics)
                separator = GuidedIVA(MicArray.circular(n_mics, 0.1), _RATE, backend=backend).to(target)
                per_clip = _seconds_per_call(separator, waveform) / batch_size
            except Exception as error:  # compilers and drivers raise all kinds
                all_agree = False
                click.echo(f"| {n_mics} | {backend} | failed: {' '.join(str(error).split())[:200]} | | |")
                continue
            agrees = error_db is None or error_db < AGREEMENT_DB
            all_agree &= agrees
            check = (
                "is the reference" if error_db is None else f"{'agrees' if agrees else 'DIFFERS'}, {error_db:.0f} dB"
            )
            click.echo(f"| {n_mics} | {backend} | {check} | {1000 * per_clip:.1f} | {seconds / per_clip:.0f} |")
    if not all_agree:
        raise SystemExit(1)
