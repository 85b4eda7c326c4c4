"""`torchgiva check`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from torchgiva.cli.options import PATH, array_options
from torchgiva.errors import printable

if TYPE_CHECKING:
    from torchgiva.stages.diagnosis import Diagnosis

_CHECKED_SAMPLES = 8 * 60 * 16_000  # over all channels, from the recording's middle
_MOST_ORDERS = 3


def _problems(found: "Diagnosis", channels: list[int], doa: list[float] | None) -> Iterator[str]:
    from torchgiva.stages.health import REMEDIES, degrees

    for fault in found.faults:
        yield f"{fault.describe(channels)}: {REMEDIES[fault.kind]}"
    if found.is_elsewhere and doa:
        remedy = "" if found.orders else ": check the directions, and which way the array's +x points"
        yield f"no talker is heard at {degrees(doa)}{remedy}"
    if found.orders:
        best, *others = (",".join(str(channels[mic]) for mic in order) for order in found.orders[:_MOST_ORDERS])
        yield f"another order of the channels fits far better: --channels {best}"
        if others:
            remedy = "record one talker at a known direction, off the array's axes, and pass --doa"
            yield f"{' and '.join(others)} would fit as well: to tell them apart, {remedy}"


@click.command()
@click.argument("audio", type=PATH, nargs=-1, required=True)
@array_options(required=True)
@click.option("--doa", metavar="DEGREES", help="Where you believe the talkers to be, such as 45,135.")
@click.option("--plot", type=PATH, default="check.png", show_default=True, metavar="PICTURE", help="PNG, SVG or PDF.")
def check(
    audio: tuple[Path, ...], mics: str, unit: str | None, channels: str | None, device: str, doa: str | None, plot: Path
) -> None:
    """Look for faulty channels and wrong wiring. Exits with 1 if it finds any."""
    from torchgiva.cli.pictures import draw_check
    from torchgiva.io.recording import Recording
    from torchgiva.io.values import parse_angles, parse_channels
    from torchgiva.spatial.array_names import parse_array
    from torchgiva.stages.diagnosis import diagnose
    from torchgiva.stages.health import degrees

    array, given = parse_array(mics, unit), None if doa is None else list(parse_angles(doa, "doa"))
    recording = Recording(audio, None if channels is None else parse_channels(channels), wiring=array.channels)
    recording.require_channels(len(array))
    length = min(recording.n_samples, _CHECKED_SAMPLES // len(array))
    waveform = recording.read(first := (recording.n_samples - length) // 2, first + length)
    found = diagnose(waveform, array.positions, recording.sample_rate, given)
    levels, peaks = (
        20 * size.clamp_min(1e-10).log10() for size in (waveform.std(1, correction=0), waveform.abs().amax(1))
    )

    click.echo(
        f"{length / recording.sample_rate:.1f} s at {recording.sample_rate} Hz\n\nchannel  level dB  peak dB  state"
    )
    for mic, channel in enumerate(recording.channels):
        state = ", ".join(fault.kind.replace("copy", "duplicate") for fault in found.faults if fault.channel == mic)
        click.echo(f"{channel:7d}{levels[mic]:10.1f}{peaks[mic]:9.1f}  {state or 'ok'}")
    azimuths = found.heard.talkers().azimuth.tolist()
    click.echo(f"\ntalkers: {degrees(azimuths) or 'none found'}")
    problems = [*recording.notes, *_problems(found, recording.channels, given)]
    for problem in problems:
        click.echo(f"problem: {printable(problem)}")
    draw_check(
        plot,
        dict(zip(recording.channels, levels.tolist(), strict=True)),
        array.positions,
        found.heard.votes,
        azimuths,
        given or [],
    )
    click.echo(f"{'' if problems else 'Nothing looks wrong. '}The picture is {printable(str(plot))}")
    if problems:
        raise SystemExit(1)
