"""Recorders that share no clock, and that come and go."""

import re
import warnings
from itertools import islice

import numpy as np
import pytest
import soundfile
import torch
from helpers import RATE, error_db, in_a_room, in_turns, read_jsonl, slow, write_audio, write_jsonl
from room_sounds import hiss, in_room
from scipy.signal import resample_poly
from support.evaluation.field_scenes import field_scenes
from support.simulation.rooms import circle

import torchgiva as tg
from torchgiva.dataset import separate_dataset
from torchgiva.recorders import grouping
from torchgiva.recorders.clock import Clock, Jump
from torchgiva.recorders.grouping import Recorder
from torchgiva.recorders.timeline import Sound, Timeline

TURNS = [("abc"[index % 3], 0.5 + 3 * index, 5 + 3 * index) for index in range(9)]
LINEAR = {"postfilter": "off", "n_fft": 2048}


@pytest.fixture(scope="module")
def room():
    return in_a_room(TURNS, 6, 30)


def recorded(sound, ppm=0, late=0, losses=()):
    """As a recorder with another clock has it. `losses` are (seconds, samples)."""
    times = np.arange(sound.shape[1]) / (1 + ppm * 1e-6) + late * RATE
    for at, count in losses:
        times = times + count * (times > at * RATE)
    fine = resample_poly(sound, 8, 1, axis=1)
    return torch.tensor(np.array([np.interp(8 * times, np.arange(len(own)), own, 0, 0) for own in fine])).float()


def in_step(sound):
    return Timeline(Sound.of(sound, RATE))


def separated(sound, images):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = tg.separate_turns(sound, TURNS, RATE, **LINEAR)
    return -error_db(found.waveform, images), " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "clock",
    [
        {"ppm": 20},
        {"ppm": -200, "late": 0.5},
        {"ppm": 60, "late": -7, "losses": [(12, 160)]},
        {"losses": [(9, 37), (19, 8000)]},
        {"ppm": 3, "losses": [(15, -256)]},
    ],
    ids=str,
)
def test_offset_drift_and_losses_are_found(room, clock):
    (found,) = in_step(torch.cat([room[0][:3], recorded(room[0][3:], **clock)])).recorders
    summary = found.summary(RATE)
    assert summary["channels"] == [3, 4, 5]
    assert summary["offset"] == pytest.approx(clock.get("late", 0), abs=0.005)
    assert summary["drift_ppm"] == pytest.approx(clock.get("ppm", 0), abs=0.3)
    losses = np.array([[lost["at"], lost["samples"]] for lost in summary["dropped"]]).reshape(-1, 2)
    assert losses.shape == (len(clock.get("losses", ())), 2)
    assert (abs(losses - np.reshape(clock.get("losses", ()), (-1, 2))) <= [0.15, 1]).all()


def test_a_recorder_of_the_other_polarity_is_brought_into_step(room):
    (found,) = in_step(torch.cat([room[0][:3], -recorded(room[0][3:], 60, -7)])).recorders
    assert found.channels == (3, 4, 5) and found.summary(RATE)["offset"] == pytest.approx(-7, abs=0.005)


def test_a_second_recorder_helps_as_much_as_if_it_were_in_step(room):
    mixture, images = room
    (both, quiet), (alone, _) = separated(mixture, images), separated(mixture[:3], images)
    moved, said = separated(torch.cat([mixture[:3], recorded(mixture[3:], 80, 0.5, [(14, 100)])]), images)
    assert moved > max(both - 1.5, alone) and "80.0 ppm fast" in said and "lost 100 samples" in said and not quiet


def test_what_is_in_step_is_read_as_it_is(room):
    recording = in_step(room[0])
    assert recording.recorders == [] and torch.equal(recording.read(1000, 9000), room[0][:, 1000:9000])


@pytest.mark.parametrize(("ppm", "n_followed"), [(0, 0), (80, 1)])
def test_on_clear_speech_only_a_clock_that_is_out_of_step_is_followed(monkeypatch, ppm, n_followed):
    followed, measure = [], grouping.measure_clock
    monkeypatch.setattr(grouping, "measure_clock", lambda *given: followed.append(given) or measure(*given))
    sound = in_room(in_turns([(0, 0.5, 10), (1, 10, 20), (0, 20, 30)], 30), circle(4, 0.05)).sum(0) + hiss(4, 30 * RATE)
    found = in_step(torch.cat([sound[:2], recorded(sound[2:].numpy(), ppm)]))
    assert len(followed) == len(found.recorders) == n_followed


