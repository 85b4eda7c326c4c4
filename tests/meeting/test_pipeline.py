"""One pipeline that loses nobody: every channel is listened to, and what is left over is found."""

import threading
import warnings

import numpy as np
import pytest
import soundfile
import torch
from helpers import RATE, ROOT, array_of, error_db, in_turns, read_jsonl, run_python, spoken, write_audio
from hypothesis import given, settings
from hypothesis import strategies as st
from room_sounds import hiss, in_room, late
from scipy.signal import resample_poly
from support.evaluation.field_scores import exact_diarization_error, filtered_sdr
from support.evaluation.people import HARDWARE, is_right, real_people, separated
from support.simulation.rooms import circle

import torchgiva as tg
from torchgiva.diarization.diarizer import Diarizer
from torchgiva.meeting import pipeline
from torchgiva.signal import speech

TURNS = [(0, 0.5, 4.0), (1, 4.4, 7.6), (0, 8.0, 11.0), (1, 10.5, 13.5)]
THREE = [(0, 0.5, 4.0), (1, 4.4, 7.6), (2, 8.0, 12.0), (0, 12.4, 15.0), (2, 15.3, 17.5)]


def sdrs(truths, found):
    return [max(filtered_sdr(truth.numpy(), track.numpy()) for track in found.waveform) for truth in truths]


@st.composite
def layouts(draw):
    """Channels, and each talker's turns. The last talker may be on a line, which may echo in the room."""
    kind, has_line, seed = (
        draw(st.sampled_from(["array", "own", "lines"])),
        draw(st.booleans()),
        draw(st.integers(0, 9)),
    )
    torch.manual_seed(seed)
    dry = in_turns(THREE, 18)
    near = [[0.85 * np.cos(turn), 0.85 * np.sin(turn), 0] for turn in np.radians([0, 120, 240])]
    count = 3 - has_line
    rows = (
        dry[:count]
        if kind == "lines"
        else in_room(dry[:count], circle(3, 0.05) if kind == "array" else near[:count], seed=seed).sum(0)
    )
    rows = rows + hiss(*rows.shape)
    if has_line:
        rows = torch.cat([rows + draw(st.sampled_from([0, 0.3])) * late(dry[2], 0.2), dry[2:]])
    extras = {
        "twin": rows[:1],
        "mix": rows.sum(0, keepdim=True),
        "unused": 0 * rows[:1],
        "hiss": hiss(1, rows.shape[1]),
    }
    rows = torch.cat(
        [rows, *(extras[name] for name in draw(st.lists(st.sampled_from(list(extras)), max_size=2, unique=True)))]
    )
    return rows[draw(st.permutations(range(len(rows))))]


@settings(max_examples=12)
@given(layouts())
def test_each_talker_ends_in_one_track_or_in_the_rest_with_a_warning(mixture):
    found, kinds = separated(mixture.numpy(), backend="torch")
    outputs = torch.cat([found.waveform, found.rest[None]])
    for talker in range(3):
        alone = in_turns(THREE, 18)[talker] != 0
        energies = outputs[:, alone].square().sum(1)
        holder, loudest = int(energies.argmax()), mixture[:, alone].square().sum(1).median()
        assert energies[holder] > 0.8 * energies.sum() and energies[holder] > 0.1 * loudest
        assert holder < len(found.names) or "left over" in kinds
    assert len(found.names) <= 3 and not {"out of step", "stopped", "unrelated"} & set(kinds)


def test_a_caller_beside_a_room_gets_a_track_and_the_room_keeps_its_first_microphone():
    dry = in_turns(THREE, 18)
    images = in_room(dry[:2], circle(2, 0.06))
    found = tg.separate(torch.cat([dry[2:], images.sum(0)]) + hiss(3, 18 * RATE), RATE)
    assert found.ref_mic == [1, 1, 0] and min(sdrs([*images[:, 0], dry[2]], found)) > 15


def test_stereo_twins_are_one_channel_and_no_fault():
    dry = in_turns(TURNS, 14)
    assert min(sdrs(dry, tg.separate(dry[[0, 0, 1, 1]], RATE))) > 25


def test_a_mix_beside_a_microphone_gives_up_its_guest():
    dry = in_turns(TURNS, 14)
    microphone = dry[0] + hiss(14 * RATE)
    assert min(sdrs(dry, tg.separate(torch.stack([microphone + dry[1], microphone]), RATE))) > 20


