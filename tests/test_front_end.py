"""The separator in a recogniser's training loop: no geometry, ragged batches, Lhotse, and several processes."""

import lhotse
import numpy as np
import pytest
import torch
from helpers import (
    DOA,
    PAIR,
    RATE,
    ROOT,
    array_of,
    error_db,
    in_turns,
    plane_waves,
    read_jsonl,
    slow,
    spoken,
    torchrun,
    write_audio,
    write_jsonl,
)
from lhotse.dataset import K2SpeechRecognitionDataset, SimpleCutSampler
from support.simulation.quick_rooms import QuickRoom, convolve

import torchgiva as tg
from torchgiva.dataset import separate_dataset
from torchgiva.lhotse import ContextDataset, EnhancedInputs
from torchgiva.linear.beam import absolute_by_iteration

SHAPES = [(2, 2, 16_000), (4, 3, 24_000), (3, 1, 12_800), (2, 2, 20_000), (2, 3, 24_000)]  # mics, talkers, samples


def item(n_mics, n_talkers, n_samples):
    activity = (torch.arange(n_samples // 160) // 30 % 3 != torch.arange(n_talkers)[:, None]).float()
    gates = activity.repeat_interleave(160, 1)
    return spoken(array_of(n_mics), [40, 125, 300][:n_talkers], n_samples / RATE, gates, 3e-3)[0], activity


def test_without_a_geometry_it_takes_any_array_and_gives_what_a_geometry_gives(tmp_path):
    separator = tg.GuidedIVA(None, RATE, learn_postfilter=True)
    separator.save(tmp_path / "model.pt")
    for n_mics in (2, 5):
        (mixture, activity), placed = item(n_mics, 2, RATE), tg.GuidedIVA(array_of(n_mics), learn_postfilter=True)
        placed.load_state_dict(separator.state_dict())
        for free in (separator, tg.GuidedIVA.load(tmp_path / "model.pt")):
            assert torch.equal(free(mixture, activity=activity), placed(mixture, activity=activity))
        separator.load_state_dict(placed.state_dict())
    mixture, images = spoken(array_of(3))
    assert min(error_db(tg.GuidedIVA(None, n_sources=2)(mixture), own) for own in (images, images.flip(0))) < -15
    with pytest.raises(tg.InputError, match="need the array's geometry"):
        separator(mixture, DOA)


@pytest.mark.parametrize("settings", [{}, tg.RECOGNITION], ids=["default", "recognition"])
def test_an_item_of_a_ragged_batch_gives_and_gets_what_it_does_alone(settings, device):
    # In single precision, rounding moves some values across a ReLU's kink, where the gradient jumps.
    separator, items = tg.GuidedIVA(None, **settings).to(device), [item(*shape) for shape in SHAPES]
    batch, activity = torch.full((len(items), 5, 24_000), torch.nan), torch.full((len(items), 4, 150), torch.nan)
    for row, marks, (mixture, own) in zip(batch, activity, items, strict=True):
        row[: len(mixture), : mixture.shape[1]], marks[: len(own), : own.shape[1]] = mixture, own
    batch, (n_mics, n_talkers, lengths) = batch.to(device).double().requires_grad_(), zip(*SHAPES, strict=True)
    found = separator(
        batch, activity=activity.to(device), lengths=lengths, n_mics=n_mics, n_talkers=torch.tensor(n_talkers)
    )
    (gradients,) = torch.autograd.grad(found.square().sum(), batch)
    assert found.shape == (len(items), 4, 24_000)
    for (mixture, own), tracks, gradient in zip(items, found, gradients, strict=True):
        alone = separator(mixture := mixture.to(device).double().requires_grad_(), activity=own.to(device))
        (wanted,) = torch.autograd.grad(alone.square().sum(), mixture)
        for padded, value in ((tracks, alone), (gradient, wanted)):
            widths = 0, padded.shape[1] - value.shape[1], 0, len(padded) - len(value)
            assert error_db(padded + 1e-12, torch.nn.functional.pad(value, widths)) < -60


def test_a_ragged_batch_names_the_item_at_fault():
    batch, separator = torch.stack([spoken(array_of(3))[0]] * 3), tg.GuidedIVA(None, n_iter=2)
    batch[2, 1] = 0
    with pytest.warns(tg.InputWarning, match="item 2: channel 1 is dead"):
        assert torch.equal(separator(batch, n_mics=[2, 1, 3], n_talkers=[2, 1, 2])[1, 0], batch[1, 0])
    batch[2, 0, 5] = torch.nan
    for counts, message in (([2, 2, 3], "NaN or infinity in item 2"), ([2, 4, 3], "from 1 to 3")):
        with pytest.raises(tg.InputError, match=message):
            separator(batch, n_mics=counts)


def test_the_iteration_that_spares_a_gpu_its_wait_is_the_absolute_value():
    gaps = torch.rand(6, 6).triu(1) * 1e-3
    matrices = torch.sinc(2 * torch.linspace(0, 8000, 200)[:, None, None] * (gaps + gaps.T))
    values, vectors = torch.linalg.eigh(matrices)
    assert (
        values.min() < -0.1
        and (absolute_by_iteration(matrices) - vectors * values.abs()[:, None] @ vectors.mT).abs().max() < 1e-4
    )


def test_an_old_state_dict_says_that_it_changes_the_revision():
    with pytest.warns(tg.InputWarning, match="now has revision=3"):
        tg.GuidedIVA(PAIR).load_state_dict(torch.load(ROOT / "tests/stored/default-state-dict-3.pt"))
    tg.GuidedIVA(PAIR, revision=3).load_state_dict(torch.load(ROOT / "tests/stored/default-state-dict-3.pt"))


@pytest.mark.slow
def test_each_rank_keeps_its_array_and_an_unused_prior_does_not_stop_training(tmp_path):
    (tmp_path / "train.py").write_text("""
import torch, torchgiva as tg
torch.distributed.init_process_group("gloo")
mics = tg.MicArray.circular(2 + torch.distributed.get_rank(), 0.05)
model = torch.nn.parallel.DistributedDataParallel(tg.GuidedIVA(mics, n_iter=2, learn_prior=True, backend="torch"))
for _ in range(3):
    model(torch.randn(1, len(mics), 8000, requires_grad=True), activity=torch.eye(2)).square().mean().backward()
print("kept", torch.equal(model.module.positions, mics.positions))
torch.distributed.destroy_process_group()
""")
    assert torchrun(tmp_path / "train.py").count("True") == 2


TURNS = [(0, 0.5, 3.5), (1, 2.5, 6.0), (0, 5.0, 8.5)]


@pytest.fixture
def corpus(tmp_path):
    """The cuts of two meetings on different arrays, and each cut's talker at the first microphone."""
    recordings, supervisions, truth = [], [], {}
    for name, n_mics in (("a", 2), ("b", 4)):
        images = plane_waves(array_of(n_mics), DOA, in_turns(TURNS, 9))
        path = write_audio(tmp_path / f"{name}.wav", images.sum(0) + 3e-4 * torch.randn(images.shape[1:]))
        recordings.append(lhotse.Recording.from_file(path))
        for number, (who, start, end) in enumerate(TURNS):
            own = f"{name}{number}", name, start, end - start, list(range(n_mics)), "HELLO"
            supervisions.append(lhotse.SupervisionSegment(*own, speaker=str(who)))
            truth[own[0]] = images[who, 0, round(start * RATE) : round(end * RATE)]
    cuts = lhotse.CutSet.from_manifests(lhotse.RecordingSet(recordings), lhotse.SupervisionSet(supervisions))
    return cuts.trim_to_supervisions(keep_overlapping=False, keep_all_channels=True).to_eager(), truth


@pytest.mark.parametrize("n_workers", [0, slow(1)])
def test_lhotses_dataset_gets_each_cut_enhanced(corpus, n_workers):
    cuts, truth = corpus
    dataset = K2SpeechRecognitionDataset(return_cuts=True, input_strategy=EnhancedInputs(cuts))
    (batch,) = torch.utils.data.DataLoader(
        dataset, None, sampler=SimpleCutSampler(cuts, max_cuts=6), num_workers=n_workers
    )
    for audio, count, cut in zip(
        batch["inputs"], batch["supervisions"]["num_samples"], batch["supervisions"]["cut"], strict=True
    ):
        assert error_db(audio[:count], truth[cut.supervisions[0].id]) < -15 and not audio[count:].any()
    features = K2SpeechRecognitionDataset(input_strategy=EnhancedInputs(cuts, extractor=lhotse.Fbank()))[cuts]
    assert features["inputs"].shape == (6, 350, 80) and features["supervisions"]["num_frames"].max() == 350


@pytest.mark.parametrize("labels", ["cuts", "supervisions"])
def test_speed_perturbed_cuts_know_who_else_speaks_and_train_the_front_end(corpus, labels):
    faster, front_end = corpus[0].perturb_speed(1.1).to_eager(), tg.GuidedIVA(None, learn_postfilter=True)
    plain = [own.with_offset(cut.start) for cut in corpus[0] for own in cut.supervisions]
    if labels == "supervisions":
        plain = [lhotse.utils.fastcopy(own, recording_id=own.id[0]) for own in plain]
    batch = ContextDataset(faster if labels == "cuts" else plain, context=1)[faster]
    assert batch.n_mics.tolist() == [2] * 3 + [4] * 3 and batch.n_talkers.tolist() == [2] * 6
    assert batch.activity[0].sum(1).tolist() == pytest.approx([300 / 1.1, 100 / 1.1 + 100], abs=2)
    audio, lengths = batch.enhance(front_end)
    assert lengths.tolist() == [cut.num_samples for cut in faster]
    assert all(
        gradient.isfinite().all()
        for gradient in torch.autograd.grad(audio.square().sum(), list(front_end.parameters()))
    )


def test_shar_archives_and_mixed_cuts_bring_their_own_sound(corpus, tmp_path):
    cuts, _ = corpus
    (tmp_path / "shar").mkdir()
    cuts.to_shar(tmp_path / "shar", fields={"recording": "wav"})
    stored = lhotse.CutSet.from_shar(in_dir=tmp_path / "shar").to_eager()
    batch = ContextDataset(stored)[stored]
    assert batch.lengths.tolist() == [cut.num_samples for cut in cuts] and batch.n_talkers.tolist() == [1] * 6
    padded = lhotse.CutSet([cuts[0].to_mono()[0].pad(4.0)])
    assert EnhancedInputs(padded)(padded)[0].shape == (1, 4 * RATE)


@pytest.mark.parametrize("kind", ["faster", "shar", "padded"])
def test_batch_takes_what_only_lhotse_can_load(corpus, tmp_path, kind):
    cuts, source = corpus[0].subset(first=3), tmp_path / ("shar" if kind == "shar" else "cuts.jsonl")
    if kind == "shar":
        source.mkdir()
        cuts.to_shar(source, fields={"recording": "wav"})
    else:
        cuts = cuts.perturb_speed(1.1) if kind == "faster" else lhotse.CutSet([cut.pad(4.0) for cut in cuts])
        cuts.to_file(source)
    assert not separate_dataset(source, tmp_path / "o", progress=False).failed
    rows = {row["id"]: row for row in read_jsonl(tmp_path / "o/separated.jsonl")}
    for said in (cut.supervisions[0] for cut in cuts):
        assert (rows[said.id]["duration"], rows[said.id]["text"]) == (pytest.approx(said.duration, abs=1e-3), "HELLO")
    assert not separate_dataset(source, tmp_path / "o", progress=False).done


def test_batch_runs_no_command_that_a_perturbed_cut_names(corpus, tmp_path):
    cut = next(iter(corpus[0].perturb_speed(1.1))).to_dict()
    cut["recording"]["sources"][0] |= {"type": "command", "source": f"touch {tmp_path / 'ran'}"}
    summary = separate_dataset(write_jsonl(tmp_path / "cuts.jsonl", [cut]), tmp_path / "o", progress=False)
    assert "never fetched or run" in summary.failures.read_text() and not (tmp_path / "ran").exists()


def test_a_lone_talker_is_not_taken_for_the_background():
    clean = in_turns([(0, 1, 5)], 6)[0]
    room = QuickRoom(np.random.default_rng(0), PAIR.positions.numpy(), 0.4)
    image = torch.from_numpy(convolve(clean.numpy(), room.response(60, 1.2)))
    mixture, activity = image + 0.03 * image.std() * torch.randn(image.shape), torch.tensor([[0.0, 1, 1, 1, 1, 0]])
    now, before = (
        error_db(tg.GuidedIVA(None, postfilter="off", revision=revision)(mixture, activity=activity)[0], image[0])
        for revision in (5, 4)
    )
    assert now < -12 and before > -6
