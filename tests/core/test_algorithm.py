"""The iterations, against a plain transcription of the paper and against other libraries."""

import numpy as np
import pyroomacoustics
import pytest
import torch
from helpers import DOA, PAIR, error_db, random_spec, scene
from hypothesis import given
from hypothesis import strategies as st
from nara_wpe.wpe import wpe_v8
from ssspy.bss._update_spatial_model import update_by_ip2
from ssspy.bss.iva import AuxLaplaceIVA

import torchgiva as tg
import torchgiva.functional as F
from torchgiva.matrices import lanes


def algorithm_1(spec, nulls, sigma2, lambda_e, n_iter):
    """`nulls` maps a guided output to its steering vector (channel, freq). Returns W and the costs."""
    n_mics, n_bins, n_frames = spec.shape
    demix, costs = np.tile(np.eye(n_mics, dtype=complex), (n_bins, 1, 1)), []

    def prior(k, f):
        if k not in nulls:
            return np.zeros((n_mics, n_mics))
        return (lambda_e * np.eye(n_mics) + np.outer(nulls[k][:, f], nulls[k][:, f].conj())) / sigma2[f]

    def norm(k):
        return np.sqrt(sum(abs(demix[f, k] @ spec[:, f]) ** 2 for f in range(n_bins)))

    for _ in range(n_iter):
        for k in range(n_mics):
            r = norm(k)
            for f in range(n_bins):
                matrix = (spec[:, f] / r) @ spec[:, f].conj().T / n_frames + prior(k, f)
                w = np.linalg.solve(demix[f] @ matrix, np.eye(n_mics)[k])
                demix[f, k] = w.conj() / np.sqrt((w.conj() @ matrix @ w).real)
        iva = 2 * sum(norm(k).mean() for k in range(n_mics)) - 2 * np.linalg.slogdet(demix)[1].sum()
        penalty = sum((demix[f, k] @ prior(k, f) @ demix[f, k].conj()).real for k in nulls for f in range(n_bins))
        costs.append((iva + penalty, iva))
    return torch.tensor(demix), torch.tensor(costs).T


@pytest.mark.parametrize("backend", ["torch", "auto"])
@pytest.mark.parametrize(("n_mics", "guided"), [(2, [0]), (2, [0, 1]), (3, [2, 0]), (5, [1]), (9, [4]), (3, [])])
def test_matches_algorithm_1(device, backend, n_mics, guided):
    spec, steering = random_spec(n_mics, 19, 60), torch.randn(len(guided), n_mics, 19, dtype=torch.complex128)
    sigma2 = 1 + 40 * torch.rand(19).double()
    demix, costs = algorithm_1(spec.numpy(), dict(zip(guided, steering.numpy(), strict=True)), sigma2.numpy(), 0.1, 6)
    prior = tg.priors.null(steering.to(device), guided, sigma2=sigma2, lambda_e=0.1) if guided else None
    result = F.iva(spec.to(device), prior, n_iter=6, return_cost=True, backend=backend)
    assert error_db(result.demix.cpu(), demix) < -180
    torch.testing.assert_close(torch.stack([result.cost, result.cost_without_prior])[:, 1:].cpu(), costs)


@pytest.mark.warns("elsewhere")
def test_paper_preset_is_algorithm_1_at_the_reference_level():
    separator = tg.GuidedIVA.paper(PAIR, n_fft=64, n_iter=5, n_sources=2)
    mixture = scene(n_samples=4000)[0].double()
    spec = separator.stft.analyze(mixture * 0.5 / mixture.square().mean().sqrt())
    steering = np.exp(2j * np.pi * np.outer([0, 0.1], np.arange(33) * 250) * np.cos(np.radians(DOA[0])) / 343)
    demix, _ = algorithm_1(spec.numpy(), {1: steering}, np.full(33, 40), 1e-3, 5)
    assert error_db(separator.separate(mixture, DOA[:1]).demix, demix) < -150
    preset = tg.GuidedIVA.paper(PAIR)
    assert (preset.stft, preset.settings.n_iter) == (type(preset.stft)(2048, 1024, "hamming"), 100)


