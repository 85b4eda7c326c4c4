"""The CPU's kernels of the post-filters and of their gradients, against the plain path."""

import pytest
import torch
from helpers import DOA, PAIR, QUICK, error_db, spoken
from hypothesis import given
from hypothesis import strategies as st

import torchgiva as tg
from torchgiva.postfilter.kernels import live_filter as fused
from torchgiva.postfilter.kernels.residual_operator import residual
from torchgiva.postfilter.layers import residual_layer
from torchgiva.postfilter.parts import Parts
from torchgiva.postfilter.weights import shipped

pytestmark = pytest.mark.filterwarnings("error:.*is used instead")


@given(n_frames=st.integers(1, 90), n_bands=st.integers(1, 24), dilation=st.integers(1, 4), is_padded=st.booleans())
def test_the_residual_layer_and_its_gradients(n_frames, n_bands, dilation, is_padded):
    leaves = [torch.randn(shape, requires_grad=True) for shape in ((2, n_frames, n_bands, 48), (48, 48, 3, 3), (48,))]
    valid, probe = (torch.rand(2, n_frames, 1, 1) > 0.3).float() if is_padded else None, torch.randn_like(leaves[0])

    def both_ways(layer):
        found = layer(leaves[0], valid, *leaves[1:], dilation)
        return found, *torch.autograd.grad(found, leaves, probe)

    assert max(map(error_db, both_ways(residual), both_ways(residual_layer))) < -100


def test_frozen_weights_that_change_are_transformed_again():
    hidden, weight, bias = torch.randn(1, 3, 8, 16), torch.randn(16, 16, 3, 3), torch.randn(16)
    for change in (lambda: None, lambda: weight.mul_(2), lambda: setattr(weight, "data", -weight)):
        change()
        assert error_db(*(layer(hidden, None, weight, bias, 1) for layer in (residual, residual_layer))) < -100


@pytest.mark.parametrize("settings", [{}, {"beam": True}])
def test_training_takes_the_kernels_and_gets_the_plain_gradients(settings, monkeypatch):
    batch = spoken(seconds=1, noise=0.01)[0].double().repeat(2, 1, 1).requires_grad_()
    separator = tg.GuidedIVA(PAIR, learn_postfilter=True, backend="torch", **QUICK, **settings).double()
    leaves, probe = [batch, *separator.parameters()], torch.randn_like(batch)

    def gradients():
        found = torch.autograd.grad(separator(batch, DOA, lengths=[16_000, 9000]), leaves, probe)
        return found[0], torch.cat([own.flatten() for own in found[1:]])

    expected, separator.postfilter.backend = gradients(), "numba"
    gradients()  # its own check runs the plain path
    monkeypatch.setattr(Parts, "pieces", property(lambda self: pytest.fail("the plain path ran")))
    assert max(map(error_db, gradients(), expected)) < -150


def test_the_live_kernel_takes_its_sizes_from_the_weights(monkeypatch):
    narrow = {name: own.clone() for name, own in shipped("causal-2.npz").items()}
    for name in ("mix", "mix_bias", "overall", "overall_bias"):
        narrow[name] = narrow[name][:10].clone()
    narrow["exit"] = narrow["exit"][:, :30].clone()
    monkeypatch.setattr(fused, "shipped", lambda _: narrow)
    assert fused.causal_disagreement_db() < -80
