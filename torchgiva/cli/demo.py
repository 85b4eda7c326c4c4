"""`torchgiva demo`."""

import shutil
from pathlib import Path

import click

from torchgiva.cli.options import PATH, device_option

SAMPLE = Path(__file__).parent / "demo.flac"  # two microphones, then each talker alone at microphone 0
HARD_SAMPLE = Path(__file__).parent / "demo-hard.flac"  # two microphones, then each of three talkers
CONVERSATION = Path(__file__).parent / "conversation.flac"  # four microphones
SPACING = 0.21
DOA = [45.0, 135.0]
HARD_DOA = [35.0, 90.0, 145.0]


def _show(sample: Path, doa: list[float], output: Path, device: str) -> None:
    import soundfile

    from torchgiva.cli.pictures import draw_separation
    from torchgiva.dataset.running.devices import resolve_devices
    from torchgiva.io.atomic import atomic_path
    from torchgiva.io.output import write_talkers
    from torchgiva.io.recording import Recording
    from torchgiva.separator import GuidedIVA
    from torchgiva.signal.scoring import score
    from torchgiva.spatial.array import MicArray

    recording, target = Recording([sample]), resolve_devices(device)[0]
    mixture, references = recording.read().split([2, len(doa)])
    separator = GuidedIVA(MicArray.linear(2, SPACING), recording.sample_rate)
    result = separator.to(target).separate(mixture.to(target), doa)
    talkers = result.waveform.cpu()

    with atomic_path(output / "mixture.wav") as partial, partial.open("wb") as file:
        soundfile.write(file, mixture.T.numpy(), recording.sample_rate, format="WAV")
    write_talkers([talkers], output, "talker", recording.sample_rate)
    if len(doa) == 2:
        draw_separation(output / "demo.png", separator.cpu(), mixture[0], talkers, result.demix.cpu(), doa)

    before, after = score(references, mixture[:1].expand(len(doa), -1)), score(references, talkers)
    click.echo("talker   SDR before   SDR after   SIR before   SIR after")
    for k, azimuth in enumerate(doa):
        values = f"{before.sdr[k]:10.1f} dB{after.sdr[k]:9.1f} dB{before.sir[k]:10.1f} dB{after.sir[k]:9.1f} dB"
        click.echo(f"{azimuth:5.0f}°{values}")
    click.echo(f"The order is {'right' if after.in_order else 'wrong'}.\n")


def _show_conversation(output: Path, device: str) -> None:
    from torchgiva.cli.separate import separate

    output.mkdir(parents=True, exist_ok=True)
    audio = shutil.copyfile(CONVERSATION, output / CONVERSATION.name)
    options = "--plot", output / "turns.png", "--device", device, "-o", output
    separate.main(list(map(str, (audio, *options))), standalone_mode=False)


@click.command()
@click.option("-o", "--output", type=PATH, default="out/demo", show_default=True, metavar="DIR")
@device_option
def demo(output: Path, device: str) -> None:
    """Separate three built-in samples, offline: an easy one, a hard one, and a conversation with no labels."""
    click.echo(f"Easy: two synthetic voices in a simulated room, heard by two microphones {SPACING} m apart.")
    _show(SAMPLE, DOA, output, device)
    click.echo("Hard: three voices and a fan, on the same two microphones.")
    _show(HARD_SAMPLE, HARD_DOA, output / "hard", device)
    click.echo("A conversation on four microphones, with no labels, no directions and no geometry.")
    _show_conversation(output / "conversation", device)
    click.echo(f"\nThe audio and the pictures are in {output}, and in hard/ and conversation/ there")
