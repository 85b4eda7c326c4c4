"""Talkers as delays that are measured from the sound."""

import re
import warnings

import pytest
import torch
from helpers import RATE, array_of, bursts, error_db, plane_waves, spoken, write_audio

import torchgiva as tg
from torchgiva.diarization.diarizer import Diarizer
from torchgiva.inputs.measuring import measure_blindly
from torchgiva.signal.level import normalize_level
from torchgiva.spatial.delays import Phases, measure_talkers
from torchgiva.spatial.steering import path_leads

MICS, DOA = tg.MicArray.circular(3, 0.12), [10.0, 130.0]


@pytest.mark.parametrize("mics", [array_of(2), MICS, array_of(7), array_of(16), tg.MicArray.linear(2, 2.0)], ids=str)
def test_the_delays_are_found_with_no_geometry(device, mics):
    level = normalize_level(spoken(mics, [30, 100], 5)[0][None].to(device), None)[0]
    delays, is_heard, _ = measure_blindly(level, RATE, 4)
    wanted = path_leads(mics.positions, torch.tensor([30.0, 100.0]), torch.zeros(2)) / -343
    assert is_heard.tolist() == [[True, True, False, False]]
    assert (delays[0, :2, None].cpu() - wanted).abs().amax(-1).amin(0).max() < 0.25 / RATE


@pytest.mark.parametrize("size", [0.6, 0.85, 1.2, 1.7])
@pytest.mark.parametrize("n_iter", [10, 100])
def test_a_wrong_size_costs_nothing_and_gives_one_warning_with_the_right_one(size, n_iter):
    mixture, images = spoken(MICS, DOA, 4)
    stated = tg.MicArray(MICS.positions / size + 0.001 * torch.randn(3, 3) * torch.tensor([1, 1, 0]))
    with pytest.warns(tg.InputWarning, match="multiply") as caught:
        found = tg.GuidedIVA(stated, n_iter=n_iter)(mixture, DOA)
    assert len(caught) == 1 and float(str(caught[0].message).split()[-1]) == pytest.approx(size, rel=0.04)
    with warnings.catch_warnings(action="error"):
        assert error_db(found, images) < error_db(tg.GuidedIVA(MICS, n_iter=n_iter)(mixture, DOA), images) + 0.5


def test_more_iterations_keep_the_order_and_the_quality():
    mixture, images = spoken(MICS, DOA, 5, noise=0.003)
    usual, long = (error_db(tg.GuidedIVA(MICS, **more)(mixture, DOA), images) for more in ({}, {"n_iter": 100}))
    assert long < min(usual + 1, -15)


def test_a_silent_direction_stays_silent_when_the_geometry_is_off():
    mixture = spoken(MICS, DOA, 5, torch.tensor([[1], [0]]))[0]
    found = tg.GuidedIVA(tg.MicArray(MICS.positions * 0.85), check_values=False)(mixture, DOA)
    assert found[1].norm() < 0.01 * found[0].norm()


def test_talkers_above_the_array_fit_once_their_elevation_is_given():
    mixture = spoken(tg.MicArray(MICS.positions * 0.5**0.5), DOA, 4)[0]  # as heard from 45° up
    with pytest.warns(tg.InputWarning, match="45° above"):
        tg.GuidedIVA(MICS)(mixture, DOA)
    with warnings.catch_warnings(action="error"):
        tg.GuidedIVA(MICS)(mixture, DOA, elevation=45)


def test_check_prints_the_size_and_a_long_recording_warns_once(tmp_path, cli):
    audio, stated = write_audio(tmp_path / "a.wav", spoken(MICS, DOA, 12)[0]), ("--mics", "circular:3:0.1")
    status, out, _ = cli("check", audio, *stated, "--plot", tmp_path / "c.png")
    assert status == 1 and re.search(r"20\.[78] cm across and not 17\.3", out)
    assert (
        cli("separate", audio, *stated, "--doa", "10,130", "--block-seconds", 5, "-o", tmp_path)[2].count("across") == 1
    )


