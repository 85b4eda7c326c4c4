"""Who spoke when, from the sound alone."""

import json
import subprocess
import sys
from itertools import islice

import numpy as np
import pytest
import soundfile
import torch
from helpers import RATE, ROOT, array_of, error_db, plane_waves, read_jsonl, slow, spoken, voices, write_audio
from scipy.signal import resample_poly
from support.evaluation.field_scenes import field_scenes
from support.evaluation.field_scores import diarization_error, exact_diarization_error
from support.evaluation.turn_evaluation import held_out_conversations
from support.simulation.noises import clatter, door, keyboard, machine, music
from support.simulation.quick_rooms import QuickRoom, convolve

import torchgiva as tg
from torchgiva.cli.demo import CONVERSATION
from torchgiva.diarization.diarizer import _counted
from torchgiva.diarization.speakers import Speaker
from torchgiva.io.turns import read_rttm

MICS = array_of(4)
TURNS = [(0, 0.5, 4.0), (1, 3.0, 7.0), (2, 7.5, 10.5), (0, 9.5, 13.5)]
SEATS = [40.0, 200.0, 290.0]


def gates(turns, n_talkers, seconds):
    speaks = torch.zeros(n_talkers, seconds * RATE)
    for talker, start, end in turns:
        speaks[talker, int(start * RATE) : int(end * RATE)] = 1
    return speaks


def conversation(seats=SEATS, turns=TURNS, seconds=14):
    return spoken(MICS, seats, seconds, gates(turns, len(seats), seconds))


def three_voices(seats, turns, seconds):
    """In `conversation`, the third talker has the voice of the first, and so is the first at another seat."""
    slower = torch.nn.functional.interpolate(voices()[None, :1], scale_factor=1.3, mode="linear")[0]
    sources = torch.cat([voices()[:, : 5 * RATE], slower[:, : 5 * RATE]]).tile(seconds)[:, : seconds * RATE]
    mixture = plane_waves(MICS, seats, sources * gates(turns, 3, seconds)).sum(0)
    return mixture + 1e-3 * torch.randn_like(mixture)


def assert_turns(found, wanted=TURNS):
    assert [name for name, _, _ in found] == [f"speaker{talker}" for talker, _, _ in wanted]
    assert np.array([turn[1:] for turn in found]) == pytest.approx(np.array([turn[1:] for turn in wanted]), abs=0.5)


@pytest.mark.parametrize("known", [{}, {"mics": MICS, "n_speakers": 3}])
def test_turns_and_their_overlap(device, known):
    assert_turns(tg.find_turns(conversation()[0].to(device), RATE, **known))


def test_the_level_and_the_number_type_change_nothing():
    mixture = conversation()[0]
    for sound in (
        mixture * 1e-6,
        (mixture * 20_000).short().numpy(),
        mixture.double() * torch.tensor([[1], [3], [0.3], [1]]),
    ):
        assert_turns(tg.find_turns(sound, RATE))


@pytest.mark.parametrize("rate", [8000, 44_100])
def test_the_rate_autocast_and_the_default_type_change_nothing(rate):
    mixture = resample_poly(conversation()[0], rate, RATE, axis=1)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.autocast("cpu"):
            assert_turns(tg.find_turns(mixture, rate))
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.warns("left over", "dead", "moved")
def test_a_stated_number_of_speakers_is_a_limit_and_is_never_made_up():
    assert len({name for name, _, _ in tg.find_turns(conversation()[0], RATE, n_speakers=2)}) == 2
    with pytest.warns(tg.InputWarning, match="only 0 of the 2"):
        assert tg.find_turns(torch.zeros(2, 3 * RATE), RATE, n_speakers=2) == []


def test_names_hold_across_blocks_and_for_one_who_speaks_once():
    turns = [(0, 1, 9), (1, 8, 16), (1, 70, 78), (2, 84, 88), (0, 131, 139)]
    assert_turns(tg.find_turns(three_voices(SEATS, turns, 140), RATE), turns)


