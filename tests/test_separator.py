"""What the module returns, and what it refuses."""

import warnings

import numpy as np
import pytest
import torch
from helpers import DOA, OPTIONS, PAIR, RATE, SMALL, array_of, bursts, error_db, plane_waves, scene
from hypothesis import given
from hypothesis import strategies as st

import torchgiva as tg
from torchgiva.signal.stft import Stft


@pytest.mark.parametrize("name", ["default", "nmf", "iss", "ip2", "unit", "paper", "gradient"])
def test_output_k_is_the_talker_at_doa_k(device, name):
    mixture, images = scene(n_samples=2 * RATE)
    iterations = {"paper": 40, "gradient": 350}.get(name, 10)
    separator = tg.GuidedIVA(PAIR, **(OPTIONS[name] | {"n_fft": 512, "n_iter": iterations, "postfilter": "off"})).to(
        device
    )
    assert error_db(separator(mixture.to(device), DOA).cpu(), images) < -8
    assert error_db(separator(mixture.to(device), DOA[::-1]).cpu(), images.flip(0)) < -8


@pytest.mark.parametrize(("n_mics", "doa"), [(3, [10, 250, 130]), (8, [200, 80]), (16, [300, 20, 110, 190])])
def test_any_array(device, n_mics, doa):
    mixture, images = scene(array_of(n_mics), doa, 2 * RATE)
    assert error_db(tg.GuidedIVA(array_of(n_mics), **SMALL).to(device)(mixture.to(device), doa).cpu(), images) < -12


@pytest.mark.parametrize(("n_mics", "doa"), [(2, DOA), (4, DOA), (4, [40, 160, 280])])
def test_one_direction_extracts_one_talker(n_mics, doa):
    mixture, images = scene(array_of(n_mics), doa, 3 * RATE)
    for k, azimuth in enumerate(doa):
        assert (
            error_db(tg.GuidedIVA(array_of(n_mics), n_fft=512, postfilter="off")(mixture, [azimuth]), images[k, None])
            < -12
        )


def test_unguided_outputs_are_appended():
    mics, doa = array_of(3), [10, 250, 130]
    mixture, images = scene(mics, doa, 2 * RATE)
    assert error_db(tg.GuidedIVA(mics, n_sources=3, n_fft=512, postfilter="off")(mixture, doa[:2]), images) < -12
    assert tg.GuidedIVA(mics, **SMALL)(mixture).shape == (3, 2 * RATE)


def test_reference_microphone():
    images = plane_waves(PAIR, DOA, bursts(2, 2 * RATE))
    assert error_db(tg.GuidedIVA(PAIR, ref_mic=1, **SMALL)(images.sum(0), DOA), images[:, 1]) < -15


def test_elevation_tells_talkers_at_one_azimuth_apart():
    mics = tg.MicArray([[0, 0, 0], [0.08, 0, 0], [0, 0.08, 0], [0, 0, 0.08]])
    sources = bursts(2, 2 * RATE)
    images = torch.cat([plane_waves(mics, [30], sources[k, None], height) for k, height in enumerate([50, -10])])
    assert error_db(tg.GuidedIVA(mics, **SMALL)(images.sum(0), [30, 30], elevation=[50, -10]), images[:, 0]) < -12


@pytest.mark.parametrize("rate", [8000, 44_100, 48_000])
def test_the_window_follows_the_rate(rate):
    separator = tg.GuidedIVA(PAIR, rate, postfilter="off")
    assert separator.stft.n_fft / rate == pytest.approx(0.384, rel=0.1)
    mixture, images = scene(n_samples=6 * rate, rate=rate)
    assert error_db(separator(mixture, DOA), images) < -8


def test_own_steering_vectors_at_any_scale():
    mixture, separator = scene()[0], tg.GuidedIVA(PAIR, refine=False, **SMALL)
    steering = tg.functional.steering_vectors(PAIR, DOA, torch.fft.rfftfreq(512, 1 / RATE).double())
    assert error_db(separator(mixture, steering=steering * 1e-3j), separator(mixture, DOA)) < -70


def test_speed_of_sound():
    frequencies = torch.tensor([250.0])
    steering = tg.functional.steering_vectors(tg.MicArray.linear(2, 1.5), [0], frequencies, speed_of_sound=1500)
    torch.testing.assert_close(steering.flatten(), torch.tensor([1, 1j]))