@pytest.mark.slow
@pytest.mark.usefixtures("data")
def test_a_microphone_that_hears_mostly_the_room_is_still_in_step():
    scene = next(islice(field_scenes("scattered", 2), 2, None))
    assert in_step(torch.tensor(scene.mixture).float()).recorders == []


def test_a_sample_does_not_depend_on_the_span_that_it_is_read_in(room):
    recording = in_step(room[0][:, : 2 * RATE])
    recording.recorders = [Recorder((4, 5), Clock((0.0,), (-700.3,), 1e-4, (Jump(9000, -50),)))]
    whole, part = recording.read(0, 20_000), recording.read(3333, 12_000)
    assert error_db(part, whole[:, 3333:12_000]) < -100 and not whole[4:, 8000:10_000].any()


def test_a_recorder_of_another_meeting_does_no_harm(room):
    mixture, images = room
    found, said = separated(torch.cat([mixture[:3], in_a_room(TURNS, 3, 30, seed=1)[0]]), images)
    assert found > separated(mixture[:3], images)[0] - 0.1 and "step" not in said


@pytest.mark.parametrize(
    ("channels", "span", "hiss"), [((0, 3), (24, 30), 0), ((3, 6), (0, 11), 0), ((0, 3), (9, 17), 1e-5)]
)
def test_every_turn_comes_from_the_recorders_that_run(room, channels, span, hiss):
    mixture, images = room[0].clone(), room[1]
    silent = mixture[slice(*channels), span[0] * RATE : span[1] * RATE]
    silent.copy_(hiss * torch.randn_like(silent))
    with pytest.warns(tg.InputWarning, match="where it is silent"):
        found = tg.separate_turns(mixture, TURNS, RATE, **LINEAR).waveform
    for speaker, start, end in TURNS:
        own, truth = (tracks["abc".index(speaker), int(start * RATE) : int(end * RATE)] for tracks in (found, images))
        assert abs(20 * torch.log10(own.std() / truth.std())) < 3
    kept = slice(0, 8 * RATE) if span[0] else slice(12 * RATE, None)
    assert error_db(found[:, kept], images[:, kept]) < -10


def test_files_are_brought_into_step_and_reported(room, tmp_path, cli):
    mixture, images = room
    write_audio(tmp_path / "first.wav", mixture[:3, : 26 * RATE])
    write_audio(tmp_path / "second.wav", recorded(mixture[3:], -40, 3)[:, : 27 * RATE])
    (tmp_path / "m.rttm").write_text("".join(f"SPEAKER m 1 {a} {b - a} <NA> <NA> {k} <NA> <NA>\n" for k, a, b in TURNS))
    rows = write_jsonl(tmp_path / "m.jsonl", [{"id": "m", "audio": ["first.wav", "second.wav"], "rttm": "m.rttm"}])
    separate_dataset(rows, tmp_path / "o", settings=LINEAR, progress=False)
    rows = read_jsonl(tmp_path / "o/separated.jsonl")
    assert [row["duration"] for row in rows] == [4.5] * 9  # the last one ends after both files' own lengths
    assert rows[0]["recorders"][0]["offset"] == pytest.approx(3, abs=0.005) and rows[0]["left_out"] == [3, 4, 5]
    assert (rows[4]["left_out"], rows[-1]["ref_mic"]) == ([], 3)
    middle = torch.tensor(soundfile.read(tmp_path / "o" / rows[4]["outputs"][0]["audio"])[0])
    assert error_db(middle, images[1, int(12.5 * RATE) : 17 * RATE]) < -10
    status, out, _ = cli("check", tmp_path / "first.wav", tmp_path / "second.wav")
    assert status == 1 and "starts 3.00" in out and re.search(r"(39.9|40.[01]) ppm slow", out)


@pytest.mark.parametrize("late", [slow(55), slow(-58)])
def test_an_offset_of_nearly_a_minute(late):
    mixture = in_a_room([("ab"[k % 2], 4 * k, 4 * k + 5) for k in range(24)], 3, 100)[0]
    (found,) = in_step(torch.cat([mixture[:2], recorded(mixture[2:], 150, late)])).recorders
    assert found.summary(RATE)["offset"] == pytest.approx(late, abs=0.02)
