"""The paper on one page, against the product's preset."""

import ast

import pytest
import torch
from helpers import ROOT, array_of, error_db, scene

import torchgiva as tg
from torchgiva.reference import SpatiallyGuidedIVA


@pytest.mark.parametrize(("n_mics", "doa"), [(2, [40, 125]), (2, [70]), (3, [10, 250, 130]), (4, [200, 80])])
def test_the_preset_gives_its_outputs_and_gradients(device, n_mics, doa):
    mics, everyone = array_of(n_mics), [*doa, 300, 160, 20][:n_mics]
    batch = torch.stack([scene(mics, everyone, 9000 + 1, seed, noise=0.01)[0] for seed in (0, 1)]).double().to(device)
    probe = torch.randn(2, len(doa), batch.shape[-1], device=device)

    def results(separator):
        leaves = batch.clone().requires_grad_(), batch.new_tensor(doa).requires_grad_()
        talkers = separator.to(device)(*leaves)
        return talkers, *torch.autograd.grad((talkers * probe).sum(), leaves)

    found = results(tg.GuidedIVA.paper(mics, n_iter=6, n_fft=256))
    expected = results(SpatiallyGuidedIVA(mics.positions, n_iter=6, n_fft=256))
    assert max(map(error_db, found, expected)) < -100


def test_with_its_own_defaults_in_single_precision():
    mixture = scene(n_samples=48_000, noise=0.01)[0]
    found = SpatiallyGuidedIVA(array_of(2).positions)(mixture, [40, 125])
    assert error_db(found, tg.GuidedIVA.paper(array_of(2))(mixture, [40, 125])) < -45


def test_it_imports_nothing_else_of_ours():
    imports = [node for node in ast.parse((ROOT / "torchgiva/reference.py").read_text()).body if "Import" in str(node)]
    assert len(imports) > 2 and not any("torchgiva" in ast.unparse(node) for node in imports)