def test_refinement_reaches_as_far_as_doa_std_allows():
    mics = array_of(6)
    mixture, separator, given = scene(mics, DOA)[0], tg.GuidedIVA(mics, n_fft=512, n_iter=1), [50.0, 115.0]
    assert separator.separate(mixture, given).doa.tolist() == pytest.approx(DOA, abs=2)
    assert separator.separate(mixture, given, doa_std=[0, 1]).doa.tolist() == pytest.approx([50, 118], abs=0.3)
    assert tg.GuidedIVA(mics, refine=False, **SMALL).separate(mixture, given).doa.tolist() == given


def test_doa_std_weakens_the_prior():
    mixture, settings = scene()[0], {"lambda_e": 0, **SMALL}
    halved = tg.GuidedIVA.paper(PAIR, sigma2=80, **settings)(mixture, DOA)
    assert error_db(tg.GuidedIVA.paper(PAIR, **settings)(mixture, DOA, doa_std=15), halved) < -80


@pytest.mark.parametrize("switch", [{"prior": "off"}, {"fade": False}, {"start": "identity"}, {"prior_scale": "bin"}])
def test_each_switch_changes_the_result(switch):
    mixture = scene()[0]
    assert (
        -70
        < error_db(tg.GuidedIVA(PAIR, **SMALL, **switch)(mixture, DOA), tg.GuidedIVA(PAIR, **SMALL)(mixture, DOA))
        < 5
    )


@pytest.mark.parametrize("per_bin", [False, True])
def test_activity_alone_sets_the_order(per_bin):
    activity = (torch.rand(2, 20) > 0.4).float()
    images = plane_waves(PAIR, DOA, 0.1 * torch.randn(2, 2 * RATE) * activity.repeat_interleave(1600, -1))
    cue = activity[:, None].expand(-1, 257, -1) if per_bin else activity
    for order in ([0, 1], [1, 0]):
        assert error_db(tg.GuidedIVA(PAIR, **SMALL)(images.sum(0), activity=cue[order]), images[order, 0]) < -10


def test_dereverb_removes_a_late_echo():
    mixture, images = scene(n_samples=4 * RATE)
    echoing = mixture + 0.5 * mixture.roll(640, -1).flip(0)
    plain, dry = (tg.GuidedIVA(PAIR, dereverb=dereverb, **SMALL)(echoing, DOA) for dereverb in (False, True))
    assert error_db(dry, images) < error_db(plain, images) - 4


def test_batch_shapes_and_directions_per_item(device):
    mixture, separator = scene()[0].to(device), tg.GuidedIVA(PAIR, **SMALL).to(device)
    talkers = separator(mixture.expand(3, 2, -1, -1), torch.tensor([DOA, DOA[::-1]]))
    assert talkers.shape == (3, 2, 2, RATE)
    assert error_db(talkers[2, 1].flip(0), talkers[0, 0]) < -20


@given(n_fft=st.integers(8, 99), share=st.floats(0.2, 0.75), samples=st.integers(1, 300))
def test_stft_round_trip(n_fft, share, samples):
    stft, signal = Stft(n_fft, int(n_fft * share)), torch.randn(2, samples).double()
    assert stft.analyze(signal).shape == (2, stft.n_bins, stft.n_frames(samples))
    torch.testing.assert_close(stft.synthesize(stft.analyze(signal), samples), signal)


@pytest.mark.parametrize(("dtype", "offset"), [(torch.int16, 0), (torch.int32, 0), (torch.uint8, 1)])
def test_integer_pcm_is_converted(dtype, offset):
    full_scale = 2 ** (torch.iinfo(dtype).bits - 1)
    pcm, separator = ((scene()[0] + offset) * full_scale).round().to(dtype), tg.GuidedIVA(PAIR, **SMALL)
    assert torch.equal(separator(pcm, DOA), separator(pcm.float() / full_scale - offset, DOA))


def test_the_input_is_left_alone_and_sets_the_type():
    mixture = scene()[0].double()
    before = mixture.clone()
    assert tg.GuidedIVA(PAIR, **SMALL)(mixture, np.array(DOA), lengths=9000).dtype == torch.float64
    assert torch.equal(mixture, before)


