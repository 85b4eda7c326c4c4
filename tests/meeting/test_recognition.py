"""The settings for recognition, and each of their parts."""

import numpy as np
import pytest
import torch
from helpers import RATE, array_of, error_db, in_a_room, plane_waves, spoken, voices, write_audio
from support.evaluation.field_scores import filtered_sdr
from support.simulation.quick_rooms import QuickRoom, convolve

import torchgiva as tg
from torchgiva.linear.dereverb import taps_for
from torchgiva.settings import Settings
from torchgiva.spatial.direct import delayed, direct_delays, microphone_gaps
from torchgiva.spatial.steering import diffuse_coherence

MICS, SEATS = array_of(6), [40.0, 200.0]
HERTZ = torch.fft.rfftfreq(4096, 1 / RATE)


def diffuse_responses(mics, n_taps):
    """Reflections from everywhere, (mics, taps)."""
    directions = torch.rand(2, 60) * torch.tensor([[360], [2]])
    tails = torch.randn(60, n_taps) * torch.exp(-torch.arange(n_taps) / (n_taps / 5))
    heights = (directions[1] - 1).asin().rad2deg().tolist()
    return sum(
        plane_waves(mics, [a], t[None], e)[0] for a, e, t in zip(directions[0].tolist(), heights, tails, strict=True)
    )


def reverberant():
    """A mixture, and the talkers' direct sound at microphone 0."""
    dry = voices()[:, : 7 * RATE]
    direct = plane_waves(MICS, SEATS, dry)
    tails = torch.stack([diffuse_responses(MICS, 600) for _ in SEATS])
    spectra = torch.fft.rfft(dry, 8 * RATE)[:, None] * torch.fft.rfft(
        0.8 * tails / tails[:, :1].norm(dim=-1, keepdim=True), 8 * RATE
    )
    mixture = (direct + torch.fft.irfft(spectra)[..., : 7 * RATE]).sum(0)
    return mixture + 1e-4 * torch.randn_like(mixture), direct[:, 0]


def test_the_preset_cannot_be_changed_and_a_flag_wins_over_it(cli, tmp_path):
    with pytest.raises(TypeError):
        tg.RECOGNITION["beam"] = False
    audio, where = write_audio(tmp_path / "a.wav", spoken()[0]), ("--mics", "linear:2:0.1", "--doa", "40,125")
    assert cli("batch", audio, *where, "--preset", "recognition", "--no-dereverb", "-o", tmp_path / "o")[0] == 0
    stored = (tmp_path / "o/.torchgiva/run.json").read_text()
    assert '"dereverb": false' in stored and '"beam": true' in stored and '"postfilter_target": "early"' in stored


@pytest.mark.parametrize("has_geometry", [True, False])
def test_a_beam_holds_less_of_the_room_than_a_microphone(has_geometry):
    mixture, direct = reverberant()
    guide = tg.functional.steering_vectors(MICS, SEATS, HERTZ)
    cues = {"doa": SEATS} if has_geometry else {"steering": guide}
    array = MICS if has_geometry else tg.MicArray.linear(6, 0.01)

    def distance(**settings):
        found = tg.GuidedIVA(array, n_fft=4096, postfilter="off", **settings)(mixture, **cues)
        return error_db(found * ((found * direct).sum() / found.square().sum()), direct)

    assert distance(beam=True) < distance() - 2.5


def test_delays_and_gaps_are_read_from_the_vectors_whatever_the_gains():
    mics = tg.MicArray([[0, 0], [0.15, 0], [0.1, 0.6]])
    delays, coherence = (
        torch.tensor([[[0, 3e-4, -1.1e-3], [0, -2e-4, 9e-4]]]),
        diffuse_coherence(mics.positions, HERTZ, 343),
    )
    root = torch.linalg.cholesky(coherence.permute(2, 0, 1) + 1e-4 * torch.eye(3)).cfloat()
    room = torch.einsum("fmn,knf->kmf", root, torch.randn(2, 3, len(HERTZ), dtype=torch.complex64))
    mixing = (delayed(delays, HERTZ) + 1.3 * room) * torch.tensor([1, 0.3, 2])[:, None] * torch.randn(len(HERTZ))
    found = direct_delays(mixing, RATE / 4096, 0)
    assert (found - delays).abs().max() < 2e-5
    assert microphone_gaps(mixing, found, RATE / 4096)[0, 0, 1] * 343 == pytest.approx(0.15, rel=0.25)


