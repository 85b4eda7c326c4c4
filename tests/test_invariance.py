"""Level, batching, padding and degenerate input, for every option."""

import warnings
from unittest import mock

import pytest
import torch
from helpers import DOA, OPTIONS, SMALL, array_of, degenerate_inputs, error_db, scene, slow
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchgiva as tg

every_option = pytest.mark.parametrize("name", OPTIONS)
every_size = pytest.mark.parametrize(("n_mics", "doa"), [(2, DOA), (2, None), (4, DOA[:1]), slow(8, DOA)])


def build(name, n_mics, device):
    return tg.GuidedIVA(array_of(n_mics), **(SMALL | OPTIONS[name])).to(device)


@every_option
@every_size
def test_level_batch_and_padding_do_not_matter(device, name, n_mics, doa):
    separator, mixture = build(name, n_mics, device), scene(array_of(n_mics), n_samples=11_111)[0].to(device)
    alone = separator(mixture, doa)
    gains = torch.tensor([1e-6, 32768, 1e-20, 1e20, 1], device=device)[:, None, None]
    batch = torch.randn(6, n_mics, 14_000, device=device)
    batch[:5, :, :11_111] = mixture * gains
    batch[0, :, 11_111:] = torch.nan
    talkers = separator(batch, doa, lengths=[11_111] * 5 + [14_000])[:5]
    assert not talkers[..., 11_111:].any()
    assert max(error_db(item[..., :11_111], alone) for item in talkers / gains) < -50


@every_option
@every_size
@pytest.mark.warns("silent", "dead", "dead reference", "copy", "clipped")
def test_degenerate_items_stay_finite_and_to_themselves(device, name, n_mics, doa):
    separator, (cases, batch) = build(name, n_mics, device), degenerate_inputs(n_mics)
    healthy = scene(array_of(n_mics), n_samples=6000, seed=3)[0][None]
    talkers = separator(torch.cat([batch, healthy]).to(device), doa)
    assert [case for case, item in zip(cases, talkers, strict=False) if not item.isfinite().all()] == []
    assert not talkers[cases.index("silence")].any()
    assert error_db(talkers[-1:], separator(healthy.to(device), doa)) < -50


@every_option
@pytest.mark.warns("size")
def test_clips_shorter_than_a_window(device, name):
    separator = build(name, 4, device)
    assert separator(torch.randn(4, 1, device=device), DOA).isfinite().all()
    assert separator(torch.randn(3, 4, 100, device=device), DOA, lengths=[100, 7, 0]).isfinite().all()


@pytest.mark.parametrize("model", ["laplace", "gauss", "band", "nmf"])
@pytest.mark.parametrize("update", ["ip", slow("iss"), slow("ip2")])
@pytest.mark.warns("silent", "dead", "dead reference", "copy", "clipped", "size")
def test_many_iterations_do_not_drift_out_of_range(model, update):
    settings = {"n_fft": 64, "n_iter": 200, "fade": False, "sensor_floor": 0, "diffuse_floor": 0}
    separator = tg.GuidedIVA(array_of(3), source_model=model, update=update, **settings)
    assert separator(degenerate_inputs(3, 800)[1], DOA).isfinite().all()


@pytest.mark.warns("dead")
def test_a_dead_microphone_does_not_take_an_output():
    mixture, images = scene(array_of(6), n_samples=32_000)
    mixture[3] = 0
    assert error_db(tg.GuidedIVA(array_of(6), n_fft=512, postfilter="off")(mixture, DOA), images) < -12


class DeviceWatch(TorchDispatchMode):
    """Records the operations that leave a tensor on the CPU, or that would make a GPU wait."""

    WAITING = ("_local_scalar_dense", "nonzero", "_linalg_check_errors", "eigh", "svd", "masked_select", "equal")

    def __init__(self):
        super().__init__()
        self.offenders, self.count = [], 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        self.count += 1
        on_host = any(
            isinstance(t, torch.Tensor) and t.device.type == "cpu" and t.ndim for t in tree_leaves((args, result))
        )
        if on_host or any(name in operation.__name__ for name in self.WAITING):
            self.offenders.append(operation.__name__)
        return result


@every_option
@pytest.mark.parametrize("n_mics", [2, 6])
def test_nothing_leaves_the_device_or_waits_for_the_host(name, n_mics):
    separator = tg.GuidedIVA(array_of(n_mics), **(SMALL | OPTIONS[name] | {"n_iter": 2})).to("meta")
    waveform, doa = torch.empty(3, n_mics, 2000, device="meta"), torch.empty(3, 2, device="meta")
    lengths = torch.empty(3, dtype=torch.int64, device="meta")
    with DeviceWatch() as watch:
        talkers = separator(waveform, doa, lengths=lengths)
    assert (talkers.shape, talkers.device.type, watch.offenders) == ((3, 2, 2000), "meta", [])
    assert watch.count > 100


@pytest.mark.parametrize("n_mics", [2, 6])
@pytest.mark.parametrize("gradient", [False, True])
def test_the_operations_chosen_for_a_gpu_give_the_cpus_results(n_mics, gradient):
    separator = tg.GuidedIVA(array_of(n_mics), n_fft=512, n_iter=4, backend="torch").double()
    mixture = scene(array_of(n_mics))[0].double()
    batch = torch.stack([mixture, 0 * mixture]).requires_grad_(gradient)

    def run():
        talkers = separator(batch, DOA)
        return torch.autograd.grad(talkers.square().sum(), batch)[0] if gradient else talkers

    with warnings.catch_warnings(action="ignore", category=tg.InputWarning):
        expected = run()
        with mock.patch.object(torch.Tensor, "is_cpu", False):
            found = run()
    assert error_db(found, expected) < -120


def test_the_watch_notices_a_host_tensor():
    with DeviceWatch() as watch:
        torch.ones(3).sum().item()
    assert "_local_scalar_dense.default" in watch.offenders


def test_runs_on_fake_tensors():
    separator = tg.GuidedIVA(array_of(3), n_fft=64, n_iter=2)
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert separator(torch.empty(2, 3, 500), DOA).shape == (2, 2, 500)


@pytest.mark.parametrize("n_cells", [1, 129])
@pytest.mark.warns("silent", "dead", "dead reference", "copy", "clipped")
def test_activity_keeps_the_gradients_of_degenerate_and_padded_items_finite(device, n_cells):
    separator, batch = tg.GuidedIVA(array_of(4), n_fft=256, n_iter=4).to(device), degenerate_inputs(4)[1].to(device)
    activity = torch.tensor([[1.0, 1, 1, 1], [0, 0, 1, 0]], device=device)[:, None].repeat(len(batch), 1, n_cells, 1)
    inputs = batch.requires_grad_(), activity.requires_grad_()
    talkers = separator(batch, activity=activity, lengths=[5000] * len(batch))
    gradients = torch.autograd.grad((talkers / (batch.detach().abs().amax((1, 2), True) + 1e-9)).square().sum(), inputs)
    assert all(values.isfinite().all() for values in (talkers, *gradients))
