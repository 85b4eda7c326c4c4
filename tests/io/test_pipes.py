"""What recording programs write to a pipe, and what players need from one."""

import io
import os
import struct

import numpy as np
import pytest
import torch
from helpers import RATE, write_audio

import torchgiva as tg
from torchgiva.io import pcm_writer
from torchgiva.io.pcm import PcmFormat, PcmReader
from torchgiva.io.recording import Recording
from torchgiva.io.values import Wiring, channels_in_use

SOUND = np.random.default_rng(0).integers(-3000, 3000, (900, 3)).astype("<i2")
LIST = b"LIST" + struct.pack("<I", 6) + b"INFOab"


def wav(samples, bits=16, stated=None):
    size, frame = stated or samples.nbytes, 3 * samples.itemsize
    described = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, 3, RATE, RATE * frame, frame, bits)
    return (
        b"RIFF"
        + struct.pack("<I", size + 36)
        + b"WAVE"
        + described
        + b"data"
        + struct.pack("<I", size)
        + samples.tobytes()
    )


def read(data):
    return np.concatenate(list(PcmReader(io.BytesIO(data)).chunks(256)), 1).T * 2**15


@pytest.mark.parametrize(
    "data",
    [
        struct.pack("<4s5I", b"dns.", 28, 0xFFFFFFFF, 3, RATE, 3) + b"note" + SOUND.tobytes(),
        wav(SOUND.astype("<i4") << 8, 24),
        wav((SOUND.astype("<i4") << 8) & 0xFFFFFF, 24),
        wav(SOUND) + LIST,
        wav(SOUND[:400]) + LIST + wav(SOUND[400:]),
    ],
    ids=["AU", "S24_LE", "S24_LE without its sign's extension", "a tag at the end", "two files"],
)
@pytest.mark.filterwarnings("error")
def test_each_is_read_as_it_is_meant(data):
    assert np.array_equal(read(data), SOUND)


def test_a_file_of_24_bits_in_4_bytes_has_its_true_level(tmp_path):
    (tmp_path / "a.wav").write_bytes(wav(np.tile(SOUND, (20, 1)).astype("<i4") << 8, 24))
    assert np.array_equal(Recording([tmp_path / "a.wav"]).read()[:, :900].T * 2**15, SOUND)


def test_sound_past_the_headers_length_is_read_and_named():
    with pytest.warns(tg.InputWarning, match="past the length"):
        assert np.array_equal(read(wav(SOUND, stated=600)), SOUND)


def test_a_wav_that_passes_2_gib_is_named_once(monkeypatch, recwarn):
    monkeypatch.setattr(pcm_writer, "STREAMED_LENGTH", 1000)
    writer = pcm_writer.PcmWriter(sink := io.BytesIO(), PcmFormat("s16le", RATE, 2), True, None, False)
    for _ in range(4):
        writer.write(np.zeros((2, 100)))
    assert ["--output-type raw" in str(own.message) for own in recwarn] == [True] and sink.tell() == 44 + 1600


def test_in_real_time_no_delay_builds_up_in_the_pipe():
    source, sink = os.pipe()
    with open(source, "rb", buffering=0) as player, open(sink, "wb") as pipe:
        writer = pcm_writer.PcmWriter(pipe, PcmFormat("s16le", RATE, 2), False, None, True)
        for _ in range(50):
            writer.write(np.zeros((2, 256)))
        assert len(player.read(1 << 20)) == 3 * 1024  # 48 ms of the 800 that were offered
        writer.write(np.zeros((2, 256)))
        assert len(player.read(1 << 20)) == 1024


@pytest.mark.parametrize(
    ("name", "n_stored", "channels"),
    [
        ("respeaker-usb", 6, [1, 2, 3, 4]),
        ("respeaker-usb", 4, [0, 1, 2, 3]),
        ("xvf3800", 6, [2, 3, 4, 5]),
        ("tumbler", 18, range(16)),
        ("tumbler", 16, range(16)),
    ],
)
def test_a_device_knows_its_channels(name, n_stored, channels):
    array = tg.MicArray.named(name)
    assert channels_in_use(None, Wiring.of(array), n_stored) == list(channels)


@pytest.mark.parametrize("command", ["locate", "check", "separate", "batch"])
def test_another_count_needs_the_channels(cli, tmp_path, command):
    audio, output = write_audio(tmp_path / "a.wav", torch.randn(8, RATE) / 9), ("-o", tmp_path / "o")
    status, _, err = cli(command, audio, "--mics", "respeaker-usb", *output * (command in ("separate", "batch")))
    assert status and "this device records 6" in err and "--channels" in err