@pytest.mark.parametrize("back", [0, 0.2])
def test_an_echo_is_taken_out_and_moves_no_track(back):
    dry = in_turns(TURNS, 14)
    call = torch.stack([dry[0] + 0.5 * late(dry[1], 0.2), dry[1] + back * late(dry[0], 0.3)]) + hiss(2, 14 * RATE)
    assert error_db(tg.separate(call, RATE).waveform, dry) < -15


@pytest.mark.warns("dead")
def test_the_last_inputs_of_a_desk_and_one_side_of_a_call_are_heard():
    dry = in_turns(TURNS, 14)
    assert tg.separate(torch.cat([torch.zeros(17, 14 * RATE), dry]), RATE).ref_mic == [17, 18]
    assert tg.separate(torch.stack([0 * dry[0], dry[0]]), RATE).ref_mic == [1]


def test_a_clip_under_a_second_is_too_short():
    with pytest.warns(tg.InputWarning, match="too short") as caught:
        assert tg.separate(spoken(seconds=0.9)[0], RATE).names == []
    assert [warning.message.kind for warning in caught] == ["too short"]


@pytest.mark.parametrize("gap", [0.15, 0.45, 0.6])
def test_in_a_short_clip_each_is_heard_at_their_own_microphone(gap):
    mics = [[(1 - gap) * np.cos(turn), (1 - gap) * np.sin(turn), 0] for turn in np.radians([120, 0])]
    images = in_room(in_turns([(0, 0.2, 3.2), (1, 2.0, 4.8)], 5), mics)
    found = tg.separate(images.sum(0) + hiss(2, 5 * RATE), RATE)
    assert found.ref_mic == [1, 0] and min(sdrs(images[[0, 1], [1, 0]], found)) > 12


@pytest.fixture(scope="module")
def meeting():
    images = in_room(in_turns(THREE, 18), circle(4, 0.05))
    return images.sum(0) + hiss(4, 18 * RATE), images[:, 0]


def test_speech_that_the_turns_leave_out_is_in_the_rest_and_is_named(meeting, tmp_path, cli):
    (mixture, images), given = meeting, [turn for turn in THREE if turn[0] != 2]
    with pytest.warns(tg.InputWarning, match=r"in no speaker's track \([78]\.\d to"):
        found = tg.separate_turns(mixture, given, RATE)
    assert error_db(found.rest, images[2]) < -6 and found.rest_speech[0] == pytest.approx((8, 12), abs=0.7)
    audio = write_audio(tmp_path / "m.wav", mixture)
    (tmp_path / "m.rttm").write_text("".join(f"SPEAKER m 1 {a} {b - a} <NA> <NA> {k} <NA> <NA>\n" for k, a, b in given))
    for command in ("separate", "batch"):
        status, out, err = cli(command, audio, "--rttm", tmp_path / "m.rttm", "-o", tmp_path / command)
        assert status == 0 and "m.rest.wav" in err and "rest.wav" not in out
        assert error_db(torch.tensor(soundfile.read(tmp_path / command / "m.rest.wav")[0]), found.rest) < -40
    rest = read_jsonl(tmp_path / "batch/separated.jsonl")[0]["rest"]
    assert rest == {"audio": "m.rest.wav", "speech": list(map(list, found.rest_speech))}


@pytest.mark.parametrize("missed", ["a talker", "a turn", "everybody"])
def test_what_was_not_found_is_mended(meeting, monkeypatch, missed):
    def forgetful(diarizer, people=Diarizer.people):
        found = sorted(people(diarizer), key=lambda speaker: min(speaker.speaks))
        found[0].speaks = [own for own in found[0].speaks if own[0] < 8 or missed != "a turn"]
        return {"a talker": found[:2], "a turn": found, "everybody": []}[missed]

    monkeypatch.setattr(Diarizer, "people", forgetful)
    found = tg.separate(meeting[0], RATE)
    assert len(found.names) == 3 and exact_diarization_error(THREE, found.turns) < 25 and not found.rest_speech


def test_a_turn_that_went_to_the_wrong_person_is_found_at_its_own_microphone(monkeypatch):
    def confused(diarizer, people=Diarizer.people):
        first, second = sorted(people(diarizer), key=lambda speaker: min(speaker.speaks))
        first.speaks += [own for own in second.speaks if own[0] < 8]
        second.speaks = [own for own in second.speaks if own[0] >= 8]
        return [first, second]

    monkeypatch.setattr(Diarizer, "people", confused)
    monkeypatch.setattr(Diarizer, "with_missed", lambda _, people, missed: people)
    turns = [*TURNS[:3], (1, 11.4, 17.5)]
    dry = in_turns(turns, 18)
    found = tg.separate(dry + 0.1 * dry.flip(0).roll(40, 1) + hiss(2, 18 * RATE), RATE, block_seconds=10)
    assert error_db(found.waveform[1, 5 * RATE : 7 * RATE], dry[1, 5 * RATE : 7 * RATE]) < -6


