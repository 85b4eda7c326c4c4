"""`torchgiva bench`."""

from collections.abc import Callable
from functools import cache, partial
from itertools import product

import click

from torchgiva import __version__
from torchgiva.cli.options import device_option
from torchgiva.errors import collected_warnings

_SIZES = (2, 4, 8)
_LARGE_SIZES = (16, 32)


def _is_captured(row: tuple[int, str]) -> bool:
    return row[1] == "CUDA graph"


@click.command()
@device_option
@click.option("--batch-size", type=click.IntRange(1, 4096), default=4, show_default=True)
@click.option("--seconds", type=click.FloatRange(0.1, 600), default=10.0, show_default=True, help="Length of a clip.")
def bench(device: str, batch_size: int, seconds: float) -> None:
    """Check the kernels on this device, compare a GPU with the CPU, and time every path.

    It ends with a short report, fit to paste into a bug report.
    """
    import torch

    from torchgiva.backends.agreement import AGREEMENT_DB, difference_db
    from torchgiva.cli import paths, timing
    from torchgiva.dataset.running.devices import resolve_devices

    target, results = resolve_devices(device)[0], {}

    def report(what: str, measure: Callable[[], str]) -> None:
        try:
            with collected_warnings():  # noise fits no array
                result = measure()
        except Exception as error:  # compilers and drivers raise all kinds
            result = f"FAILED: {' '.join(str(error).replace('|', '/').split())[:200]}"
        results[what] = result
        click.echo(f"| {what} | {result} |")

    def verdict(measure_db: Callable[[], float], most: float = AGREEMENT_DB) -> str:
        return f"{'agrees' if (error_db := measure_db()) < most else 'DIFFERS'}, {error_db:.0f} dB"

    calls_on = cache(paths.public_paths)

    def from_cpu_db(name: str) -> float:
        return difference_db(calls_on(target)[name]().cpu(), calls_on(torch.device("cpu"))[name]())

    def speed(path: str, n_mics: int) -> str:
        waveform = torch.randn(batch_size, n_mics, round(seconds * timing.RATE), device=target)
        per_clip = timing.seconds_per_call(timing.path_call(path, waveform)) / batch_size
        return f"{1000 * per_clip:.1f} ms per clip, {seconds / per_clip:.0f} × real time"

    click.echo(f"| torchgiva {__version__} | {timing.device_name(target)} |\n| --- | --- |")
    click.echo(f"| software | {timing.versions(target)} |")
    click.echo(f"| input | two talkers, {batch_size} clips of {seconds:g} s at 16 kHz |")
    for name, measure in timing.kernel_checks(target, _SIZES):
        report(name, partial(verdict, measure))
    for name in calls_on(torch.device("cpu")) if target.type != "cpu" else ():
        report(f"against the CPU: {name}", partial(verdict, partial(from_cpu_db, name), paths.AGREEMENT_DB))
    timed = (
        *timing.PATHS,
        "stream",
        *["CUDA graph"] * (target.type == "cuda"),
    )  # a failed capture may spoil what follows
    for n_mics, path in sorted([*product(_SIZES, timed), *product(_LARGE_SIZES, ["default"])], key=_is_captured):
        report(f"{path}, {n_mics} mics", partial(speed, path, n_mics))
    failures = [f"{what}: {result}" for what, result in results.items() if result.startswith(("FAILED", "DIFFERS"))]
    click.echo(f"\ntorchgiva {__version__} on {timing.device_name(target)}\n{timing.versions(target)}")
    click.echo(f"The default with {_SIZES[-1]} mics: {results[f'default, {_SIZES[-1]} mics']}")
    click.echo("\n".join([f"{len(results) - len(failures)} of {len(results)} rows passed", *failures]))
    if failures:
        raise SystemExit(1)
