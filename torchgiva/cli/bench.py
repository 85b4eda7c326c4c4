"""`torchgiva bench`."""

from collections.abc import Callable
from functools import partial
from itertools import product

import click

from torchgiva import __version__
from torchgiva.cli.options import device_option
from torchgiva.errors import collected_warnings

_SIZES = (2, 4, 8)
_LARGE_SIZES = (16, 32)


@click.command()
@device_option
@click.option("--batch-size", type=click.IntRange(1, 4096), default=4, show_default=True)
@click.option("--seconds", type=click.FloatRange(0.1, 600), default=10.0, show_default=True, help="Length of a clip.")
def bench(device: str, batch_size: int, seconds: float) -> None:
    """Check the kernels on this device, and time every path. It prints one table, fit for a bug report."""
    import torch

    from torchgiva.backends.agreement import AGREEMENT_DB
    from torchgiva.cli import timing
    from torchgiva.dataset.running.on_device import resolve_devices

    target, failures = resolve_devices(device)[0], []

    def report(what: str, measure: Callable[[], str]) -> None:
        try:
            with collected_warnings():  # noise fits no array
                result = measure()
        except Exception as error:  # compilers and drivers raise all kinds
            result = f"FAILED: {' '.join(str(error).replace('|', '/').split())[:200]}"
        failures.append(result.startswith(("FAILED", "DIFFERS")))
        click.echo(f"| {what} | {result} |")

    def verdict(measure_db: Callable[[], float]) -> str:
        return f"{'agrees' if (error_db := measure_db()) < AGREEMENT_DB else 'DIFFERS'}, {error_db:.0f} dB"

    def speed(path: str, n_mics: int) -> str:
        waveform = torch.randn(batch_size, n_mics, round(seconds * timing.RATE), device=target)
        per_clip = timing.seconds_per_call(timing.path_call(path, waveform)) / batch_size
        return f"{1000 * per_clip:.1f} ms per clip, {seconds / per_clip:.0f} × real time"

    click.echo(f"| torchgiva {__version__} | {timing.device_name(target)} |\n| --- | --- |")
    click.echo(f"| software | {timing.versions(target)} |")
    click.echo(f"| input | two talkers, {batch_size} clips of {seconds:g} s at 16 kHz |")
    for name, measure in timing.kernel_checks(target, _SIZES):
        report(name, partial(verdict, measure))
    paths = *timing.PATHS, "stream", *["CUDA graph"] * (target.type == "cuda")
    for n_mics, path in (*product(_SIZES, paths), *product(_LARGE_SIZES, ["default"])):
        report(f"{path}, {n_mics} mics", partial(speed, path, n_mics))
    if any(failures):
        raise SystemExit(1)