@pytest.mark.slow
def test_one_who_returns_after_half_an_hour_keeps_their_name():
    both, alone = [(0, 1, 9), (1, 11, 19)], [(1, 11, 19)]
    ends, middle = (conversation(turns=turns, seconds=60)[0].float() for turns in (both, alone))
    minutes = enumerate([both, *[alone] * 30, both])
    wanted = [(talker, 60 * minute + start, 60 * minute + end) for minute, own in minutes for talker, start, end in own]
    assert_turns(tg.find_turns(torch.cat([ends, *[middle] * 30, ends], -1), RATE), wanted)


def test_a_turn_ends_where_somebody_else_takes_over():
    turns = [turn for k in range(3) for turn in ((0, 0.5 + 4.7 * k, 4.3 + 4.7 * k), (1, 4.4 + 4.7 * k, 5.1 + 4.7 * k))]
    assert_turns(tg.find_turns(conversation(SEATS[:2], turns, 15)[0], RATE), turns)


@pytest.mark.parametrize("known", [None, 2])
def test_music_is_no_speaker_and_no_part_of_one(known):
    turns, tune = [(0, 0.5, 4), (1, 6, 10)], torch.tensor(music(np.random.default_rng(1), 14 * RATE)).float()
    mixture = conversation(SEATS[:2], turns)[0]
    mixture += plane_waves(MICS, [300], tune[None])[0] * (0.4 * mixture.std() / tune.std())
    assert_turns(tg.find_turns(mixture, RATE, n_speakers=known), turns)


@pytest.mark.parametrize(
    "change", ["nudge", "stop", pytest.param("gain", marks=pytest.mark.warns("left over")), "gate"]
)
@pytest.mark.filterwarnings("ignore:.*moved")
@pytest.mark.warns("stopped")
def test_a_change_in_the_device_makes_no_new_people(change):
    turns = [(k % 3, 0.5 + 4 * k, 4.3 + 4 * k) for k in range(8)]
    mixture, half = three_voices(SEATS, turns, 33), 33 * RATE // 2
    level = torch.nn.functional.avg_pool1d(mixture[1:2].square(), 4001, 1, 2000)[0].sqrt() / mixture.std()
    if change == "nudge":
        mixture[:, half:] = three_voices([seat + 20 for seat in SEATS], turns, 33)[:, half:]
    elif change == "stop":
        mixture[2:, half:] = 0
    else:
        mixture[1] *= 1 / (level + 0.2) if change == "gain" else level > 0.6
    assert_turns(tg.find_turns(mixture, RATE), turns)


@pytest.mark.parametrize("known", [None, 2])
def test_someone_who_changes_seats_keeps_their_name(known):
    turns = [(k % 2, 0.5 + 4 * k, 4.3 + 4 * k) for k in range(8)]
    mixture, half = conversation(SEATS[:2], turns, 33)[0], 33 * RATE // 2
    mixture[:, half:] = conversation([SEATS[0], 290], turns, 33)[0][:, half:]
    with pytest.warns(tg.InputWarning, match="moved before 2[01] s"):
        assert_turns(tg.find_turns(mixture, RATE, n_speakers=known), turns)


def test_someone_who_goes_back_and_forth_between_two_seats_counts_once():
    turns = [(k % 3, 0.5 + 4 * k, 4.3 + 4 * k) for k in range(8)]
    room, said = QuickRoom(np.random.default_rng(0), MICS.positions.numpy(), 0.4), voices()[:, : 5 * RATE].tile(7)
    dry = (said[[0, 1, 0], : 33 * RATE] * gates(turns, 3, 33)).numpy()
    heard = torch.tensor(np.array([convolve(dry[k], room.response(seat, 1.2)) for k, seat in enumerate(SEATS)]))
    mixture, images = heard.sum(0) + 0.02 * heard.std() * torch.randn(heard.shape[1:]), heard[:, 0]
    with pytest.warns(tg.InputWarning, match="one person who moves"):
        found = tg.separate(mixture, RATE)
    assert exact_diarization_error([(talker % 2, start, end) for talker, start, end in turns], found.turns) < 15
    assert error_db(found.waveform, torch.stack([images[0] + images[2], images[1]])) < -10


