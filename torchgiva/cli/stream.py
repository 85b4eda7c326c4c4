"""`torchgiva stream`."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import click

from torchgiva.cli.options import PATH, array_options, choice, setting_option, take_directions
from torchgiva.errors import InputError, warn
from torchgiva.settings import AUTO, FOLLOWED

if TYPE_CHECKING:
    from torch import Tensor

    from torchgiva.io.pcm import PcmFormat
    from torchgiva.spatial.array import MicArray
    from torchgiva.streaming import Stream

ENCODING_NAMES = ("s16le", "s24le", "s32le", "f32le", "u8", "f64le", "s24-32le")
_FORMAT_FIELDS = ("encoding", "sample_rate", "n_channels")
_WARM_UP_SECONDS, _REPORT_SECONDS = 0.3, 0.128


def _write_state(live: "Stream", seconds: float, report: IO[str]) -> None:
    directions, speaking = live.directions, live.speaking
    azimuths = [
        None if azimuth != azimuth else round(azimuth, 1)
        for azimuth in ([] if directions is None else directions.tolist())
    ]
    state = {"time": round(seconds, 3), "doa": azimuths, "speaking": None if speaking is None else speaking.tolist()}
    print(json.dumps(state), file=report, flush=True)


def _separated(live: "Stream", chunks: Iterator["Tensor"], track: Any, report: IO[str] | None) -> Iterator["Tensor"]:
    """As long as the input, and in step with it."""
    done, has_warned, period = 0, False, round(_REPORT_SECONDS * live.sample_rate)
    for chunk in chunks:
        doa = None if track is None else track.at(done / live.sample_rate)
        try:
            talkers = live(chunk, doa)
        except InputError as error:  # a live run has to go on
            if not has_warned:
                warn("bad chunk", f"at {done / live.sample_rate:.1f} s, {error}. Such chunks are replaced by silence.")
            talkers, has_warned = live(chunk.new_zeros(chunk.shape), doa), True
        yield talkers[:, max(0, live.latency - done) :]
        done += chunk.shape[1]
        if report is not None and done % period < chunk.shape[1]:
            _write_state(live, done / live.sample_rate, report)
    yield live.flush()[:, max(0, live.latency - done) :]


def _input_layout(
    header: "PcmFormat | None", stated: dict[str, Any], array: "MicArray", chosen: tuple[int, ...] | None
) -> tuple["PcmFormat", list[int]]:
    """The input's format, from its header or the options, and the microphones' channels."""
    from torchgiva.io.pcm import PcmFormat
    from torchgiva.io.values import Wiring, channels_in_use

    has_only_mics = not array.channels and sorted(chosen or range(len(array))) == list(range(len(array)))
    if header is None and "n_channels" not in stated and not has_only_mics:
        raise InputError("raw input does not say how many channels it has: pass --input-channels")
    if header is not None and replace(header, **stated) != header:
        said = f"{header.n_channels} channels of {header.encoding} at {header.sample_rate} Hz"
        raise InputError(f"the input's header says {said}: leave --rate, --input-channels and --format out")
    given = header or replace(PcmFormat("s16le", 16_000, len(array)), **stated)
    used = channels_in_use(chosen, Wiring.of(array), given.n_channels)
    if len(used) != len(array) or max(used) >= given.n_channels:
        raise InputError(
            f"the input has {given.n_channels} channels and the array {len(array)} microphones: "
            f"pick {len(array)} of them with --channels"
        )
    return given, used


@click.command()
@array_options(required=True)
@click.option("--doa", metavar="DEGREES", help="Azimuths such as 45,135, one for each channel of the output. Or auto.")
@click.option("--sources", "n_sources", type=int, metavar="N", help="With --doa auto, the outputs.  [default: 2]")
@click.option("--report", type=PATH, help="Write the directions and who speaks to this file or pipe, as JSON lines.")
@click.option("--track", metavar="PATH", help="Directions over time: a table of time and one azimuth per talker.")
@click.option("--rate", "sample_rate", type=int, help="Of raw input, in Hz.  [default: 16000]")
@click.option(
    "--input-channels", "n_channels", type=click.IntRange(2, 1024), help="Of raw input.  [default: one per microphone]"
)
@click.option("--format", "encoding", type=choice(ENCODING_NAMES), help="Of raw input.  [default: s16le]")
@click.option("--output-type", type=choice(("wav", "raw")), help="[default: as the input]")
@click.option("--latency", type=float, default=0.032, show_default=True, metavar="SECONDS")
@click.option("--real-time", is_flag=True, help="Drop what a player has not taken in time, so that no delay builds up.")
@setting_option("postfilter")
@setting_option("max_attenuation")
@setting_option("ref_mic")
def stream(
    mics: str,
    unit: str | None,
    channels: str | None,
    device: str,
    latency: float,
    output_type: str | None,
    real_time: bool,
    report: Path | None,
    **options: Any,
) -> None:
    """Separate live, from standard input to standard output.

    The input is WAV, AU or raw samples. The output has one channel per talker, in the input's sample format.

    \b
      arecord -t raw -c 6 -r 16000 -f S16_LE -F 8000 |
        torchgiva stream --mics respeaker-usb --input-channels 6 --doa 45,135 --real-time |
        aplay -t raw -c 2 -r 16000 -f S16_LE -B 48000
    """
    import torch

    from torchgiva.dataset.running.devices import resolve_devices
    from torchgiva.io.pcm import PcmReader
    from torchgiva.io.pcm_writer import PcmWriter
    from torchgiva.io.values import parse_angles, parse_channels
    from torchgiva.spatial.array_names import parse_array
    from torchgiva.streaming import Stream

    array, doa = parse_array(mics, unit), take_directions(options)
    target = resolve_devices("cpu" if device == "auto" else device)[0]
    if doa is None or sys.stdin.isatty() or sys.stdout.isatty():
        raise InputError(
            "pipe sound in and out, and give directions: arecord ... | torchgiva stream --doa 45,135 ... | aplay"
        )
    chosen = None if channels is None else parse_channels(channels)
    stated = {name: value for name in _FORMAT_FIELDS if (value := options.pop(name)) is not None}
    reader = PcmReader(sys.stdin.buffer)
    is_wav = (output_type or ("wav" if reader.format else "raw")) == "wav"
    given, used = _input_layout(reader.format, stated, array, chosen)
    reader.format = given

    is_auto = isinstance(doa, str) and doa.strip().lower() in (AUTO, FOLLOWED)
    track, first = (None, AUTO if is_auto else parse_angles(doa, "doa")) if isinstance(doa, str) else (doa, doa.at(0))
    settings = {name: value for name, value in options.items() if value is not None}
    live = Stream(array, given.sample_rate, first, latency_seconds=latency, **settings).to(target)
    torch.set_num_threads(1)  # the operations are too small to share
    live(torch.randn(len(array), round(_WARM_UP_SECONDS * given.sample_rate), device=target))  # compiles
    written = replace(given, n_channels=len(live.flush()))
    chunks = (torch.from_numpy(chunk[used]).to(target) for chunk in reader.chunks(live.hop))
    try:
        with nullcontext() if report is None else report.open("w", encoding="utf-8") as states:
            writer = PcmWriter(sys.stdout.buffer, written, is_wav, reader.n_samples, real_time)
            for talkers in _separated(live, chunks, track, states):
                writer.write(talkers.cpu().numpy())
    except BrokenPipeError:  # the listener has gone, and Python would flush again on its way out
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