@pytest.mark.parametrize(("update", "name"), [("ip", "IP"), ("iss", "ISS")])
def test_blind_matches_ssspy(update, name):
    spec = random_spec(3, 17, 80)
    expected = AuxLaplaceIVA(spatial_algorithm=name)(spec.numpy(), n_iter=10)
    assert error_db(F.iva(spec, n_iter=10, update=update).sources, torch.tensor(expected)) < -120


@pytest.mark.parametrize("n_mics", [2, 3, 5])
def test_blind_ip2_matches_ssspy(n_mics):
    """ssspy's class weighs again after every pair, so its rule is driven here with one weighing per iteration."""
    spec = random_spec(n_mics, 9, 80)
    x, demix = spec.numpy(), np.tile(np.eye(n_mics, dtype=complex), (9, 1, 1))
    for _ in range(4):
        weights = 1 / np.linalg.norm(np.einsum("fkm,mft->kft", demix, x), axis=1)
        demix = update_by_ip2(demix, np.einsum("kt,mft,nft->fkmn", weights, x, x.conj()) / 80)
    expected = np.einsum("fk,fkm,mft->kft", np.linalg.inv(demix)[:, 0], demix, x)
    assert error_db(F.iva(spec, n_iter=4, update="ip2").sources, torch.tensor(expected)) < -110


def test_background_model_matches_pyroomacoustics():
    """With one source, updating the background once per iteration and once per row are the same."""
    spec = random_spec(4, 17, 80)
    expected = pyroomacoustics.bss.auxiva(spec.numpy().T, n_src=1, n_iter=10).T
    found = F.iva(spec, n_sources=1, n_iter=10, scale="least_squares").sources
    assert error_db(found, torch.tensor(expected)) < -100


def make_prior(kind, n_mics, n_sources):
    vectors = torch.randn(2, n_mics, 37, dtype=torch.complex128)
    if kind == "null":
        return tg.priors.null_others(vectors, n_sources, sigma2=3.0)
    if kind == "unit":
        return tg.priors.unit_response(vectors, n_sources, scale="bin")
    return tg.priors.pull(vectors.movedim(-1, 0), n_sources, weight=0.3)


@pytest.mark.parametrize("model", ["laplace", "gauss", "band", "nmf"])
@pytest.mark.parametrize(
    ("update", "prior"), [("ip", "null"), ("iss", "null"), ("ip2", "null"), ("ip", "unit"), ("ip", "pull")]
)
@pytest.mark.parametrize(("n_mics", "n_sources"), [(2, 2), (3, 3), (5, 2)])
def test_cost_never_rises(device, model, update, prior, n_mics, n_sources):
    spec, penalty = random_spec(2, n_mics, 37, 70).to(device), make_prior(prior, n_mics, n_sources)
    cost = F.iva(spec, penalty, n_iter=12, source_model=model, update=update, return_cost=True, diffuse_floor=1e-3).cost
    assert (cost.diff() <= 1e-9).all()
    assert (cost[:, -1] < cost[:, 0] - 1).all()


@pytest.mark.parametrize("update", ["iss", "ip2"])
def test_linear_priors_are_refused_by_other_rules(update):
    with pytest.raises(tg.InputError, match="only the null prior"):
        F.iva(random_spec(2, 37, 20), make_prior("pull", 2, 2), update=update)
    with pytest.raises(tg.InputError, match="only the null prior"):
        tg.GuidedIVA(PAIR, prior="unit", update=update)


def test_strong_linear_priors_are_met():
    spec, vectors = random_spec(3, 9, 50), torch.randn(2, 3, 9, dtype=torch.complex128)
    demix = F.iva(spec, tg.priors.unit_response(vectors, 3, weight=1e6)).demix
    assert (torch.einsum("fkm,kmf->kf", demix[:, :2], vectors) - 1).abs().max() < 1e-4
    wanted = vectors.movedim(-1, 0)
    assert error_db(F.iva(spec, tg.priors.pull(wanted, 3, weight=1e6)).demix[:, :2], wanted) < -80


def test_gradient_rule_matches_its_formula():
    spec, h = random_spec(2, 5, 50), torch.randn(1, 2, 5, dtype=torch.complex128)
    demix = torch.eye(2, dtype=spec.dtype).repeat(5, 1, 1)
    for _ in range(5):
        y = demix @ spec.transpose(0, 1)
        change = (torch.eye(2) - (y / y.norm(dim=0)) @ y.mH / 50) @ demix
        change[:, 0] -= 0.5 * ((demix[:, 0] * h[0].T).sum(-1, keepdim=True) - 1) * h[0].T.conj()
        demix = demix + 0.05 * change
    found = F.iva(spec, tg.priors.unit_response(h, 2, weight=0.5), n_iter=5, update="gradient").demix
    assert error_db(found, demix) < -150