def test_one_microphone_on_two_inputs_is_named():
    one = conversation()[0][:1]
    with pytest.warns(tg.InputWarning, match="hold the same sound"):
        tg.find_turns(one * torch.tensor([[1], [-0.5]]) + 3e-4 * torch.randn(2, one.shape[1]), RATE)


def test_a_doubtful_count_names_the_remedy(monkeypatch):
    assert _counted([Speaker([], 0.3, [(0, 1)])], 1, None)[1]
    monkeypatch.setattr("torchgiva.diarization.diarizer._counted", lambda *more: (_counted(*more)[0], True))
    with pytest.warns(tg.InputWarning, match="count of 3 speakers is doubtful.*--sources"):
        tg.find_turns(conversation()[0], RATE)


def test_a_doubtful_speaker_counts_only_where_nobody_is_certain(monkeypatch):
    monkeypatch.setattr(Speaker, "evidence", lambda one, other: np.array([-8.0, 1.0]))
    doubtful, certain = Speaker([], -0.3, [(0, 5)]), Speaker([], 5, [(1, 6)])
    assert _counted([doubtful], 1, None) == ([doubtful], True)
    assert _counted([doubtful, certain], 1, None) == ([certain], True)


@pytest.mark.slow
@pytest.mark.usefixtures("data")
@pytest.mark.warns("count", "left over", "dead", "far", "clipped", "stopped", "copy", "one channel")
@pytest.mark.parametrize("setup", ["call", "podcast"])
def test_people_with_their_own_microphones_are_counted_in_noise_and_with_faulty_channels(setup):
    pairs = [(own.turns, tg.find_turns(own.mixture, RATE)) for own in held_out_conversations(setup, range(6), 60)]
    assert sum(len({turn[0] for turn in true}) == len({turn[0] for turn in found}) for true, found in pairs) >= 5
    assert np.median([exact_diarization_error(*pair) for pair in pairs]) < 5


@pytest.mark.parametrize("seed", [14, 19])
def test_a_hum_that_starts_is_no_speaker(seed):
    assert_only_the_talker_is_found(machine, seed)


def test_a_talker_who_sways_stays_one_speaker():
    turns = [(0, 0.5, 4), (1, 4, 8), (2, 8, 12)]
    assert_turns(tg.find_turns(conversation([40, 200, 46], turns)[0], RATE), [(k % 2, a, b) for k, a, b in turns])


@pytest.mark.parametrize("noise", [machine, clatter, door, keyboard])
@pytest.mark.parametrize("seed", [0, 1, *(slow(seed) for seed in range(2, 20))])
def test_a_fan_or_clatter_is_no_speaker_and_neither_is_an_echo(noise, seed):
    assert_only_the_talker_is_found(noise, seed)


def assert_only_the_talker_is_found(noise, seed):
    voice = spoken(seconds=14, gates=gates([(0, 0.5, 6)], 1, 14))[1][0].numpy()
    is_on = np.arange(14 * RATE) > 8 * RATE
    room = QuickRoom(rng := np.random.default_rng(seed), MICS.positions.numpy())
    talker = convolve(voice, room.response(40, 1.5))
    other = convolve(noise(rng, 14 * RATE) * is_on, room.response(200, 1.5))
    mixture = talker / talker.std() + other / other.std() + 0.01 * rng.standard_normal(talker.shape)
    assert_turns(tg.find_turns(mixture, RATE), [(0, 0.5, 6)])


