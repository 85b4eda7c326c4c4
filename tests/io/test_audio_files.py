import shutil
import struct
import subprocess

import pytest
import soundfile
import torch
from helpers import RATE, error_db, read_talkers, write_audio

import torchgiva as tg
from torchgiva.io import plain_wav
from torchgiva.io.output import write_talkers
from torchgiva.io.recording import Recording
from torchgiva.io.values import parse_channels

TONES = 0.4 * torch.sin(torch.arange(8000) * torch.tensor([[0.05], [0.11]]))


@pytest.mark.parametrize(
    ("name", "options", "accuracy_db"),
    [
        ("u8.wav", {"subtype": "PCM_U8"}, -30),
        ("Café au lait.WAV", {"subtype": "PCM_16"}, -75),
        ("big.wav", {"subtype": "PCM_24", "endian": "BIG"}, -100),
        ("extensible.wav", {"subtype": "PCM_32", "format": "WAVEX"}, -100),
        ("long.wav", {"subtype": "DOUBLE", "format": "RF64"}, -100),
        ("a.flac", {"subtype": "PCM_16"}, -75),
        ("a.ogg", {"subtype": "VORBIS"}, -20),
        ("a.opus", {"subtype": "OPUS", "format": "OGG"}, -15),
        ("a.mp3", {"subtype": "MPEG_LAYER_III"}, -15),
        ("a.sph", {"subtype": "PCM_16", "format": "NIST"}, -75),
    ],
)
def test_formats(tmp_path, name, options, accuracy_db):
    recording = Recording([write_audio(tmp_path / name, TONES, **options)])
    assert error_db(recording.read(), TONES) < accuracy_db
    assert error_db(recording.read(3000, 7000), TONES[:, 3000:7000]) < accuracy_db
    assert (recording.sample_rate, recording.notes) == (RATE, [])


@pytest.mark.parametrize("kind", ["WAV", "WAVEX", "RF64"])
@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "PCM_32", "FLOAT"])
@pytest.mark.parametrize("cut_bytes", [0, 1001])
def test_plain_samples_are_those_that_libsndfile_reads(tmp_path, monkeypatch, kind, subtype, cut_bytes):
    monkeypatch.setattr(plain_wav, "_CACHED_BYTES", 1000)
    path = write_audio(tmp_path / "a.wav", torch.randn(5, 2000).clamp(-1, 1), subtype=subtype, format=kind)
    path.write_bytes(path.read_bytes()[: -cut_bytes or None])
    (file,), expected = Recording([path]).files, soundfile.read(path, dtype="float32")[0].T
    assert file.plain is not None
    for channels in (slice(None), [4], [3, 0, 3]):
        for start, stop in ((0, 2000), (777, 778), (1500, 2500), (2100, 2200)):
            assert file.read(start, stop, channels).tolist() == expected[channels, start:stop].tolist()