@pytest.mark.parametrize(
    ("n_mics", "doa", "most_db"), [(2, [40, 125], -12), (16, [20, 140], -15), (2, [30, 90, 150], -3)]
)
def test_people_who_talk_throughout_are_separated_from_the_sound_alone(n_mics, doa, most_db):
    mixture, images = spoken(array_of(n_mics), doa, 5)
    found = tg.separate(mixture, RATE)
    assert (
        found.names == [f"speaker{k}" for k in range(len(doa))] == sorted({t[0] for t in tg.find_turns(mixture, RATE)})
    )
    assert max(min(error_db(track, image) for track in found.waveform) for image in images) < most_db


def test_bad_settings_are_refused_even_if_nobody_speaks():
    with pytest.raises(tg.InputError, match="n_iter"):
        tg.separate(torch.zeros(2, 2 * RATE), RATE, n_itr=3)


@pytest.mark.filterwarnings("ignore::torchgiva.InputWarning")
def test_the_number_of_workers_changes_nothing(monkeypatch):
    gates = (torch.arange(70 * RATE) // (5 * RATE) % 2 == torch.arange(2)[:, None]).float()
    mixture, results = spoken(seconds=70, gates=gates)[0], []
    for count in (1, 3):
        monkeypatch.setattr("torchgiva.machine.workers.count_workers", lambda _, count=count: count)
        results.append(tg.separate(mixture, RATE, block_seconds=15, n_iter=4).waveform)
    assert len(results[0]) == 2 and torch.equal(*results)


def test_a_choice_that_repeats_a_talker_does_not_hide_them():
    phases = Phases.of(normalize_level(spoken(MICS, DOA, 4)[0][None], None)[0], RATE)
    true = (path_leads(MICS.positions, torch.tensor(DOA), torch.zeros(2)) / -343).float()[None]
    delays, gains = measure_talkers(phases, true + torch.tensor([0, 0.6, -0.6]) / RATE, 4)
    assert gains[0, 2:].tolist() == [0, 0]
    assert (delays[0, :2, None] - true[0]).abs().amax(-1).amin(0).max() < 0.25 / RATE


@pytest.mark.parametrize("doa", [[45], [45, 135]])
def test_a_louder_source_within_reach_does_not_take_a_direction(doa):
    pair = tg.MicArray.linear(2, 0.2)
    mixture, images = spoken(pair, [45, 135], 5, torch.tensor([[1], [len(doa) - 1]]))
    mixture += plane_waves(pair, [0], bursts(1, 5 * RATE))[0] * 0.7 * mixture.std() / bursts(1, 5 * RATE).std()
    found = tg.GuidedIVA(pair, check_values=False)(mixture, doa)
    assert error_db(found[0], images[0]) < -5


@pytest.mark.parametrize("speaker", [0, 1])
def test_a_speaker_who_is_never_the_clearest_gets_their_own_delays(monkeypatch, speaker):
    def without_one(*arguments, leads=Diarizer.dominant_frames):
        return [[] if number == speaker else own for number, own in enumerate(leads(*arguments))]

    monkeypatch.setattr(Diarizer, "dominant_frames", without_one)
    mixture, images = spoken(MICS, DOA, 5)
    found = tg.separate(mixture, RATE).waveform
    assert min(error_db(order, images) for order in (found, found.flip(0))) < -15


@pytest.mark.parametrize("inverted", [[0], [2], [0, 1]])
@pytest.mark.parametrize("settings", [{}, tg.RECOGNITION], ids=["default", "recognition"])
def test_an_inverted_channel_changes_nothing_but_its_own_polarity(inverted, settings):
    mixture, signs = spoken(MICS, DOA, 5, noise=0.003)[0], torch.ones(3, 1)
    signs[inverted] = -1
    wanted, found = (tg.separate(sound, RATE, **settings).waveform for sound in (mixture, mixture * signs))
    assert found.shape == wanted.shape and error_db(found, wanted * signs[0]) < -40


def test_a_blind_call_is_as_good_with_an_inverted_channel(device):
    mixture, separator = spoken(MICS, DOA, 5, noise=0.003)[0].to(device), tg.GuidedIVA(MICS, n_sources=2).to(device)
    assert error_db(separator(mixture * mixture.new_tensor([[1], [-1], [1]])), separator(mixture)) < -25