@pytest.mark.warns("count", "moved")
@pytest.mark.slow
@pytest.mark.usefixtures("data")
@pytest.mark.filterwarnings("ignore:.*moved")
@pytest.mark.parametrize(
    ("group", "most"), [("meeting", 4), ("stereo", 9), ("scattered", 6), ("swaying", 6), ("new-seat", 9)]
)
def test_the_error_on_real_speech(group, most):
    errors = [diarization_error(scene, tg.find_turns(scene.mixture, RATE)) for scene in field_scenes(group, 1)]
    assert np.mean(errors) < most


@pytest.mark.slow
@pytest.mark.usefixtures("data")
def test_a_voice_in_the_babble_is_no_speaker_and_a_quiet_talker_is_one():
    for group, seed, index in (("scattered", 2, 0), ("uneven", 0, 5)):
        scene = next(islice(field_scenes(group, seed), index, None))
        assert len({name for name, _, _ in tg.find_turns(scene.mixture, RATE)}) == 2


@pytest.mark.parametrize("sound", [torch.zeros(4, 5 * RATE), torch.randn(3, 5 * RATE), torch.randn(2, 100)])
@pytest.mark.warns("nobody", "dead", "too short")
def test_silence_and_steady_noise_have_no_turns(sound):
    assert tg.find_turns(sound, RATE) == []


def test_what_cannot_show_a_place_is_refused():
    one = conversation()[0][:1]
    for sound, message in (
        (one, "mono"),
        (one[0], "mono"),
        (one.repeat(3, 1), "copies"),
        (one.expand(2, 2, -1), "one recording"),
    ):
        with pytest.raises(tg.InputError, match=message):
            tg.find_turns(sound, RATE)


def test_batch_finds_the_turns_exports_them_and_resumes(tmp_path, cli):
    mixture, images = conversation()
    for name, sound in (("a", mixture), ("b", mixture), ("silent", 0 * mixture), ("copies", mixture[[0, 0]])):
        write_audio(tmp_path / f"in/{name}.wav", sound)
    command = "batch", tmp_path / "in", "--rttm", "auto", "--n-fft", 1024, "--export", "kaldi", "--export", "rttm"
    status, out, err = cli(*command, "-o", tmp_path / "o")
    assert status == 1 and "3 separated" in out and "no speaker was found" in err and "copies of one" in err
    rows = [row for row in read_jsonl(tmp_path / "o/separated.jsonl") if row.get("recording") == "a"]
    assert_turns([(row["speaker"], row["offset"], row["offset"] + row["duration"]) for row in rows])
    found, start = (
        torch.tensor(soundfile.read(tmp_path / "o" / rows[1]["outputs"][0]["audio"])[0]),
        round(rows[1]["offset"] * RATE),
    )
    assert error_db(found, images[1, start : start + len(found)]) < -12
    assert len((tmp_path / "o/kaldi/spk2utt").read_text().splitlines()) == 6
    assert len(list(read_rttm(tmp_path / "o/rttm/separated.rttm"))) == 8
    assert "0 separated, 3 already done" in cli(*command, "-o", tmp_path / "o")[1]


def test_separate_writes_a_track_per_speaker_the_turns_and_a_picture(tmp_path, cli):
    audio = write_audio(tmp_path / "m.wav", conversation()[0])
    assert cli("separate", audio, "--rttm", "auto", "--plot", tmp_path / "o/who.png", "-o", tmp_path / "o")[0] == 0
    names = {"m_speaker0.wav", "m_speaker1.wav", "m_speaker2.wav", "m.found.rttm", "m.separated.json", "who.png"}
    assert {path.name for path in (tmp_path / "o").iterdir()} == names
    assert_turns([(turn.speaker, turn.start, turn.end) for _, turn in read_rttm(tmp_path / "o/m.found.rttm")])


