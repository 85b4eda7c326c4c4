"""`torchgiva separate`."""

from pathlib import Path
from typing import Any

import click

from torchgiva.cli.options import recording_options


@click.command()
@recording_options
def separate(audio: tuple[Path, ...], **options: Any) -> None:
    """Separate one recording.

    AUDIO is one file, or one for each microphone or recorder. Given nothing else, it finds the speakers.

    \b
      torchgiva separate IN.wav -o DIR
      writes DIR/IN_speaker0.wav and so on, and their turns to DIR/IN.found.rttm
      torchgiva separate IN.wav --rttm IN.rttm -o DIR
      takes your turns, and writes DIR/IN_SPEAKER.wav for each speaker
      torchgiva separate IN.wav --mics linear:2:0.21 --doa 45,135 -o DIR
      writes DIR/IN_0.wav and DIR/IN_1.wav, in the order of the directions
    """
    from torchgiva.cli.recording_job import item_of, separate_recording

    separate_recording(item_of(audio, options), options)