@pytest.mark.parametrize(
    ("shape", "arguments", "message"),
    [
        ((999,), {}, "mono"),
        ((1, 999), {}, "mono"),
        ((3, 999), {}, "3 channels but the array has 2"),
        ((999, 2), {}, r"\(samples, channels\)"),
        ((2, 0), {}, "empty"),
        ((2, 999), {"doa": [10, 50, 90]}, "more directions"),
        ((2, 999), {"doa": [10, float("nan")]}, "doa holds NaN"),
        ((2, 999), {"doa": "left"}, "must be numbers"),
        ((3, 2, 999), {"doa": [DOA, DOA]}, "does not fit a batch"),
        ((2, 2, 999), {"lengths": [5, 1000]}, "from 0 to 999"),
        ((2, 2, 999), {"lengths": [0.5, 1.0]}, "whole numbers"),
        ((2, 999), {"doa": DOA, "elevation": [1, 2, 3]}, "elevation has 3 values"),
        ((2, 999), {"doa": DOA, "doa_std": -1}, "negative"),
        ((2, 999), {"doa_std": 5}, "pass doa too"),
        ((2, 999), {"steering": torch.ones(2, 2, 5)}, "257 bins"),
    ],
)
def test_bad_input_is_named(shape, arguments, message):
    with pytest.raises(tg.InputError, match=message):
        tg.GuidedIVA(PAIR, **SMALL)(torch.randn(shape), **arguments)


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
def test_the_item_with_nan_is_named(value):
    batch = torch.randn(4, 2, 999)
    batch[2, 1, 17] = value
    with pytest.raises(tg.InputError, match="item 2"):
        tg.GuidedIVA(PAIR)(batch, DOA)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tg.MicArray([[0, 0], [1, 0], [0, 0]]), "0 and 2 are in the same place"),
        (lambda: tg.MicArray([[0, 0]]), "1 microphone"),
        (lambda: tg.MicArray(np.zeros((3, 8))), "one row"),
        (lambda: tg.MicArray.linear(10**9, 0.1), "2 to 64"),
        (lambda: tg.GuidedIVA(PAIR, n_itr=3), "did you mean 'n_iter'"),
        (lambda: tg.GuidedIVA(PAIR, source_model="gaus"), "did you mean 'gauss'"),
        (lambda: tg.GuidedIVA(PAIR, n_iter=2.5), "whole number"),
        (lambda: tg.GuidedIVA(PAIR, n_sources=3), "more sources"),
        (lambda: tg.GuidedIVA(PAIR, ref_mic=2), "ref_mic"),
        (lambda: tg.GuidedIVA(PAIR, n_fft=512, hop_length=512), "leaves gaps"),
        (lambda: tg.GuidedIVA.paper(PAIR, sigma2=0), "prior_strength"),
    ],
)
def test_bad_settings_are_named(build, message):
    with pytest.raises(tg.InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("spacing", "doa", "message"),
    [
        (210, DOA, "millimetres"),
        (0.1, [0.79, 2.36], "radians"),
        (0.1, [0.79], "radians"),
        (0.1, [60, -60], "cannot tell"),
        (0.1, [70, 70], "cannot tell"),
    ],
)
@pytest.mark.warns("indistinct", "elsewhere")
def test_doubtful_input_warns_and_stays_finite(spacing, doa, message):
    with pytest.warns(tg.InputWarning, match=message):
        talkers = tg.GuidedIVA(tg.MicArray.linear(2, spacing), n_fft=512, n_iter=100)(scene()[0], doa)
    assert talkers.isfinite().all()


@pytest.mark.parametrize("doa", [DOA, [0], [0, 180], [2.5]])
def test_ordinary_input_does_not_warn(doa):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tg.GuidedIVA(PAIR, **SMALL)(scene(doa=doa)[0], doa)
    assert caught == []


def test_array_conventions():
    torch.testing.assert_close(tg.MicArray.linear(3, 0.5).positions[:, 0], torch.tensor([0, 0.5, 1]).double())
    torch.testing.assert_close(tg.MicArray.circular(4, 2).positions[:2], torch.tensor([[2, 0, 0], [0, 2, 0]]).double())


def test_many_microphones_are_no_worse_than_eight():
    errors = []
    for n_mics in (8, 24):
        mics = tg.MicArray.circular(n_mics, 0.3)
        mixture, images = scene(mics, n_samples=2 * RATE)
        errors.append(error_db(tg.GuidedIVA(mics, postfilter="off")(mixture, DOA), images))
    assert errors[1] < errors[0] < -15
