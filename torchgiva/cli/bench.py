"""`torchgiva bench`."""

import click

from torchgiva import __version__
from torchgiva.cli.options import device_option

_SIZES = (2, 4, 8)
_LARGE_SIZES = (16, 32)


@click.command()
@device_option
@click.option("--batch-size", type=click.IntRange(1, 4096), default=4, show_default=True)
@click.option("--seconds", type=click.FloatRange(0.1, 600), default=10.0, show_default=True, help="Length of a clip.")
def bench(device: str, batch_size: int, seconds: float) -> None:
    """Check the kernels on this device, and time every path."""
    import torch

    from torchgiva import timing
    from torchgiva.backends.agreement import AGREEMENT_DB
    from torchgiva.dataset.running.on_device import resolve_devices

    target, all_agree = resolve_devices(device)[0], True
    click.echo(f"torchgiva {__version__}, torch {torch.__version__}, {timing.device_name(target)}\n")
    click.echo("| kernel | against the reference |\n| --- | --- |")
    for name, measure in timing.kernel_checks(target, _SIZES):
        try:
            error_db = measure()
            verdict = f"{'agrees' if error_db < AGREEMENT_DB else 'DIFFERS'}, {error_db:.0f} dB"
        except Exception as error:  # compilers and drivers raise all kinds
            verdict = f"failed: {' '.join(str(error).split())[:200]}"
        all_agree &= verdict.startswith("agrees")
        click.echo(f"| {name} | {verdict} |")

    click.echo(f"\ntwo talkers, {batch_size} clips of {seconds:g} s at 16 kHz\n")
    click.echo("| mics | path | ms per clip | × real time |\n| --- | --- | --- | --- |")
    for n_mics in _SIZES + _LARGE_SIZES:
        waveform = torch.randn(batch_size, n_mics, round(seconds * timing.RATE), device=target)
        for path in (*timing.PATHS, "stream") if n_mics in _SIZES else ("default",):
            per_clip = timing.seconds_per_call(timing.path_call(path, waveform)) / batch_size
            click.echo(f"| {n_mics} | {path} | {1000 * per_clip:.1f} | {seconds / per_clip:.0f} |")
    if not all_agree:
        raise SystemExit(1)