def test_a_wrong_microphone_is_mended(monkeypatch):
    def first_for_all(channels, place, *_):
        return pipeline.Seating(place, {0: place})

    dry = in_turns([(0, 0.5, 7)], 8)
    monkeypatch.setattr(pipeline, "seating_of", first_for_all)
    faint = 0.01 * dry[0].abs() * torch.randn(8 * RATE)  # it follows the voice, and no filter leads from it to that
    assert tg.separate_turns(torch.stack([faint, dry[0]]) + hiss(2, 8 * RATE), [(0, 0.5, 7)], RATE).ref_mic == [1]


def test_every_caller_gives_the_same(meeting, tmp_path, cli):
    audio = write_audio(tmp_path / "in/m.wav", meeting[0])
    found, of_file = tg.separate(meeting[0], RATE), tg.separate(audio)
    names, waveform, _, _ = found
    assert isinstance(found, tg.Speakers) and of_file.sample_rate == RATE and torch.equal(of_file.waveform, waveform)
    assert found.turns == tg.find_turns(meeting[0], RATE) and names == ["speaker0", "speaker1", "speaker2"]
    assert torch.equal(tg.separate_turns(audio, list(found.turns)).waveform, waveform)
    assert cli("separate", audio, "--rest", "-o", tmp_path / "cli")[::2] == (0, "")
    of_file.save(tmp_path / "python", rest=True)
    by_command, by_python = (sorted((tmp_path / name).iterdir()) for name in ("cli", "python"))
    assert [path.name for path in by_command] == [path.name for path in by_python] and len(by_python) == 6
    for one, other in zip(by_command, by_python, strict=True):
        if one.suffix == ".wav":
            assert error_db(*(torch.tensor(soundfile.read(path)[0]) for path in (one, other))) < -40
    assert cli("batch", audio.parent, "-o", tmp_path / "batch")[0] == 0
    assert [(row["speaker"], row["offset"]) for row in read_jsonl(tmp_path / "batch/separated.jsonl")] == [
        turn[:2] for turn in found.turns
    ]


def test_found_turns_of_people_who_talk_at_once_give_the_same_tracks_again():
    mixture = spoken(array_of(3), [40, 125, 250], 6)[0]
    found = tg.separate(mixture, RATE)
    again = tg.separate_turns(mixture, [tuple(turn) for turn in found.turns], RATE)
    assert again.names == found.names and error_db(again.waveform + 1e-12, found.waveform) < -60


@pytest.mark.warns("origin", "out of step", "stopped")
def test_speech_before_the_first_recorder_is_kept_and_its_turns_can_be_given_back(meeting, tmp_path, cli):
    both = torch.cat([late(meeting[0][:2], -3), meeting[0][2:]])
    found = tg.separate(both, RATE)
    assert (
        found.turns[0][1] == pytest.approx(0.5, abs=0.2)
        and found.waveform[0, : 3 * RATE].std() > 0.5 * meeting[1][0, : 3 * RATE].std()
    )
    assert torch.equal(tg.separate_turns(both, found.turns, RATE).waveform, found.waveform)
    audio = write_audio(tmp_path / "m.wav", both)
    assert cli("separate", audio, "--labels", "-o", tmp_path / "a")[0] == 0
    for turns in ("m.found.rttm", "m.labels.txt"):
        assert cli("separate", audio, "--rttm", tmp_path / "a" / turns, "-o", tmp_path / "b")[0] == 0
        assert np.array_equal(*(soundfile.read(tmp_path / name / "m_speaker0.wav")[0] for name in "ab"))


def test_a_model_is_taken_as_a_module_or_a_file(meeting, tmp_path):
    model = tg.GuidedIVA(array_of(2), learn_postfilter=True, n_iter=3)
    with torch.no_grad():
        for weight in model.parameters():
            weight.mul_(1.05)
    model.save(tmp_path / "model.pt")
    own, stored, plain = (
        tg.separate_turns(meeting[0], THREE, RATE, **how).waveform
        for how in ({"model": model}, {"model": tmp_path / "model.pt"}, {"n_iter": 3})
    )
    assert error_db(own + 1e-12, stored) < -60 < error_db(own, plain) and model.training