def test_gradient_baseline_converges_to_auxivas_cost():
    mixture = scene()[0]
    slow = tg.GuidedIVA.paper_gradient(PAIR, n_fft=256).separate(mixture, return_cost=True).cost
    best = tg.GuidedIVA.paper(PAIR, n_fft=256, start="balanced").separate(mixture, return_cost=True).cost
    assert slow[-1] - best[-1] < 0.05 * (best[0] - best[-1])


def test_scales():
    spec = random_spec(3, 9, 40)
    result = F.iva(spec, n_iter=3, scale="none")
    raw = torch.einsum("fkm,mft->kft", result.demix, spec)
    assert error_db(result.sources, raw) < -200
    assert error_db(F.iva(spec, n_iter=3, ref_mic=2).sources.sum(0), spec[2]) < -200
    fit = (spec[1] * raw.conj()).sum(-1, keepdim=True) / raw.abs().square().sum(-1, keepdim=True)
    assert error_db(F.iva(spec, n_iter=3, scale="least_squares", ref_mic=1).sources, fit * raw) < -200


def test_own_loop_and_warm_start_match_iva():
    spec = random_spec(2, 3, 20, 40)
    mixture = F.prepare(spec)
    state = F.initial_state(mixture)
    for _ in range(3):
        state = F.step(mixture, state, "gauss")
    assert torch.equal(F.outputs(mixture, state), F.iva(spec, n_iter=3, source_model="gauss").sources)
    resumed = F.iva(spec, n_iter=2, source_model="gauss", start=F.demixing_matrices(mixture, state))
    assert error_db(resumed.sources, F.iva(spec, n_iter=5, source_model="gauss").sources) < -200


@given(size=st.integers(1, 9), n_rows=st.integers(1, 9), seed=st.integers(0, 99))
def test_lane_algebra_matches_linalg(size, n_rows, seed):
    torch.manual_seed(seed)
    rows = torch.randn(2, 3, min(n_rows, size), size, dtype=torch.complex128)
    root = torch.randn(2, 3, size, 2 * size, dtype=torch.complex128)
    matrix, vector = root @ root.mH, rows[:, :, 0]
    torch.testing.assert_close(
        lanes.solve(matrix.movedim(1, -1), vector.mT).mT, torch.linalg.solve(matrix, vector[..., None])[..., 0]
    )
    torch.testing.assert_close(lanes.dual_basis(rows.movedim(1, -1)).movedim(-1, 1), torch.linalg.pinv(rows).mT)
    factor, inverse = (part.movedim(-1, 1) for part in lanes.cholesky_with_inverse(matrix.movedim(1, -1)))
    torch.testing.assert_close(factor, torch.linalg.cholesky(matrix))
    torch.testing.assert_close(inverse, torch.linalg.inv(factor))


def test_large_batches_are_split_for_linalg(monkeypatch):
    sizes, solve_ex = [], torch.linalg.solve_ex
    monkeypatch.setattr(torch.linalg, "solve_ex", lambda a, b: sizes.append(len(a)) or solve_ex(a, b))
    scales = 1 + torch.rand(70_000)
    found = lanes.solve(lanes.eye(9, scales) * scales, torch.ones(9, 70_000))
    assert sizes == [65_535, 4465]
    torch.testing.assert_close(found, (1 / scales).expand(9, -1))


def test_wpe_matches_nara_wpe(device):
    spec = random_spec(3, 6, 200)
    spec = spec + 0.5 * spec.roll(4, -1)
    expected = wpe_v8(spec.transpose(0, 1).numpy(), taps=5, delay=2, iterations=3).transpose(1, 0, 2)
    exact = F.wpe(spec.to(device), taps=5, delay=2, power_floor=0, loading=0).cpu()
    assert error_db(exact, torch.tensor(expected)) < -150
    assert error_db(F.wpe(spec, taps=5, delay=2), exact) < -50
