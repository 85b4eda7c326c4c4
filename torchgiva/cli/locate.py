"""`torchgiva locate`."""

from pathlib import Path

import click

from torchgiva.cli.options import PATH, array_options, open_recording
from torchgiva.errors import warn


@click.command()
@click.argument("audio", type=PATH, nargs=-1, required=True)
@array_options(required=True)
@click.option(
    "--sources", default="1", show_default=True, metavar="N", help="Number of talkers, or auto to count them."
)
@click.option("--plot", type=PATH, metavar="PICTURE", help="Draw the spatial spectrum, as PNG, SVG or PDF.")
def locate(
    audio: tuple[Path, ...],
    mics: str,
    unit: str | None,
    channels: str | None,
    device: str,
    sources: str,
    plot: Path | None,
) -> None:
    """Print the talkers' azimuths and their uncertainty."""
    from torchgiva.dataset.running.devices import resolve_devices
    from torchgiva.dataset.running.on_device import survey_recording
    from torchgiva.io.values import parse_count
    from torchgiva.spatial.array_names import parse_array
    from torchgiva.spatial.locate import azimuth_text

    array, count = parse_array(mics, unit), None if sources.lower() == "auto" else parse_count(sources, "--sources")
    recording = open_recording(audio, channels, array)
    heard = survey_recording(recording, array, resolve_devices(device)[0])
    azimuths, spreads = (values.tolist() for values in heard.talkers(count))
    for note in recording.notes:
        note.warn()
    if not heard.votes.any() or not azimuths:
        warn("nobody", "no talker was found: check the recording with torchgiva check")
    for index, (azimuth, std) in enumerate(zip(azimuths, spreads, strict=True)):
        click.echo(f"talker {index}: {azimuth_text(azimuth, 1)} ± {std:.1f}°")
    if plot is not None:
        from torchgiva.cli.pictures import draw_spatial_spectrum

        draw_spatial_spectrum(plot, heard.votes.cpu(), azimuths)
