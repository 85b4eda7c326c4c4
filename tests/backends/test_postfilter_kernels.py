"""The CPU's kernels of the post-filters, against the plain path."""

import pytest

from torchgiva.postfilter.kernels import live_filter as fused
from torchgiva.postfilter.weights import shipped

pytestmark = pytest.mark.filterwarnings("error:.*is used instead")


def test_the_live_kernel_takes_its_sizes_from_the_weights(monkeypatch):
    narrow = {name: own.clone() for name, own in shipped("causal-2.npz").items()}
    for name in ("mix", "mix_bias", "overall", "overall_bias"):
        narrow[name] = narrow[name][:10].clone()
    narrow["exit"] = narrow["exit"][:, :30].clone()
    monkeypatch.setattr(fused, "shipped", lambda _: narrow)
    assert fused.causal_disagreement_db() < -80
