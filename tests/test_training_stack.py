import copy
import io
import pickle

import pytest
import torch
from helpers import DOA, PAIR, array_of, error_db, scene, slow
from torch import distributed, nn

import torchgiva as tg


def trainable():
    separator = tg.GuidedIVA(PAIR, n_fft=256, n_iter=3, source_model=tg.models.Neural(4, 1), learn_prior=True)
    for parameter in separator.parameters():
        nn.init.normal_(parameter, std=0.2)
    return separator


def output_and_gradient(module, mixture):
    mixture = mixture.clone().requires_grad_()
    talkers = module(mixture, DOA)
    return talkers, torch.autograd.grad(talkers.square().sum(), mixture)[0]


@pytest.mark.parametrize("settings", [{}, {"source_model": "nmf", "dereverb": True}])
def test_autocast_and_matmul_precision_leave_the_core_alone(device, settings):
    separator, mixture = (
        tg.GuidedIVA(array_of(4), n_fft=256, n_iter=4, postfilter="off", **settings).to(device),
        scene(array_of(4))[0].to(device),
    )
    expected = output_and_gradient(separator, mixture)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device.type, torch.bfloat16):
            found = output_and_gradient(separator, mixture)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert max(map(error_db, found, expected)) < -100


def test_a_network_runs_under_autocast(device):
    separator, mixture = trainable().to(device), scene()[0].to(device)
    with torch.autocast(device.type, torch.bfloat16):
        talkers, gradient = output_and_gradient(separator, mixture)
    assert talkers.dtype == torch.float32 and gradient.isfinite().all()
    assert error_db(talkers, separator(mixture, DOA)) < -30


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_input(dtype):
    separator, mixture = trainable(), scene()[0].to(dtype)
    talkers, gradient = output_and_gradient(separator, mixture)
    assert torch.equal(talkers, output_and_gradient(separator, mixture.float())[0])
    assert gradient.dtype == dtype and gradient.isfinite().all()
    assert error_db(separator.to(dtype)(mixture, DOA), talkers) < -25


class Wrapper(nn.Module):
    def __init__(self):
        super().__init__()
        self.separator, self.gain = trainable(), nn.Parameter(torch.tensor(2.0))

    def forward(self, mixture, doa):
        return self.separator(mixture * self.gain, doa).tanh() + 1


class OwnModel(nn.Module):
    def __init__(self):
        super().__init__()
        self.exponent = nn.Parameter(torch.tensor(0.7))

    def forward(self, power):
        return (power.mean(2) + 1e-3) ** -self.exponent


def assert_alike(found, expected):
    """The output, the input's gradient, and the parameters' as one.

    Compared one by one, some parameters' would be nothing but rounding, such as that of a prior which has faded.
    """
    found, expected = ([*own[:2], torch.cat([part.flatten() for part in own[2:]])] for own in (found, expected))
    assert max(map(error_db, found, expected)) < -60


def gradients(module, mixture, **more):
    mixture = mixture.clone().requires_grad_()
    talkers = module(mixture, DOA, **more)
    return talkers, *torch.autograd.grad(talkers.square().sum(), [mixture, *module.parameters()])


@pytest.mark.parametrize("backend", ["aot_eager", slow("inductor")])
def test_a_model_compiles_whole_and_once_for_every_length(backend):
    model = Wrapper()
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend=backend)
    for length in (6000, 7777, 9000):
        with torch._dynamo.config.patch(error_on_recompile=length > 6000):
            mixture = scene(n_samples=length)[0]
            assert_alike(gradients(compiled, mixture), gradients(model, mixture))


@pytest.mark.parametrize("settings", [{"source_model": OwnModel()}, {"dereverb": True, "learn_postfilter": True}])
def test_any_module_compiles_with_a_padded_batch(settings):
    separator, mixture = (
        tg.GuidedIVA(PAIR, n_fft=256, n_iter=2, check_values=False, **settings),
        scene()[0].repeat(2, 1, 1),
    )
    compiled, lengths = torch.compile(separator, fullgraph=True, backend="aot_eager"), torch.tensor([16_000, 9000])
    found, expected = (gradients(own, mixture, lengths=lengths) for own in (compiled, separator))
    assert_alike(found, expected)


