"""`torchgiva locate`."""

from pathlib import Path

import click

from torchgiva.cli.options import PATH, array_options
from torchgiva.dataset.running.on_device import recording_votes, resolve_devices
from torchgiva.errors import warn
from torchgiva.io.audio import Recording
from torchgiva.io.values import parse_channels
from torchgiva.spatial.array_names import parse_array
from torchgiva.spatial.locate import pick_directions


@click.command()
@click.argument("audio", type=PATH, nargs=-1, required=True)
@array_options(required=True)
@click.option("--sources", type=int, default=1, show_default=True, metavar="N", help="Number of talkers.")
@click.option("--plot", type=PATH, metavar="PICTURE", help="Draw the spatial spectrum, as PNG, SVG or PDF.")
def locate(
    audio: tuple[Path, ...],
    mics: str,
    unit: str | None,
    channels: str | None,
    device: str,
    sources: int,
    plot: Path | None,
) -> None:
    """Print the talkers' azimuths and their uncertainty."""
    array = parse_array(mics, unit)
    recording = Recording(audio, None if channels is None else parse_channels(channels))
    recording.require_channels(len(array))
    votes = recording_votes(recording, array, resolve_devices(device)[0]).cpu()
    found = pick_directions(votes, sources)
    for note in recording.notes:
        warn(note)
    for index, (azimuth, std) in enumerate(zip(found.azimuth[0].tolist(), found.std[0].tolist(), strict=True)):
        click.echo(f"talker {index}: {azimuth:.1f}° ± {std:.1f}°")
    if plot is not None:
        from torchgiva.cli.pictures import draw_spatial_spectrum  # matplotlib is slow to import

        draw_spatial_spectrum(plot, votes, found.azimuth[0].tolist())
