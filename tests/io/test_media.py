"""Files as phones, cameras and browsers save them, and files of several rates."""

import pickle
import socket
import sys
from fractions import Fraction

import av
import numpy as np
import pytest
import torch
from helpers import RATE, error_db, read_jsonl, spoken, write_audio

import torchgiva as tg
from torchgiva.io.audio import AudioFile
from torchgiva.io.media import _Chunk, _in_their_places
from torchgiva.io.recording import Recording

HIGH_RATE = 48_000


def tones(n_channels, seconds=2, rate=HIGH_RATE):
    """Channel k is a slow sweep from 300 (k + 1) Hz."""
    time = torch.arange(round(seconds * rate), dtype=torch.float64) / rate
    return (0.3 * torch.sin(2 * torch.pi * (300 * torch.arange(1, n_channels + 1)[:, None] + 40 * time) * time)).float()


def write_media(path, codec, *tracks, rate=HIGH_RATE, has_video=False, starts=(0, 0), dropped=()):
    with av.open(str(path), "w", "adts" if path.suffix == ".aac" else None) as file:
        layouts = [{1: "mono", 2: "stereo", 8: "7.1"}[len(track)] for track in tracks]
        streams = [file.add_stream(codec, rate, layout=layout, bit_rate=192_000) for layout in layouts]
        if has_video:
            video = file.add_stream("mpeg4", 10, width=32, height=32)
            frames = [av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8)) for _ in range(20)]
            file.mux([packet for frame in (*frames, None) for packet in video.encode(frame)])
        for stream, track, layout, start in zip(streams, tracks, layouts, starts, strict=False):
            frame = av.AudioFrame.from_ndarray(track.T.reshape(1, -1).contiguous().numpy(), "flt", layout)
            frame.sample_rate, frame.pts, frame.time_base = rate, round(start * rate), Fraction(1, rate)
            packets = [*stream.encode(frame), *stream.encode(None)]
            file.mux([packet for number, packet in enumerate(packets) if number not in dropped])
    return path


@pytest.mark.parametrize(
    ("name", "codec", "has_video"),
    [
        ("a.m4a", "aac", False),
        ("a.mp4", "aac", True),
        ("a.MOV", "pcm_s16le", True),
        ("a.webm", "libopus", False),
        ("a.mkv", "flac", True),
    ],
)
def test_each_format_gives_its_samples_in_their_places(tmp_path, name, codec, has_video):
    sound = tones(2)
    path = write_media(tmp_path / name, codec, sound, has_video=has_video)
    recording = pickle.loads(pickle.dumps(Recording([path])))
    assert recording.sample_rate == HIGH_RATE and recording.n_samples == pytest.approx(sound.shape[1], abs=1100)
    assert error_db(recording.read(50_000, 90_000), sound[:, 50_000:90_000]) < -20
    assert error_db(recording.read(2000, 9000), sound[:, 2000:9000]) < -20 and not recording.notes
    assert error_db(Recording([path], offset=1, duration=0.5).read(), sound[:, 48_000:72_000]) < -20


def test_bare_aac_which_keeps_its_encoders_delay(tmp_path):
    found = Recording([write_media(tmp_path / "a.aac", "aac", tones(2))]).read()
    assert error_db(found[:, 1024 + 5000 : 1024 + 90_000], tones(2)[:, 5000:90_000]) < -20


def test_tracks_are_channels_in_one_time_and_dropped_sound_leaves_a_gap(tmp_path):
    sound = tones(9)
    path = write_media(tmp_path / "a.mkv", "flac", sound[:8], sound[8:, 24_000:], starts=(0, 0.5), dropped={5})
    found = Recording([path]).read()
    assert found.shape == sound.shape and not found[8, :24_000].any() and not found[0, 5 * 4608 : 6 * 4608].any()
    assert error_db(found[:, 60_000:], sound[:, 60_000:]) < -60


def test_a_playlist_is_refused_and_not_followed(tmp_path):
    write_media(tmp_path / "real.m4a", "aac", tones(2))
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"http://127.0.0.1:{server.getsockname()[1]}/a.aac"
        for text in (f"#EXTM3U\n#EXTINF:2,\n{address}\n", "ffconcat version 1.0\nfile real.m4a\n", "<?xml ?><MPD/>"):
            (tmp_path / "list.mp4").write_text(text)
            with pytest.raises(tg.InputError, match="playlist"):
                Recording([tmp_path / "list.mp4"])
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_a_missing_decoder_is_named(tmp_path, monkeypatch):
    path = write_media(tmp_path / "a.m4a", "aac", tones(2))
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(tg.InputError, match="pip install av"):
        Recording([path])


