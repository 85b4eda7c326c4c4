"""What the post-filter adds, and how it is switched. Its invariances are in test_invariance.py."""

import pytest
import torch
from helpers import DOA, PAIR, QUICK, RATE, ROOT, array_of, error_db, spoken
from scipy.signal import resample_poly

import torchgiva as tg
from torchgiva.postfilter.kernels import choose_parts
from torchgiva.postfilter.parts import Parts
from torchgiva.revisions import REVISIONS


def test_a_silent_talker_is_silent_and_the_other_whole():
    mixture, images = spoken(gates=torch.tensor([[1], [0]]), seconds=5)
    talkers = tg.GuidedIVA(PAIR)(mixture, DOA)
    assert error_db(talkers[0], images[0]) < -20 and talkers[1].norm() < 0.01 * mixture[0].norm()


def test_more_directions_than_microphones():
    mixture, images = spoken(doa=(doa := [30, 90, 150]), seconds=5)
    assert max(map(error_db, tg.GuidedIVA(PAIR)(mixture, doa), images)) < -3
    with pytest.raises(tg.InputError, match="more directions"):
        tg.GuidedIVA(PAIR, postfilter="off")(mixture, doa)


def test_the_attenuation_can_be_limited():
    mixture = spoken(noise=0.02)[0]
    linear, none, some, full = (
        tg.GuidedIVA(PAIR, **QUICK, **more)(mixture, DOA)
        for more in ({"postfilter": "off"}, {"max_attenuation": 0}, {"max_attenuation": 20}, {})
    )
    assert error_db(none, linear) < -100 < -30 < error_db(full, linear)
    assert error_db(some, 0.1 * linear + 0.9 * full) < -100


@pytest.mark.parametrize(
    ("build", "doa"),
    [
        (tg.GuidedIVA, None),
        (tg.GuidedIVA.paper, DOA),
        (lambda *given, **more: tg.GuidedIVA(*given, source_model=tg.models.Band(), **more), DOA),
    ],
)
def test_auto_is_off_for_blind_paper_and_own_models(build, doa):
    auto, off, on = (build(PAIR, postfilter=name, **QUICK)(spoken()[0], doa) for name in ("auto", "off", "neural"))
    assert torch.equal(auto, off) and not torch.equal(auto, on)


def test_the_weights_are_frozen_unless_they_are_to_be_learnt(tmp_path):
    frozen, learning = (tg.GuidedIVA(PAIR, learn_postfilter=learns, **QUICK) for learns in (False, True))
    assert not list(frozen.parameters()) and list(frozen.state_dict()) == ["positions", "prior_strength"]
    mixture, images = spoken(seconds=1)
    (learning(mixture, DOA) - images).square().sum().backward()
    assert all(parameter.grad.any() for name, parameter in learning.named_parameters() if "frames" not in name)
    torch.optim.Adam(learning.parameters(), 0.01).step()
    learning.save(tmp_path / "m.pt")
    assert torch.equal(tg.GuidedIVA.load(tmp_path / "m.pt", PAIR)(mixture, DOA), learning(mixture, DOA))
    assert error_db(learning(mixture, DOA), frozen(mixture, DOA)) > -60
    sizes = {path.name: path.stat().st_size for path in (ROOT / "torchgiva").rglob("*.npz")}
    earlier = {REVISIONS[2].offline_weights, REVISIONS[2].causal_weights}
    # The limit is on today's weights. Earlier ones have to ship too, or what was stored would lose its results.
    assert sum(size for name, size in sizes.items() if name not in earlier) < 1e6


def test_gradients_pass_through_it():
    separator, mixture = tg.GuidedIVA(PAIR, n_fft=64, n_iter=1, refine=False).double(), spoken(seconds=0.3)[0].double()
    step, probe = torch.randn(2, *mixture.shape).double()
    (gradient,) = torch.autograd.grad((separator(mixture.requires_grad_(), DOA) * probe).sum(), mixture)
    after, before = (separator(mixture.detach() + size * step, DOA) for size in (1e-10, -1e-10))
    assert float((gradient * step).sum()) == pytest.approx(float(((after - before) * probe).sum()) / 2e-10, rel=1e-3)


@pytest.mark.parametrize("rate", [8000, 44_100, 48_000])
def test_any_rate_keeps_the_whole_band(rate):
    def resampled(signal):
        audio = torch.tensor(resample_poly(signal, rate, RATE, axis=-1)).float()
        return audio + 0.1 * audio * (-1) ** torch.arange(audio.shape[-1])  # a mirror image of the speech, at the top

    mixture, images = map(resampled, spoken(array_of(3), [70], noise=1e-4))
    talker = tg.GuidedIVA(array_of(3), rate)(mixture, [70])
    top = [torch.fft.rfft(signal)[:, -signal.shape[-1] // 8 :] for signal in (talker, images)]
    assert error_db(talker, images) < -15 and error_db(*top) < -8


def test_steering_vectors_and_activity_guide_it_too():
    gates = (torch.arange(5 * RATE) // RATE % 3 != torch.tensor([[0], [1]])).float()
    (mixture, images), separator = spoken(seconds=5, gates=gates), tg.GuidedIVA(PAIR, n_fft=2048)
    steering = tg.functional.steering_vectors(PAIR, DOA, torch.fft.rfftfreq(2048, 1 / RATE))
    for cue in ({"steering": steering}, {"activity": gates[:, ::160]}):
        assert error_db(separator(mixture, **cue), images) < -12


@pytest.mark.parametrize(
    ("n_mics", "doa", "rate", "dtype"),
    [(2, DOA, RATE, torch.float64), (4, [70], 8000, torch.float32), (2, [30, 90, 150], 44_100, torch.float32)],
)
@pytest.mark.filterwarnings("error:.*is used instead")
def test_its_kernels_match_the_plain_path(n_mics, doa, rate, dtype, monkeypatch):
    batch = spoken(array_of(n_mics), doa, 1.3, noise=0.01)[0].to(dtype).repeat(2, 1, 1)
    batch[1, 0] *= n_mics == 2  # another reference microphone
    separator = tg.GuidedIVA(array_of(n_mics), rate, backend="torch", check_values=False, **QUICK)
    expected = separator(batch, doa, lengths=[20_800, 13_001])
    separator.postfilter.backend = "numba"
    choose_parts("numba", batch)  # its own check runs the plain path
    monkeypatch.setattr(Parts, "pieces", property(lambda self: pytest.fail("the plain path ran")))
    found = separator(batch, doa, lengths=[20_800, 13_001])
    assert error_db(found, expected) < (-80 if dtype == torch.float32 else -200)
