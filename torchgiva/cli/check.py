"""`torchgiva check`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from torchgiva.cli.options import PATH, array_options, open_recording
from torchgiva.errors import InputError, printable

if TYPE_CHECKING:
    from torchgiva.inputs.diagnosis import Diagnosis

_CHECKED_SAMPLES = 8 * 60 * 16_000  # over all channels, from the recording's middle
_MOST_ORDERS = 3


def _problems(found: "Diagnosis", channels: list[int], doa: list[float] | None) -> Iterator[str]:
    from torchgiva.inputs.health import REMEDIES, degrees

    for fault in found.faults:
        yield str(fault.doubt(f": {REMEDIES[fault.kind]}").renumbered(channels))
    if found.is_elsewhere and doa:
        remedy = "" if found.orders else ": check the directions, and which way the array's +x points"
        yield f"no talker is heard at {degrees(doa)}{remedy}"
    if found.size:
        yield found.size
    if found.orders:
        best, *others = (",".join(str(channels[mic]) for mic in order) for order in found.orders[:_MOST_ORDERS])
        yield f"another order of the channels fits far better: --channels {best}"
        if others:
            remedy = "record one talker at a known direction, off the array's axes, and pass --doa"
            yield f"{' and '.join(others)} would fit as well: to tell them apart, {remedy}"


@click.command()
@click.argument("audio", type=PATH, nargs=-1, required=True)
@array_options(required=False)
@click.option("--doa", metavar="DEGREES", help="Where you believe the talkers to be, such as 45,135.")
@click.option("--plot", type=PATH, default="check.png", show_default=True, metavar="PICTURE", help="PNG, SVG or PDF.")
def check(
    audio: tuple[Path, ...],
    mics: str | None,
    unit: str | None,
    channels: str | None,
    device: str,
    doa: str | None,
    plot: Path,
) -> None:
    """Look for faulty channels, recorders out of step and, with --mics, wrong wiring. Exits with 1 if it finds any."""
    from torchgiva.cli.pictures import draw_check
    from torchgiva.inputs.channels import Channels
    from torchgiva.inputs.diagnosis import diagnose
    from torchgiva.inputs.health import degrees
    from torchgiva.io.values import parse_angles
    from torchgiva.recorders.timeline import Sound, Timeline
    from torchgiva.spatial.array_names import parse_array

    if doa is not None and mics is None:
        raise InputError("directions need the array: pass --mics, or leave --doa out")
    array, given = (
        None if mics is None else parse_array(mics, unit),
        None if doa is None else list(parse_angles(doa, "doa")),
    )
    recording = open_recording(audio, channels, array, is_ragged=True)
    n_mics, rate = len(recording.channels), recording.sample_rate
    length = min(recording.n_samples, _CHECKED_SAMPLES // n_mics)
    waveform = recording.read(first := (recording.n_samples - length) // 2, first + length)
    timeline = Timeline(Sound.of_files(recording))
    recorders, is_placed = timeline.recorders, array is not None and not timeline.recorders
    found = diagnose(waveform, array.positions if array and is_placed else None, rate, given)
    faulty = {fault.channel for fault in found.faults}
    recorders = [recorder for recorder in recorders if not faulty.issuperset(recorder.channels)]
    places = sorted(Channels(timeline).places, key=len, reverse=True)
    elsewhere = [mic for place in places[1:] for mic in place if mic not in faulty]
    levels, peaks = (
        20 * size.clamp_min(1e-10).log10() for size in (waveform.std(1, correction=0), waveform.abs().amax(1))
    )

    click.echo(
        f"{length / recording.sample_rate:.1f} s at {recording.sample_rate} Hz\n\nchannel  level dB  peak dB  state"
    )
    for mic, channel in enumerate(recording.channels):
        states = [fault.kind.replace("copy", "duplicate") for fault in found.faults if fault.channel == mic]
        states += ["out of step" for recorder in recorders if mic in recorder.channels]
        states += ["in another place"] * (mic in elsewhere)
        click.echo(f"{channel:7d}{levels[mic]:10.1f}{peaks[mic]:9.1f}  {', '.join(states) or 'ok'}")
    azimuths = [] if found.heard is None else found.heard.talkers().azimuth.tolist()
    click.echo("" if found.heard is None else f"\ntalkers: {degrees(azimuths) or 'none found'}")
    problems = [*map(str, recording.notes), *_problems(found, recording.channels, given)]
    if len({(round(file.n_samples / file.sample_rate, 1), file.sample_rate) for file in recording.files}) > 1:
        problems.append("the files differ in length or rate: that suits turns (--rttm), and not directions")
    for recorder in recorders:
        problems.append(
            str(recorder.doubt(rate, ": separating by turns (--rttm) mends that").renumbered(recording.channels))
        )
    for mic in elsewhere if array else ():
        problems.append(f"channel {recording.channels[mic]} shares no sound with the others: leave it out (--channels)")
    for problem in problems:
        click.echo(f"problem: {printable(problem)}")
    ending = [] if problems else ["Nothing looks wrong."]
    if array is not None and found.heard is not None:
        named = dict(zip(recording.channels, levels.tolist(), strict=True))
        draw_check(plot, named, array.positions, found.heard.votes, azimuths, given or [])
        ending.append(f"The picture is {printable(str(plot))}")
    click.echo(" ".join(ending))
    if problems:
        raise SystemExit(1)
