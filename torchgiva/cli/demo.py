"""`torchgiva demo`."""

from pathlib import Path

import click
import soundfile

from torchgiva.cli.options import PATH, device_option
from torchgiva.dataset.running.on_device import resolve_devices
from torchgiva.io.atomic import atomic_path
from torchgiva.io.audio import Recording
from torchgiva.io.output import write_talkers
from torchgiva.separator import GuidedIVA
from torchgiva.spatial.array import MicArray

SAMPLE = Path(__file__).parent / "demo.flac"  # two microphones, then each talker alone at microphone 0
SPACING = 0.21
DOA = [45.0, 135.0]


@click.command()
@click.option("-o", "--output", type=PATH, default="out/demo", show_default=True, metavar="DIR")
@device_option
def demo(output: Path, device: str) -> None:
    """Separate a built-in two-talker sample, offline."""
    from torchgiva.cli.pictures import draw_separation  # matplotlib and SciPy are slow to import
    from torchgiva.scoring import score

    recording, target = Recording([SAMPLE]), resolve_devices(device)[0]
    mixture, references = recording.read().split(2)
    separator = GuidedIVA(MicArray.linear(2, SPACING), recording.sample_rate)
    result = separator.to(target).separate(mixture.to(target), DOA)
    talkers = result.waveform.cpu()

    with atomic_path(output / "mixture.wav") as partial, partial.open("wb") as file:
        soundfile.write(file, mixture.T.numpy(), recording.sample_rate, format="WAV")
    write_talkers([talkers], output, "talker", recording.sample_rate)
    draw_separation(output / "demo.png", separator.cpu(), mixture[0], talkers, result.demix.cpu(), DOA)

    before, after = score(references, mixture[:1].expand(2, -1)), score(references, talkers)
    click.echo(f"Two synthetic voices in a simulated room, heard by two microphones {SPACING} m apart.\n")
    click.echo("talker   SDR before   SDR after   SIR before   SIR after")
    for k, azimuth in enumerate(DOA):
        values = f"{before.sdr[k]:10.1f} dB{after.sdr[k]:9.1f} dB{before.sir[k]:10.1f} dB{after.sir[k]:9.1f} dB"
        click.echo(f"{azimuth:5.0f}°{values}")
    click.echo(f"\nThe order is {'right' if after.in_order else 'wrong'}.")
    click.echo(f"Wrote mixture.wav, talker_0.wav, talker_1.wav and demo.png to {output}")