def test_in_a_folder_a_damaged_or_silent_file_costs_only_its_row(tmp_path, cli):
    (tmp_path / "in").mkdir()
    whole = write_media(tmp_path / "in/good.m4a", "aac", spoken()[0], rate=RATE).read_bytes()
    (tmp_path / "in/cut.m4a").write_bytes(whole[: len(whole) // 2])
    write_media(tmp_path / "in/film.mp4", "aac", has_video=True)
    status, out, _ = cli("batch", tmp_path / "in", "--mics", "linear:2:0.1", "--doa", "40,125", "-o", tmp_path / "o")
    errors = {row["id"]: row["error"] for row in read_jsonl(tmp_path / "o/failures.jsonl")}
    assert status == 1 and "1 separated" in out and "damaged" in errors["cut"] and "no sound" in errors["film"]


def test_a_cut_file_that_can_be_read_says_so(tmp_path):
    path = write_media(tmp_path / "a.webm", "libopus", tones(2, 6))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert Recording([path]).notes[0].kind == "truncated"


@pytest.mark.parametrize("rate", [8000, 44_100])
def test_a_meeting_takes_files_of_two_rates(tmp_path, rate):
    paths = [write_audio(tmp_path / f"{r}.wav", tones(1, rate=r), r) for r in (rate, HIGH_RATE)]
    recording = Recording(paths, is_ragged=True)
    whole, part = recording.read(), recording.read(33_333, 55_555)
    assert recording.sample_rate == HIGH_RATE and error_db(whole[0, 500:-500], whole[1, 500:-500]) < -70
    assert error_db(part, whole[:, 33_333:55_555]) < -100
    with pytest.raises(tg.InputError, match="--rttm auto"):
        Recording(paths)


def test_a_compressed_meeting_is_decoded_once(tmp_path, cli, monkeypatch):
    path, decoded, read = write_audio(tmp_path / "a.flac", spoken(seconds=20)[0], subtype="PCM_16"), [], AudioFile.read
    monkeypatch.setattr(AudioFile, "read", lambda self, a, b, *c: decoded.append(b - a) or read(self, a, b, *c))
    assert cli("separate", path, "-o", tmp_path)[0] == 0 and sum(decoded) == 20 * RATE


@pytest.mark.parametrize("name", ["a.mp4", "a.mka"])
def test_sound_that_starts_late_keeps_its_place(tmp_path, name):
    recording = Recording([write_media(tmp_path / name, "aac", tones(2), starts=(1.5,), has_video="mp4" in name)])
    found = recording.read()
    assert not found[:, :66_000].any() and not recording.notes
    assert found[:, 73_000:75_000].std() == pytest.approx(0.21, abs=0.02) and found.shape[1] == pytest.approx(
        168_000, abs=2100
    )


def test_timestamps_that_only_jitter_insert_no_silence_and_a_lasting_gap_does():
    rng, sound = np.random.default_rng(0), np.ones((1, 100), np.float32)
    for gap in (0, 900):
        dues = (100 * k + gap * (k >= 100) + int(rng.integers(300)) * (k % 4 > 0) for k in range(200))
        found = np.concatenate(list(_in_their_places((_Chunk(due, sound) for due in dues), 4000, 10**6)), 1)[0]
        silent = np.flatnonzero(found == 0)
        assert len(silent) == gap and (abs(silent - 10_000 - np.arange(gap)) <= 300).all()  # within the jitter


def test_a_bad_packet_costs_only_its_moment(tmp_path):
    path = write_media(tmp_path / "a.m4a", "aac", tones(2))
    with av.open(path) as file:
        place, size = [(packet.pos, packet.size) for packet in file.demux() if packet.size][30]
    path.write_bytes(path.read_bytes()[:place] + bytes(size) + path.read_bytes()[place + size :])
    recording = Recording([path])
    assert error_db(recording.read(40_000, 90_000), tones(2)[:, 40_000:90_000]) < -20
    assert [note.kind for note in recording.notes] == ["damaged"]


def test_a_change_of_rate_and_a_torn_end_keep_the_time(tmp_path):
    parts = [
        write_media(tmp_path / f"{rate}.aac", "aac", tones(2, rate=rate), rate=rate) for rate in (24_000, HIGH_RATE)
    ]
    (tmp_path / "a.aac").write_bytes(b"".join(part.read_bytes() for part in parts)[:-100])
    recording = Recording([tmp_path / "a.aac"])
    found = recording.read()
    assert found.shape[1] == pytest.approx(4.08 * 24_000, abs=1000) and found[:, -4000:-2000].std() > 0.2
    assert "changes its rate" in str(recording.notes[0])


def test_a_cut_video_says_so_and_joined_mp3s_are_read_whole(tmp_path):
    path = write_media(tmp_path / "a.mkv", "flac", tones(1, 8), tones(1, 8), has_video=True)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert Recording([path]).notes[0].kind == "truncated"
    (tmp_path / "b.mp3").write_bytes(2 * write_media(tmp_path / "a.mp3", "libmp3lame", tones(2)).read_bytes())
    found = Recording([tmp_path / "b.mp3"]).read()
    assert found.shape[1] == pytest.approx(4 * HIGH_RATE, abs=4000) and found[:, -9000:-4000].std() > 0.2


def test_a_track_without_a_decoder_is_passed_over(tmp_path):
    data = (path := write_media(tmp_path / "a.mov", "aac", tones(2), tones(2))).read_bytes()
    last = data.rindex(b"stsd")
    path.write_bytes(data[:last] + data[last:].replace(b"mp4a", b"zzzz").replace(b"esds", b"dapa"))
    recording = Recording([path])
    assert len(recording.read()) == 2 and [note.kind for note in recording.notes] == ["no decoder"]


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mts", "ac3"), ("a.ts", "aac"), ("a.wma", "wmav2"), ("a.avi", "pcm_s16le")]
)
def test_the_containers_of_camcorders_and_recorders(tmp_path, name, codec):
    recording = Recording([write_media(tmp_path / name, codec, tones(2))])
    assert recording.n_samples == pytest.approx(2 * HIGH_RATE, abs=4100) and not recording.notes
    assert torch.fft.rfft(recording.read(24_000, 72_000)).abs().argmax(1).tolist() == pytest.approx([380, 680], abs=42)
