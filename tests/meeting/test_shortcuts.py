"""What a meeting leaves out to be quick changes next to nothing."""

import pytest
import torch
from helpers import RATE, error_db, in_turns
from room_sounds import hiss, in_room, late
from support.simulation.rooms import circle

import torchgiva as tg
from torchgiva.meeting.leftover import remainder
from torchgiva.postfilter import offline, pauses

TURNS = [(0, 0.5, 4.0), (1, 4.4, 7.6), (0, 8.0, 11.0), (1, 10.5, 13.5), (0, 14.0, 17.5)]


@pytest.fixture(scope="module")
def mixture():
    torch.manual_seed(0)
    return in_room(in_turns(TURNS, 18), circle(4, 0.05)).sum(0) + hiss(4, 18 * RATE)


def tracks(mixture, turns=TURNS, **settings):
    return tg.separate_turns(mixture, turns, RATE, **settings).waveform


@pytest.mark.warns("left over")
@pytest.mark.parametrize("turns", [TURNS, TURNS[:-1]], ids=["all turns", "one is missing"])
def test_the_network_skips_pauses_and_no_speech(mixture, monkeypatch, turns):
    marks, may_speak = [], pauses.may_speak
    monkeypatch.setattr(pauses, "may_speak", lambda evidence: marks.append(may_speak(evidence)) or marks[-1])
    quick = tracks(mixture, turns)
    monkeypatch.setattr(offline, "gains_without_pauses", lambda evidence, gains_of: gains_of(evidence))
    assert error_db(quick, tracks(mixture, turns)) < -25
    (kept,) = marks
    assert kept.mean() < 0.75
    assert kept[0, round(14.2 / 0.032) : round(17.3 / 0.032)].mean() > 0.95


def test_pauses_that_are_cut_off_give_what_masked_ones_give_on_a_gpu(mixture, monkeypatch):
    monkeypatch.setattr(offline, "_CPU_CELLS", 1)
    cut = tracks(mixture)
    monkeypatch.setattr(offline, "_CPU_CELLS", 1 << 30)
    assert error_db(cut, tracks(mixture)) < -80


@pytest.mark.parametrize("settings", [{"revision": 4}, tg.RECOGNITION])
def test_an_earlier_revision_and_recognition_skip_nothing(mixture, monkeypatch, settings):
    monkeypatch.delattr(pauses, "may_speak")
    assert len(tracks(mixture, **settings)) == 2


@pytest.mark.parametrize(("revision", "used", "other"), [(4, 20, 10), (5, 10, 20)])
def test_a_pair_takes_the_iterations_of_its_revision(mixture, revision, used, other):
    default = tracks(mixture[::2], revision=revision)
    assert torch.equal(default, tracks(mixture[::2], revision=revision, n_iter=used))
    assert not torch.equal(default, tracks(mixture[::2], revision=revision, n_iter=other))


def test_tracks_are_taken_away_as_they_are_or_through_a_filter():
    voices, noise = in_turns(TURNS, 18), hiss(2, 18 * RATE)
    heard = torch.stack([voices.sum(0), 0.5 * late(voices[0], 0.002) - voices[1]])
    left = remainder(heard + noise, voices, RATE, "auto")
    assert error_db(left[0], noise[0]) < -60
    assert (left[1] - noise[1]).norm() < 0.03 * heard[1].norm()


@pytest.mark.parametrize("level", [1, 1e-60, 1e60])
def test_double_precision_comes_back_at_any_level(mixture, level):
    found = tg.separate_turns(mixture.double().numpy() * level, TURNS, RATE)
    assert found.waveform.dtype == found.rest.dtype == torch.float64
    assert error_db(found.waveform / level, tracks(mixture).double()) < -50


def test_a_stage_of_ones_own_keeps_its_precision(mixture):
    class Gain(torch.nn.Conv1d):
        def forward(self, talkers, _):
            return super().forward(talkers)

    stage = Gain(2, 2, 1, bias=False, dtype=torch.float64)
    torch.nn.init.dirac_(stage.weight)
    assert error_db(tracks(mixture.double(), postfilter=stage), tracks(mixture.double(), postfilter="off")) < -50