@pytest.mark.parametrize(("name", "rate"), [("a.wav", RATE), ("a.flac", RATE), ("a.wav", RATE // 2)])
def test_only_the_wanted_rows_are_read(tmp_path, name, rate):
    first = write_audio(tmp_path / name, torch.cat([TONES, -TONES]), rate, "PCM_16")
    recording = Recording([first, write_audio(tmp_path / "b.wav", TONES)], [5, 2, 1, 4], is_ragged=True)
    whole = recording.read(100, 7000)
    for is_wanted in torch.tensor([[1, 1, 0, 0], [0, 0, 1, 0], [0, 1, 1, 1]]):
        found = recording.read(100, 7000, is_wanted.nonzero()[:, 0].tolist())
        assert error_db(found, whole * is_wanted[:, None]) < -120


@pytest.mark.parametrize(("riff", "size"), [(0, 0), (36, 0), (0xFFFFFFFF, 0xFFFFFFFF), (0x80000024, 0x80000000)])
def test_a_wav_without_a_length_is_read_whole(tmp_path, riff, size):
    path = write_audio(tmp_path / "a.wav", TONES, subtype="PCM_16")
    content = bytearray(path.read_bytes())
    content[4:8], content[40:44] = struct.pack("<I", riff), struct.pack("<I", size)
    path.write_bytes(content)
    recording = Recording([path])
    assert error_db(recording.read(), TONES) < -75 and not recording.notes


def test_an_rf64_without_a_length_is_read_whole(tmp_path):
    path = write_audio(tmp_path / "a.wav", TONES, subtype="PCM_16", format="RF64")
    content = path.read_bytes()
    path.write_bytes(content[:20] + bytes(24) + content[44:])
    assert error_db(Recording([path]).read(), TONES) < -75


@pytest.mark.parametrize("kind", ["WAV", "RF64", "NIST", "AIFF"])
def test_a_truncated_file_is_noted(tmp_path, kind):
    path = write_audio(tmp_path / "a.wav", TONES, subtype="PCM_16", format=kind)
    path.write_bytes(path.read_bytes()[:-4000])
    recording = Recording([path])
    assert error_db(recording.read(), TONES[:, :7000]) < -75 and recording.notes[0].kind == "truncated"


def test_channels_span_and_one_file_per_microphone(tmp_path):
    paths = [write_audio(tmp_path / "a.wav", TONES), write_audio(tmp_path / "b.wav", -TONES[:1])]
    assert torch.equal(Recording(paths, [2, 1], 0.1, 0.2).read(), torch.stack([-TONES[0], TONES[1]])[:, 1600:4800])
    for arguments, message in (([[3]], "no channel 3"), ([None, 0.6], "do not fit"), ([None, 0.1, 9], "do not fit")):
        with pytest.raises(tg.InputError, match=message):
            Recording(paths, *arguments)
    with pytest.raises(tg.InputError, match="files differ"):
        Recording([paths[0], write_audio(tmp_path / "c.wav", TONES, 8000)])
    with pytest.raises(tg.InputError, match="past the limits"):
        Recording([write_audio(tmp_path / "d.wav", TONES, 10**6)])


def test_other_programs_files(data):
    folder = data / "formats/audio"
    for path in (folder / "recorders").iterdir():
        recording = Recording([path])
        assert recording.read().shape[1] > 40_000 and not recording.notes
    big, little = (Recording([folder / f"scipy/test-44100Hz-2ch-32bit-float-{end}.wav"]).read() for end in ("be", "le"))
    assert error_db(big, little) < -100
    assert Recording([folder / "lhotse/stereo.sph"]).read().shape == (2, 8000)
    assert Recording([folder / "scipy/test-44100Hz-le-1ch-4bytes-early-eof.wav"]).notes
    with pytest.raises(tg.InputError, match="cannot be read as audio"):
        Recording([folder / "scipy/test-44100Hz-le-1ch-4bytes-incomplete-chunk.wav"])


@pytest.mark.parametrize("sample_format", ["float32", "pcm16"])
def test_outputs_never_clip(tmp_path, sample_format):
    _, gain = write_talkers([TONES, 10 * TONES], tmp_path, "a", RATE, sample_format)
    written = read_talkers(tmp_path, "a")
    assert 0.99 < written.abs().max() < 1
    assert error_db(written / gain, torch.cat([TONES, 10 * TONES], -1)) < -70


def test_a_failed_write_leaves_the_old_files(tmp_path):
    write_talkers([TONES], tmp_path, "a", RATE)
    with pytest.raises(tg.InputError, match="not finite"):
        write_talkers([-TONES, TONES / 0], tmp_path, "a", RATE)
    assert torch.equal(read_talkers(tmp_path, "a"), TONES) and len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(("gibibytes", "stated"), [(3, 0x7FFFF000), (6, 0xFFFFFFFF), (6, 2 << 30), (5, 0)])
def test_a_wav_longer_than_its_header_can_say_is_read_whole(tmp_path, gibibytes, stated):
    path = write_audio(tmp_path / "a.wav", torch.zeros(2, 1), subtype="PCM_16")
    with path.open("r+b") as file:  # sparse
        file.seek(40)
        file.write(stated.to_bytes(4, "little"))
        file.seek(40 + (gibibytes << 30))
        file.write(b"\0\x40\0\xc0")
    recording = Recording([path])
    assert recording.n_samples == gibibytes << 28 and not recording.notes
    assert recording.read(recording.n_samples - 1).tolist() == [[0.5], [-0.5]]


@pytest.mark.parametrize("rate", [16_000, 44_100])
def test_a_variable_rate_mp3_without_its_header_is_read_whole(tmp_path, rate):
    signal = 0.2 * torch.randn(2, 6 * rate) * (torch.arange(6 * rate) // rate % 5 == 0)
    data = write_audio(tmp_path / "a.mp3", signal, rate, "MPEG_LAYER_III", bitrate_mode="VARIABLE").read_bytes()
    (tmp_path / "b.mp3").write_bytes(data[data.index(data[:2], 4) :])
    found = Recording([tmp_path / "b.mp3"]).read()
    assert 6 <= found.shape[1] / rate < 6.2 and found[:, 11 * rate // 2 :].std() > 0.1


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs FFmpeg")
@pytest.mark.parametrize("codec", ["libvorbis", "libopus"])
@pytest.mark.parametrize("n_channels", [5, 6, 7, 8])
def test_the_flag_in_the_warning_undoes_ffmpegs_order(tmp_path, codec, n_channels):
    signal = torch.sin(torch.arange(16_000) / 40) * torch.arange(1, n_channels + 1)[:, None] / 10
    source = write_audio(tmp_path / "a.wav", signal, subtype="PCM_16")
    subprocess.run(["ffmpeg", "-v", "error", "-i", source, "-c:a", codec, tmp_path / "a.ogg"], check=True)
    (note,) = map(str, Recording([tmp_path / "a.ogg"]).notes)
    undone = Recording([tmp_path / "a.ogg"], parse_channels(note.split("--channels ")[1].split()[0]))
    assert undone.read().std(1).argsort().tolist() == list(range(n_channels)) and not undone.notes
    assert not Recording([write_audio(tmp_path / "b.ogg", signal, subtype="VORBIS")]).notes


def test_numbered_files_in_alphabetical_order_are_pointed_out(tmp_path):
    paths = [write_audio(tmp_path / f"Tr{number}.wav", torch.zeros(1, 9)) for number in (1, 2, 10)]
    assert "alphabetical order" in str(Recording(sorted(paths)).notes[0]) and not Recording(paths).notes