def test_files_that_follow_each_other_are_joined_on_request(tmp_path, cli):
    turns = [(k % 2, 0.3 + 4 * k, 4.2 + 4 * k) for k in range(9)]
    mixture = in_room(in_turns(turns, 37), circle(2, 0.1)).sum(0) + hiss(2, 37 * RATE)
    parts = [write_audio(tmp_path / f"take{k}.wav", part) for k, part in enumerate(mixture.split(21 * RATE + 777, 1))]
    assert cli("separate", *parts, "--join", "-o", tmp_path)[::2] == (0, "")
    assert soundfile.info(tmp_path / "take0_speaker1.wav").frames == 37 * RATE


def test_two_rooms_that_talk_over_each_other_may_be_two_meetings():
    dry = in_turns([(0, 0.2, 17.8), (1, 0.2, 17.8)], 18)
    rooms = [in_room(dry[k : k + 1], circle(2, 0.06), seed=k)[0] for k in range(2)]
    turns = [("a", 0.2, 9), ("b", 9, 17.8), ("c", 0.2, 9), ("d", 9, 17.8)]  # the loudness cannot tell who is where
    with pytest.warns(tg.InputWarning) as caught:
        tg.separate_turns(torch.cat(rooms) + hiss(4, 18 * RATE), turns, RATE)
    assert any("If the files follow each other, join them" in str(warning.message) for warning in caught)


def test_people_at_once_beside_a_caller_who_waits_are_one_meeting():
    turns = [(0, 0.2, 15), (1, 0.2, 15), (2, 15.5, 19.5)]
    dry = in_turns(turns, 20)
    mixture = torch.cat([in_room(dry[:2], circle(2, 0.06)).sum(0), dry[2:]]) + hiss(3, 20 * RATE)
    assert tg.separate_turns(mixture, turns, RATE).ref_mic == [0, 0, 2]


@pytest.mark.warns("stopped")
def test_a_room_whose_recorder_stops_early_keeps_its_tracks_beside_a_caller():
    dry = in_turns([(0, 0.5, 4.0), (1, 4.4, 7.6), (2, 8.0, 12.0), (2, 13.0, 17.5)], 18)
    images = in_room(dry[:2], circle(2, 0.06))
    mixture = torch.cat([images.sum(0), dry[2:]]) + hiss(3, 18 * RATE)
    mixture[:2, 12 * RATE :] = 0
    found = tg.separate(mixture, RATE)
    assert len(found.names) == 3 and min(sdrs([*images[:, 0], dry[2]], found)) > 15


def test_a_thread_that_outlives_the_main_one_can_separate():
    program = (
        "import threading, time, torch, torchgiva as tg; run = tg.separate_turns\n"
        "def serve(): time.sleep(0.3); print(run(torch.randn(2, 32000), [(0, 0, 2)], 16000, backend='torch').names)\n"
        "threading.Thread(target=serve).start()"
    )
    assert run_python("-c", program).strip() == "[0]"
    before = threading.active_count()
    tg.separate_turns(torch.randn(2, RATE), [(0, 0, 1)], RATE)
    assert threading.active_count() == before


def test_our_silero_is_its_makers_at_any_rate():
    n_threads = torch.get_num_threads()
    from silero_vad import load_silero_vad

    torch.set_num_threads(n_threads)
    voice = torch.tensor(soundfile.read(ROOT / "torchgiva/cli/conversation.flac", 8 * RATE, dtype="float32")[0].T[:1])
    with warnings.catch_warnings(action="ignore"):
        theirs = load_silero_vad().audio_forward(voice, RATE)
    assert (speech.detector(voice.device)(speech.frame_spectra(voice, RATE)).sigmoid() - theirs).abs().max() < 1e-3
    faster = torch.tensor(resample_poly(voice, 3, 1, axis=1))
    assert ((speech.speech_logits(1e-4 * faster, 3 * RATE) > 0) != (theirs > 0.5)).float().mean() < 0.05


@pytest.mark.slow
@pytest.mark.usefixtures("data")
def test_real_people_are_counted_and_nobody_is_lost_silently():
    wrong = []
    for recording in (own for own in real_people() if not own.moves):
        found, kinds = separated(recording.mixture)
        assert not set(kinds) & set(HARDWARE), recording.name
        wrong += [] if is_right(recording, found)[0] else [recording.name]
        if recording.name == "headsets":
            assert exact_diarization_error(recording.turns, found.turns) < 13
    assert len(wrong) <= 1 and "car-parked" not in wrong, wrong