def test_a_stream_finds_its_talkers_and_keeps_them_through_a_pause():
    turns = [(0, 0.5, 3), (1, 2, 9), (0, 7, 10)]
    mixture, images = conversation(SEATS[:2], turns, 10)
    live, pieces, states = tg.Stream(MICS, RATE, doa="auto", n_sources=3), [], []
    assert live.directions is None
    for chunk in mixture.split(RATE // 2, 1):
        pieces.append(live(chunk))
        states.append((live.directions, live.speaking.tolist()))
    found = torch.cat([*pieces, live.flush()], 1)[:, live.latency :]
    assert states[0][0].isnan().all() and states[-1][0][:2].tolist() == pytest.approx(SEATS[:2], abs=3)
    assert states[-1][0][2].isnan() and not found[2].any()
    assert states[11][1] == [False, True, False] and states[1][1] == [True, False, False]
    assert error_db(found[:2, 7 * RATE :], images[:, 7 * RATE :]) < -10
    assert error_db(tg.Stream(MICS, RATE, "auto", n_sources=3)(mixture), torch.cat(pieces, 1)) < -60
    with pytest.raises(tg.InputError, match="flush first"):
        live(mixture[:, :100]), live(mixture[:, :100], SEATS)


def walking():
    steps = [spoken(MICS, [20 + 6 * k, 250], 8) for k in range(16)]
    return (torch.cat([own[part][:, k * 8000 : (k + 1) * 8000] for k, own in enumerate(steps)], 1) for part in (0, 1))


def test_separate_follows_talkers_who_walk(tmp_path, cli):
    mixture, images = walking()
    audio = write_audio(tmp_path / "m.wav", mixture)
    assert cli("separate", audio, "--mics", "circular:4:0.05", "--track", "auto", "-o", tmp_path / "o")[0] == 0
    found = torch.stack([torch.tensor(soundfile.read(path)[0]) for path in sorted((tmp_path / "o").iterdir())])
    assert found.shape == images.shape and min(error_db(own, images) for own in (found, found.flip(0))) < -10


def test_the_stream_command_reports_the_directions(tmp_path):
    sound = (next(walking()).T * 2**14).short().contiguous().numpy().tobytes()
    command = [sys.executable, "-m", "torchgiva", "stream", "--mics", "circular:4:0.05", "--doa", "auto"]
    done = subprocess.run([*command, "--report", tmp_path / "r.jsonl"], input=sound, capture_output=True, check=True)
    last = read_jsonl(tmp_path / "r.jsonl")[-1]
    assert len(done.stdout) == len(sound) // 2 and sorted(last["doa"]) == pytest.approx([110, 250], abs=8)
    assert last["time"] == pytest.approx(8, abs=0.13) and len(last["speaking"]) == 2


@pytest.mark.slow
def test_the_example_writes_who_said_what(tmp_path):
    import meeteval

    subprocess.run([sys.executable, ROOT / "scripts/transcribe.py", CONVERSATION, "-o", tmp_path], check=True)
    segments = json.loads((tmp_path / "conversation.seglst.json").read_text())
    assert [own["speaker"] for own in segments] == ["speaker0", "speaker1", "speaker2", "speaker0"]
    assert (
        "morning" in segments[0]["words"].lower()
        and len(meeteval.io.SegLST.load(tmp_path / "conversation.seglst.json")) == 4
    )
    assert (tmp_path / "conversation.srt").read_text().startswith("1\n00:00:00,")


@pytest.mark.filterwarnings("error")
def test_two_turns_in_one_voice_from_two_places_are_two_people():
    voice, turns = spoken(seconds=10)[1][0], [(0, 0.5, 4.5), (1, 5.5, 9.5)]
    mixture = plane_waves(MICS, SEATS[:2], voice * gates(turns, 2, 10)).sum(0)
    assert_turns(tg.find_turns(mixture + 1e-3 * mixture.std() * torch.randn_like(mixture), RATE), turns)
