"""The CPU's kernels of the post-filters, against the plain path."""

import pytest
import torch
from helpers import error_db
from hypothesis import given
from hypothesis import strategies as st

from torchgiva.postfilter.kernels import live_filter as fused
from torchgiva.postfilter.kernels.residual_operator import residual
from torchgiva.postfilter.layers import residual_layer
from torchgiva.postfilter.weights import shipped

pytestmark = pytest.mark.filterwarnings("error:.*is used instead")


@given(n_frames=st.integers(1, 90), n_bands=st.integers(1, 24), dilation=st.integers(1, 4), is_padded=st.booleans())
def test_the_residual_layer(n_frames, n_bands, dilation, is_padded):
    hidden, *weights = (torch.randn(shape) for shape in ((2, n_frames, n_bands, 48), (48, 48, 3, 3), (48,)))
    valid = (torch.rand(2, n_frames, 1, 1) > 0.3).float() if is_padded else None
    assert error_db(*(layer(hidden, valid, *weights, dilation) for layer in (residual, residual_layer))) < -100


def test_frozen_weights_that_change_are_transformed_again():
    hidden, weight, bias = torch.randn(1, 3, 8, 16), torch.randn(16, 16, 3, 3), torch.randn(16)
    for change in (lambda: None, lambda: weight.mul_(2), lambda: setattr(weight, "data", -weight)):
        change()
        assert error_db(*(layer(hidden, None, weight, bias, 1) for layer in (residual, residual_layer))) < -100


def test_the_live_kernel_takes_its_sizes_from_the_weights(monkeypatch):
    narrow = {name: own.clone() for name, own in shipped("causal-2.npz").items()}
    for name in ("mix", "mix_bias", "overall", "overall_bias"):
        narrow[name] = narrow[name][:10].clone()
    narrow["exit"] = narrow["exit"][:, :30].clone()
    monkeypatch.setattr(fused, "shipped", lambda _: narrow)
    assert fused.causal_disagreement_db() < -80