def test_the_filter_grows_with_the_audio():
    settings = Settings(**tg.RECOGNITION)
    assert [taps_for(seconds * RATE, 4, RATE, settings) for seconds in (1, 15, 36, 600)] == [2, 5, 14, 20]
    assert taps_for(60 * RATE, 8, RATE, settings) == 10 == taps_for(RATE, 8, RATE, Settings())


def test_an_item_is_the_same_alone_and_in_a_padded_batch_and_has_a_gradient():
    separator, mixture = tg.GuidedIVA(array_of(2), n_fft=1024, n_iter=4, **tg.RECOGNITION), spoken(seconds=7)[0]
    batch = torch.stack([mixture, mixture]).requires_grad_()
    found = separator(batch, [40, 125], lengths=[7 * RATE, 2 * RATE])
    assert error_db(found[1, :, : 2 * RATE], separator(mixture[:, : 2 * RATE], [40, 125])) < -40
    gradient = torch.autograd.grad(found.square().sum(), batch)[0]
    assert gradient.isfinite().all() and gradient[1, :, : 2 * RATE].any() and not gradient[1, :, 2 * RATE :].any()


@pytest.mark.parametrize(("n_mics", "doa"), [(2, [30, 90, 150]), (4, [200]), (12, SEATS)])
def test_beams_serve_every_number_of_talkers_and_microphones(n_mics, doa):
    mixture, images = spoken(array_of(n_mics), doa)
    found = tg.GuidedIVA(array_of(n_mics), n_fft=1024, beam=True, postfilter_target="early")(mixture, doa)
    assert error_db(found, images) < (-4 if len(doa) > n_mics else -12)


def test_two_microphones_far_apart_are_corrected_by_what_they_hear():
    mics = tg.MicArray.linear(2, 1.0)
    mixture, images = spoken(mics, [50, 110], seconds=5)
    found, before = (tg.GuidedIVA(mics, postfilter="off", revision=k)(mixture, [72, 135]) for k in (4, 2))
    exact = tg.GuidedIVA(mics, postfilter="off")(mixture, [50, 110])
    # Even the exact directions reach only −8 dB here: with the pair's phases wrapping, five seconds are too few.
    assert error_db(found, images) < min(error_db(exact, images) + 2, error_db(before, images) - 5)


@pytest.mark.parametrize("n_mics", [2, 6])
@pytest.mark.parametrize("others", [[], [("brief", 2.0, 2.4)]])
@pytest.mark.parametrize("settings", [{"postfilter": "neural"}, tg.RECOGNITION])
def test_a_speaker_who_never_pauses_keeps_their_voice(n_mics, others, settings):
    room = QuickRoom(np.random.default_rng(0), array_of(n_mics).positions.numpy(), 0.4)
    dry = voices()[:, : 7 * RATE].numpy() * [[1], [len(others)]]
    dry[1, : 2 * RATE] = dry[1, round(2.4 * RATE) :] = 0
    talker, other = (convolve(voice, room.response(seat, 1.2)) for voice, seat in zip(dry, SEATS, strict=True))
    mixture = talker + other + 0.02 * talker.std() * np.random.default_rng(1).standard_normal(talker.shape)
    found = tg.separate_turns(mixture.astype(np.float32), [("main", 0, 7), *others], RATE, **settings).waveform[0]
    assert filtered_sdr(dry[0], found.double().numpy()) > filtered_sdr(dry[0], mixture[0]) - 1


@pytest.mark.parametrize(("settings", "wanted"), [({}, 5), ({"n_iter": 10}, 10), ({"revision": 3}, 5)])
def test_turns_take_fewer_iterations_unless_their_number_is_set(monkeypatch, settings, wanted):
    counts, separate = set(), tg.GuidedIVA.separate
    monkeypatch.setattr(
        tg.GuidedIVA, "separate", lambda self, *a, **k: counts.add(self.settings.n_iter) or separate(self, *a, **k)
    )
    turns = [("anna", 0, 2), ("ben", 2, 4)]
    tg.separate_turns(in_a_room(turns, 4, 4)[0], turns, RATE, **settings)
    assert counts == {wanted}