def test_per_example_gradients_agree_with_eager():
    separator, mixtures = trainable(), torch.stack([scene(seed=seed, n_samples=4000)[0] for seed in (0, 1)])
    state, doa = dict(separator.named_parameters()), torch.tensor([DOA, [30.0, 140.0]])

    def loss(state, mixture, doa):
        return torch.func.functional_call(separator, state, (mixture, doa)).square().sum()

    found = torch.vmap(torch.func.grad(loss, (0, 1)), (None, 0, 0))(state, mixtures, doa)
    for item, mixture in enumerate(mixtures.clone().requires_grad_()):
        expected = torch.autograd.grad(separator(mixture, doa[item]).square().sum(), [*state.values(), mixture])
        assert max(map(error_db, (own[item] for own in (*found[0].values(), found[1])), expected)) < -60
    assert error_db(torch.vmap(separator)(mixtures, doa), separator(mixtures, doa)) < -70


def test_jacobians_agree_with_eager():
    separator, mixture, doa = tg.GuidedIVA(PAIR, n_fft=256, n_iter=2), scene(n_samples=4000)[0], torch.tensor(DOA)
    spec = torch.stft(mixture, 64, window=torch.hann_window(64), return_complex=True)
    cases = {
        lambda doa: separator.separate(mixture, doa).waveform[:, 2000:2002]: doa,
        lambda gain: (
            tg.functional.iva(tg.functional.wpe(spec * gain, taps=3), n_iter=2).sources.abs().sum((1, 2))
        ): torch.ones(2, 1, 1),
    }
    for function, given in cases.items():
        assert error_db(torch.func.jacrev(function)(given), torch.autograd.functional.jacobian(function, given)) < -60


def test_another_default_device_changes_nothing():
    separator, mixture, doa = tg.GuidedIVA(PAIR, dereverb=True), scene()[0], torch.tensor(DOA)
    expected = separator(mixture, doa)
    with torch.device("meta"):
        assert torch.equal(separator(mixture, doa), expected)


def distributed_step(rank, folder):
    distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    torch.manual_seed(0)
    model = nn.parallel.DistributedDataParallel(Wrapper())
    for _ in range(2):  # the second step fails if a parameter was left out of the first
        model.zero_grad()
        model(scene(seed=rank)[0], DOA).square().mean().backward()
    torch.save([parameter.grad for parameter in model.parameters()], folder / f"{rank}.pt")
    distributed.destroy_process_group()


@pytest.mark.slow
def test_distributed_data_parallel(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    torch.multiprocessing.spawn(distributed_step, (tmp_path,), nprocs=2)
    torch.manual_seed(0)
    model = Wrapper()
    model(torch.stack([scene(seed=rank)[0] for rank in (0, 1)]), DOA).square().mean().backward()
    for rank in (0, 1):
        torch.testing.assert_close(
            torch.load(tmp_path / f"{rank}.pt"), [parameter.grad for parameter in model.parameters()]
        )


def test_copies_and_saved_forms_give_the_same_output(tmp_path):
    separator, mixture = trainable(), scene()[0]
    expected, buffer, restored = separator(mixture, DOA), io.BytesIO(), trainable()
    torch.save(separator.state_dict(), buffer)
    restored.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    separator.save(tmp_path / "model.pt")
    loaded = tg.GuidedIVA.load(tmp_path / "model.pt", PAIR)
    for other in (restored, loaded, copy.deepcopy(separator), pickle.loads(pickle.dumps(separator)), separator.eval()):
        assert torch.equal(other(mixture, DOA), expected)
    assert tg.GuidedIVA.load(tmp_path / "model.pt", array_of(4))(torch.randn(4, 999), DOA).shape == (2, 999)


def test_unusable_model_files_are_refused(tmp_path):
    path = tmp_path / "model.pt"
    trainable().save(path)
    with pytest.raises(tg.InputError, match="does not fit"):
        tg.GuidedIVA.load(path, PAIR, n_iter=9)
    torch.save({"format": 3}, path)
    with pytest.raises(tg.InputError, match="upgrade"):
        tg.GuidedIVA.load(path, PAIR)
    path.write_text("hello")
    with pytest.raises(tg.InputError, match="not a torchgiva model"):
        tg.GuidedIVA.load(path, PAIR)


@pytest.mark.parametrize("has_postfilter", [False, True])
def test_training_after_inference_mode(has_postfilter):
    """With a window that no other test uses, so that the kept constants are first made in inference mode."""
    separator, mixture = trainable(), scene()[0]
    if has_postfilter:
        separator = tg.GuidedIVA(PAIR, 12_345, n_fft=246, n_iter=3, learn_prior=True)
    with torch.inference_mode():
        expected = separator.eval()(mixture, DOA)
    talkers = separator.train()(mixture, DOA)
    talkers.square().sum().backward()
    assert error_db(talkers, expected) < -70
    assert all(parameter.grad.any() for parameter in separator.parameters())
