"""What a researcher replaces or looks into: source models, iterations, the update and the post-filter."""

import pickle

import pytest
import torch
from helpers import DOA, PAIR, QUICK, RATE, SMALL, array_of, error_db, random_spec, scene, spoken, write_audio
from torch import nn

import torchgiva as tg
import torchgiva.functional as F


class Spy(tg.models.SourceModel):
    wants_signals = True

    def __init__(self):
        super().__init__()
        self.seen = []

    def forward(self, power, cells, memory, signals):
        self.seen.append(signals)
        return cells.n_bins / power, memory


class Smoother(nn.Module):
    def __init__(self):
        super().__init__()
        self.taps = nn.Conv1d(1, 1, 5, padding=2)

    def forward(self, clips):
        return clips + 0.1 * self.taps(clips[:, None])[:, 0]


class Mask(nn.Module):
    def __init__(self):
        super().__init__()
        self.share = nn.Parameter(torch.tensor(0.1))

    def forward(self, talkers, mixture):
        return talkers + self.share * mixture[:, :1]


class Projection(nn.Module):
    """Iterative projection, in plain tensors."""

    def forward(self, demix, covariances):
        rows = list(demix.unbind(2))
        for k, covariance in enumerate(covariances.unbind(2)):
            unit = torch.eye(len(rows), dtype=demix.dtype)[:, k, None]
            column = torch.linalg.solve(torch.stack(rows, 2) @ covariance, unit.expand(*demix.shape[:2], -1, 1))
            rows[k] = (column / (column.mH @ covariance @ column).real.sqrt()).conj()[..., 0]
        return torch.stack(rows, 2)


def test_a_source_model_sees_the_outputs_at_the_microphone_the_mixture_and_the_iteration():
    spy, (mixture, _) = Spy(), scene()
    result = tg.GuidedIVA(PAIR, source_model=spy, ref_mic=1, **SMALL).separate(mixture, DOA, return_iterations=True)
    assert [signals.iteration for signals in spy.seen] == list(range(8))
    assert error_db(spy.seen[3].outputs.sum(1), spy.seen[3].mixture[:, 1]) < -60
    assert error_db(spy.seen[3].waveforms()[0] * mixture.square().mean().sqrt() / 0.5, result.iterations[2]) < -60
    assert error_db(result.waveform, tg.GuidedIVA(PAIR, source_model="gauss", ref_mic=1, **SMALL)(mixture, DOA)) < -50


def test_an_enhancer_separates_learns_and_ignores_padding():
    (mixture, images), net = scene(), Smoother()
    separator = tg.GuidedIVA(PAIR, source_model=tg.models.FromEnhancer(net), **SMALL)
    found = separator(mixture, DOA)
    assert error_db(found, images) < -15 and torch.autograd.grad(found[0].square().sum(), net.taps.weight)[0].any()
    padded = separator(torch.cat([mixture, torch.randn(2, 3000)], 1)[None], DOA, lengths=[RATE])
    assert error_db(padded[0, :, :RATE], found) < -50


@pytest.mark.parametrize("settings", [{}, {"beam": True}, {"backward": "checkpoint"}])
@pytest.mark.parametrize("doa", [DOA, DOA[:1]])
def test_each_iteration_comes_back_with_its_gradient(settings, doa):
    mixture, separator = (
        scene(array_of(3))[0].expand(2, -1, -1).clone().requires_grad_(),
        tg.GuidedIVA(array_of(3), **SMALL, **settings),
    )
    result = separator.separate(mixture, doa, n_iter=5, return_iterations=True)
    assert (
        result.iterations.shape == (5, 2, len(doa), RATE)
        and error_db(result.iterations[-1] + 1e-12, result.waveform) < -100
    )
    assert (
        error_db(
            result.waveform + 1e-12, tg.GuidedIVA(array_of(3), **(SMALL | {"n_iter": 5}), **settings)(mixture, doa)
        )
        < -100
    )
    assert torch.autograd.grad(result.iterations[0].square().sum(), mixture)[0].any()


