"""Calls, podcasts and phones."""

import warnings

import numpy as np
import pytest
import soundfile
import torch
from helpers import RATE, array_of, error_db, in_a_room, spoken, voices, write_audio
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support.evaluation.field_scores import filtered_sdr
from support.simulation.quick_rooms import QuickRoom, convolve

import torchgiva as tg
from torchgiva.recorders.timeline import Sound, Timeline

TURNS = [(0, 0.5, 4.5), (1, 4.0, 8.0), (0, 8.5, 12.0), (1, 11.0, 15.5)]


def dry(turns=TURNS, seconds=16):
    sound = torch.zeros(2, seconds * RATE)
    for talker, start, end in turns:
        first, count = round(start * RATE), round((end - start) * RATE)
        sound[talker, first : first + count] = voices()[talker].roll(-first // 2)[:count]
    return sound


def at_microphones(gap, seed=0):
    """(talkers, mics, samples). Each has a microphone `gap` metres away: at 0.95 the two are a compact pair."""
    room = QuickRoom(np.random.default_rng(seed), np.array([[1 - gap, 0, 0], [gap - 1, 0.03, 0]]))
    images = np.array([convolve(voice.numpy(), room.response(180 * k, 1.0)) for k, voice in enumerate(dry())])
    return torch.from_numpy(0.05 * images / images.std())


@settings(max_examples=10)
@example(gap=0.05, bleed=0, noise=0, seed=0)
@example(gap=0.95, bleed=1, noise=1e-4, seed=0)
@given(
    gap=st.floats(0.03, 0.95),
    bleed=st.sampled_from([0, 0.03, 0.3, 1, 1]),
    noise=st.sampled_from([0, 1e-5, 1e-3, 1e-2]),
    seed=st.integers(0, 100),
)
@pytest.mark.filterwarnings("ignore::torchgiva.InputWarning")
def test_a_track_is_never_worse_than_its_best_channel(gap, bleed, noise, seed):
    images = at_microphones(gap, seed) * torch.tensor([[1, bleed], [bleed, 1]])[..., None]
    mixture = images.sum(0) + noise * torch.randn(images.shape[1:])
    found = tg.separate_turns(mixture, TURNS, RATE)
    for image, track, mic in zip(images, found.waveform, found.ref_mic, strict=True):
        untouched = max(
            -error_db(channel + 1e-12, own) for channel, own in zip(mixture, image, strict=True) if own.any()
        )
        assert -error_db(track, image[mic]) > min(untouched, 80) - 1


@pytest.mark.parametrize("hiss", [0, 1e-4, 2e-3])
@pytest.mark.parametrize("preset", [{}, tg.RECOGNITION])
def test_each_side_of_a_call_gets_its_own_track_and_no_warning(hiss, preset):
    with warnings.catch_warnings(action="error", category=tg.InputWarning):
        found = tg.separate(dry() + hiss * torch.randn(2, 16 * RATE), RATE, **preset)
    assert found.ref_mic == [0, 1] and min(map(filtered_sdr, dry().numpy(), found.waveform.numpy())) > (
        8 if preset else 20
    )


def test_a_side_that_listens_for_a_whole_block_is_not_called_dead():
    turns = [(0, 0.5, 7), (1, 8, 12), (0, 13, 20), (0, 21, 28), (0, 29, 36)]
    with warnings.catch_warnings(action="error", category=tg.InputWarning):
        found = tg.separate_turns(dry(turns, 37), turns, RATE, block_seconds=15)
    assert error_db(found.waveform, dry(turns, 37)) < -40


@pytest.mark.warns("left over")
def test_a_podcast_takes_one_separation_and_ref_mic_still_wins(monkeypatch):
    images, calls, run = at_microphones(0.1), [], tg.GuidedIVA._run
    mixture = images.sum(0) + 1e-4 * torch.randn(images.shape[1:])
    monkeypatch.setattr(tg.GuidedIVA, "_run", lambda *given: calls.append(1) or run(*given))
    found = tg.separate_turns(mixture, TURNS, RATE)
    assert found.ref_mic == [0, 1] and len(calls) == 1
    assert error_db(found.waveform, images[[0, 1], [0, 1]]) < error_db(mixture, images[[0, 1], [0, 1]]) - 3
    assert tg.separate_turns(mixture, TURNS, RATE, ref_mic=1).ref_mic == [1, 1]


def test_a_compact_array_keeps_its_first_microphone():
    assert tg.separate_turns(
        in_a_room(TURNS, 4, 16)[0] * torch.tensor([[0.3], [1], [2], [1]]), TURNS, RATE
    ).ref_mic == [0, 0]


def test_a_microphone_for_each_output_is_what_a_run_for_each_gives():
    mixture, mics = spoken(array_of(3), noise=0.01)[0], array_of(3)
    found = tg.GuidedIVA(mics).separate(mixture, [40, 125], ref_mics=[2, 1]).waveform
    for output, mic in enumerate([2, 1]):
        assert error_db(found[output], tg.GuidedIVA(mics, ref_mic=mic)(mixture, [40, 125])[output]) < -60
    with pytest.raises(tg.InputError, match="one for each of the 2"):
        tg.GuidedIVA(mics).separate(mixture, [40, 125], ref_mics=[2])


@pytest.mark.parametrize("level", [0.003, 0.03])
def test_a_faint_background_that_repeats_moves_no_channel(level):
    turns = [(k % 2, 6 * k, 6 * k + 5) for k in range(10)]
    background = in_a_room([(0, 0, 90)], 1, 90)[0][0]
    background = (
        level
        * dry().std()
        / background.std()
        * torch.stack([background[: 60 * RATE], background[27 * RATE : 87 * RATE]])
    )
    assert not Timeline(Sound.of(dry(turns, 60) + background, RATE)).recorders


def test_the_order_of_two_phones_drops_no_speech_and_copies_none(tmp_path, cli):
    mixture = at_microphones(0.45).sum(0) + 1e-4 * torch.randn(2, 16 * RATE)
    early, late = (
        write_audio(tmp_path / "early.wav", mixture[:1]),
        write_audio(tmp_path / "late.wav", mixture[1:, 3 * RATE :]),
    )
    for files in ((early, late), (late, early)):
        status, _, said = cli("separate", *files, "--sources", 2, "-o", tmp_path)
        tracks = np.array([soundfile.read(tmp_path / f"{files[0].stem}_speaker{k}.wav")[0] for k in (0, 1)])
        assert status == 0 and tracks.shape[1] == pytest.approx(16 * RATE, abs=200), files
        opening = tracks[:, : 2 * RATE].std(1) / float(mixture[0, : 2 * RATE].std())
        assert opening[0] > 0.8 and opening[1] < 0.1 and ("before the first file" in said) == (files[0] == late)


def test_running_again_keeps_corrected_turns_and_names_stale_tracks(tmp_path, cli):
    command = "separate", write_audio(tmp_path / "m.wav", dry()), "-o", tmp_path / "o"
    assert cli(*command)[::2] == cli(*command)[::2] == (0, "")
    labels = tmp_path / "o/m.found.rttm"
    labels.write_text(corrected := labels.read_text().replace("speaker0", "host"))
    said = cli(*command, "--sources", 1)[2]
    assert (tmp_path / "o/m.found.rttm.old1").read_text() == corrected and "old1" in said and "m_speaker1.wav" in said
    assert "m_host.wav" in cli(*command, "--rttm", tmp_path / "o/m.found.rttm.old1")[1]
