import pytest
import torch
from helpers import DOA, OPTIONS, PAIR, SMALL, array_of, degenerate_inputs, error_db, random_spec, scene, slow
from support.benchmarks.measuring import clips, tensor_memory
from torch import nn
from torch.func import functional_call

import torchgiva as tg
import torchgiva.functional as F
from torchgiva.signal.stft import Stft


class PerFrame(nn.Module):
    def __init__(self):
        super().__init__()
        self.exponent = nn.Parameter(torch.tensor(0.8))

    def forward(self, power):
        return (power.mean(2) + 1e-3) ** -self.exponent


class PerBin(PerFrame):
    def forward(self, power):
        return (power + power.mean(2, keepdim=True) + 1e-3) ** -self.exponent


def trained_looking():
    network = tg.models.Neural(4, 2)
    nn.init.normal_(network.exit.weight)
    return network


@pytest.mark.parametrize(
    ("n_mics", "settings"),
    [(n_mics, {"update": update}) for n_mics in (2, 3) for update in ("ip", "iss", "ip2")]
    + [
        (9, {}),
        (2, {"prior": "unit"}),
        (2, {"dereverb": True, "dereverb_taps": 1}),
        (2, OPTIONS["gradient"]),
        (2, OPTIONS["paper"]),
    ],
)
def test_gradcheck(device, n_mics, settings):
    mics = array_of(n_mics)
    tiny = {"n_fft": 16, "n_iter": 2, "source_model": PerBin(), "learn_prior": True}
    separator = tg.GuidedIVA(mics, 2000, **(settings | tiny)).double().to(device)
    names = ["positions", "prior_strength", "prior_log_gain", "source_model.exponent"]
    inputs = [
        torch.randn(n_mics, 200),
        torch.tensor(DOA),
        torch.tensor([5.0, 20]),
        *map(separator.state_dict().get, names),
    ]
    inputs = [tensor.double().to(device).requires_grad_() for tensor in inputs]

    def run(waveform, doa, elevation, *values):
        return functional_call(
            separator, dict(zip(names, values, strict=True)), (waveform, doa), {"elevation": elevation}
        )

    assert torch.autograd.gradcheck(run, inputs, fast_mode=True, atol=1e-7, rtol=1e-4)
    assert all(gradient.abs().max() > 1e-9 for gradient in torch.autograd.grad(run(*inputs).square().sum(), inputs))


@pytest.mark.parametrize(("n_fft", "hop"), [(8, 2), (9, 4), (20, 1)])
def test_gradcheck_of_the_stft(n_fft, hop):
    waveform = torch.randn(2, 23, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(Stft(n_fft, hop).analyze, waveform, fast_mode=True)


@pytest.mark.parametrize("model", ["laplace", "gauss", "band", "nmf", "neural"])
def test_gradcheck_of_each_source_model(model):
    choice = trained_looking().double() if model == "neural" else model
    inputs = random_spec(2, 19, 12).requires_grad_(), (0.1 + 0.8 * torch.rand(2, 12).double()).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda spec, activity: F.iva(spec, n_iter=3, source_model=choice, activity=activity).sources,
        inputs,
        fast_mode=True,
    )


@pytest.mark.parametrize("name", [*OPTIONS, "neural"])
@pytest.mark.parametrize(("n_mics", "doa"), [(2, DOA), (2, [70, 70]), (3, DOA), slow(5, DOA)])
@pytest.mark.filterwarnings("ignore::torchgiva.InputWarning")
def test_gradients_are_finite_zero_on_padding_and_kept_apart(device, name, n_mics, doa):
    settings = {"source_model": trained_looking()} if name == "neural" else {"postfilter": "off"} | OPTIONS[name]
    mics = tg.MicArray(nn.Parameter(array_of(n_mics).positions))
    separator = tg.GuidedIVA(mics, **(settings | {"n_fft": 128, "n_iter": 6, "learn_prior": True})).to(device)
    cases, batch = degenerate_inputs(n_mics, 1600)
    batch = torch.cat([batch, torch.randn(2, n_mics, 1600)]).to(device)
    batch[-2:, :, 1000:] = torch.nan
    inputs = [batch.requires_grad_(), torch.tensor(doa, device=device).float().repeat(len(batch), 1).requires_grad_()]
    talkers = separator(*inputs, lengths=[1600] * len(cases) + [30, 1000])
    loss = ((talkers - 0.1) * torch.randn_like(talkers)).square()
    gradients = torch.autograd.grad(loss.sum(), [*inputs, *separator.parameters()], retain_graph=True)
    assert [case for case, item in zip(cases, gradients[0], strict=False) if not item.isfinite().all()] == []
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert not gradients[0][-1, :, 1000:].any()
    for own in torch.autograd.grad(loss[-1].sum(), inputs):
        assert own[-1].any() and not own[:-1].any()