def test_what_was_learnt_for_five_iterations_runs_for_twenty_and_no_assignment_is_ignored():
    (mixture, images), plain = scene(), tg.GuidedIVA(PAIR, **SMALL)
    learnt = tg.GuidedIVA(
        PAIR, n_fft=512, n_iter=5, learn_prior=True, source_model=[tg.models.Neural() for _ in range(5)]
    )
    assert error_db(learnt.separate(mixture, DOA, n_iter=20).waveform, images) < -15
    plain.n_iter = 3
    assert (
        plain.separate(mixture, DOA, return_cost=True).cost.shape == (4,)
        and pickle.loads(pickle.dumps(plain)).n_iter == 3
    )
    for separator, name, value in ((learnt, "n_iter", 20), (plain, "beam", True), (plain, "postfilter", "off")):
        with pytest.raises(tg.InputError, match=r"n_iter=N|constructor"):
            setattr(separator, name, value)


def test_an_update_of_ones_own_can_be_iterative_projection():
    mixture = scene()[0].double()
    own, ours = (tg.GuidedIVA(PAIR, update=update, **SMALL)(mixture, DOA) for update in (Projection(), "ip"))
    assert error_db(own, ours) < -50


def test_the_shipped_post_filter_can_be_called_alone_or_passed_as_ones_own():
    mixture, activity = spoken(noise=0.01)[0], torch.tensor([[1.0, 1, 1, 0], [0, 1, 1, 1]])
    linear = tg.GuidedIVA(None, postfilter="off")(mixture, activity=activity)
    assert (
        error_db(tg.PostFilter()(linear, mixture, activity=activity), tg.GuidedIVA(None)(mixture, activity=activity))
        < -60
    )
    assert (
        error_db(
            tg.GuidedIVA(None, postfilter=tg.PostFilter())(mixture, activity=activity), tg.PostFilter()(linear, mixture)
        )
        < -60
    )


def test_classes_of_ones_own_are_saved_without_code_and_serve_any_array_and_the_pipeline(tmp_path):
    def stages():
        return {"source_model": tg.models.FromEnhancer(Smoother()), "postfilter": Mask()}

    trained, mixture = tg.GuidedIVA(PAIR, **QUICK, **stages()), spoken(array_of(3))[0]
    trained.own_postfilter.share.data.fill_(0.3)
    trained.save(tmp_path / "model.pt")
    with pytest.raises(tg.InputError, match="postfilter=an instance"):
        tg.GuidedIVA.load(tmp_path / "model.pt", PAIR)
    assert torch.equal(
        tg.GuidedIVA.load(tmp_path / "model.pt", PAIR, **stages())(mixture[:2], DOA), trained(mixture[:2], DOA)
    )
    loaded, turns = tg.GuidedIVA.load(tmp_path / "model.pt", None, **stages()), [(0, 0, 2), (1, 1.5, 3)]
    tracks = [tg.separate_turns(mixture, turns, RATE, model=model).waveform for model in (loaded, trained, None)]
    assert torch.equal(tracks[0], tracks[1]) and error_db(tracks[0], tracks[2]) > -30


@pytest.mark.parametrize("update", ["ip", "iss", "ip2"])
def test_the_cost_of_the_student_model_never_rises(update):
    cost = F.iva(random_spec(3, 33, 60), source_model="student", n_iter=25, update=update, return_cost=True).cost
    assert (cost.diff() <= 1e-6 * cost.abs().max()).all() and cost[-1] < cost[0]
    mixture, images = scene()
    assert error_db(tg.GuidedIVA(PAIR, source_model="student", update=update, **SMALL)(mixture, DOA), images) < -12


def test_evaluate_reads_folders_of_sources_and_finds_the_order(tmp_path, cli):
    mixture, images = spoken(array_of(3))
    for k, image in enumerate(images):
        write_audio(tmp_path / f"set/s{k + 1}/a.wav", torch.stack([image, mixture[1]]))
    for k, output in enumerate([torch.randn(3 * RATE), *images.flip(0) + 1e-3 * torch.randn_like(images)]):
        write_audio(tmp_path / f"out/a_{k}.wav", output[None])
    status, out, _ = cli("evaluate", tmp_path / "out", tmp_path / "set")
    name, sdr, _, order, si_sdr, pesq, estoi = out.splitlines()[1].split("\t")
    assert (status, name, order) == (0, "a", "wrong") and min(float(sdr), float(si_sdr)) > 25
    assert 2 < float(pesq) < 4.7 and 0.9 < float(estoi) <= 1