@pytest.mark.parametrize("update", ["ip", *map(slow, ["iss", "ip2", "gradient"])])
@pytest.mark.warns("silent", "dead", "dead reference", "copy", "clipped", "size")
def test_gradients_stay_finite_over_many_iterations(update):
    """A single direction adds background rows with equal covariances, which are a tie for IP2."""
    batch = degenerate_inputs(4, 2000)[1].requires_grad_()
    talkers = tg.GuidedIVA(array_of(4), n_fft=128, n_iter=80, update=update, postfilter="off")(batch, DOA[:1])
    assert torch.autograd.grad(talkers, batch, torch.randn_like(talkers))[0].isfinite().all()


@pytest.mark.parametrize("model", ["band", "nmf", "neural"])
def test_checkpointing_gives_equal_gradients(model):
    choice, mixture = trained_looking() if model == "neural" else model, scene()[0].requires_grad_()
    gradients = []
    for mode in ("unrolled", "checkpoint"):
        separator = tg.GuidedIVA(PAIR, source_model=choice, backward=mode, learn_prior=True, **SMALL)
        gradients.append(
            torch.autograd.grad(separator(mixture, DOA).square().sum(), [mixture, *separator.parameters()])
        )
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("build", [tg.GuidedIVA, tg.GuidedIVA.paper])
@pytest.mark.parametrize(("mode", "limit_mb"), [("unrolled", 100), ("checkpoint", 25)])
@pytest.mark.warns("elsewhere")
def test_memory_kept_for_backward(build, mode, limit_mb):
    waveform, separator = clips(1, 2).requires_grad_(), build(PAIR, n_iter=50, backward=mode)
    assert 1 < tensor_memory(lambda: separator(waveform, DOA))[1] <= limit_mb


def test_only_the_last_iterations_are_differentiated():
    mixture = scene()[0].requires_grad_()
    separator = tg.GuidedIVA(PAIR, grad_iters=3, learn_prior=True, **SMALL)
    talkers = separator(mixture, DOA)
    talkers.square().sum().backward()
    assert separator.prior_log_gain.grad.any(1).tolist() == [False] * 5 + [True] * 3
    assert mixture.grad.any()
    assert error_db(talkers, tg.GuidedIVA(PAIR, **SMALL)(mixture.detach(), DOA)) < -70


@pytest.mark.parametrize("kind", [PerFrame, PerBin, trained_looking])
def test_modules_as_source_models(kind):
    mixture, images = scene(n_samples=32_000)
    separator = tg.GuidedIVA(PAIR, n_fft=512, n_iter=4, source_model=[kind() for _ in range(4)])
    talkers = separator(mixture, DOA)
    assert error_db(talkers, images) < -8
    talkers.square().sum().backward()
    assert all(any(parameter.grad.any() for parameter in model.parameters()) for model in separator.source_model)
    assert not any(parameter.is_complex() for parameter in separator.parameters())
    padded = torch.cat([mixture, torch.randn(2, 5000)], -1)
    assert error_db(separator(100 * padded, DOA, lengths=32_000)[:, :32_000] / 100, talkers) < -50


def test_a_module_with_the_wrong_output_is_named():
    with pytest.raises(tg.InputError, match="source model returned"):
        tg.GuidedIVA(PAIR, source_model=nn.Flatten(), **SMALL)(scene()[0], DOA)
