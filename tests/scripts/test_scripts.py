"""A few steps of each recipe and script, on made-up speech."""

import csv
import gzip
import zipfile
from importlib import import_module

import numpy as np
import pytest
import torch
import train_unrolled
from helpers import PAIR, ROOT, run_python, spoken, torchrun, write_audio
from support.evaluation.sms import corpus_scenes
from support.script_config import load_config
from support.training.unrolled import unrolled_stages

import torchgiva as tg
from torchgiva.revisions import LATEST

SCRIPTS = ROOT / "scripts"


def assigned(**settings):
    return [f"--set={name}={value}" for name, value in settings.items()]


def train(name, speech, output, **settings):
    import_module(f"train_{name}").main([str(speech), "-o", str(output), *assigned(**settings)], standalone_mode=False)


def test_the_source_model_recipe_writes_a_trained_model(speech, tmp_path):
    train("source_model", speech, tmp_path, rooms=1, seconds=1, batch_size=1, test_scenes=1, test_seconds=1, steps=2)
    trained = tg.GuidedIVA.load(tmp_path / "model.pt", PAIR)
    assert trained.source_model.exit.weight.any() and trained.settings.revision == LATEST and trained.postfilter


@pytest.mark.slow
def test_the_source_model_recipe_resumes_under_torchrun(speech, tmp_path):
    small = assigned(rooms=1, seconds=1, batch_size=1, test_scenes=1, test_seconds=1)
    recipe = [SCRIPTS / "train_source_model.py", speech, "-o", tmp_path, *small]
    assert "| neural, 5 iterations |" in run_python(*recipe, *assigned(steps=2))
    assert "resuming after step 2" in torchrun(*recipe, *assigned(steps=4))
    assert len(torch.load(tmp_path / "checkpoint.pt")["losses"]) == 4
    assert tg.GuidedIVA.load(tmp_path / "model.pt", PAIR).source_model.exit.weight.any()


@pytest.mark.parametrize(
    ("name", "weights"),
    [("postfilter", "offline-2.npz"), ("early_postfilter", "early-1.npz"), ("live_postfilter", "causal-2.npz")],
)
def test_the_post_filter_recipes_resume_and_write_what_the_package_reads(speech, tmp_path, name, weights, monkeypatch):
    monkeypatch.setattr(
        "support.simulation.training_scenes.random_array", lambda rng: PAIR.positions.numpy() - [0.05, 0, 0]
    )
    for steps in (1, 2):
        train(name, speech, tmp_path, scenes=1, steps=steps, batch_frames=64)
    made, shipped = np.load(tmp_path / weights), np.load(ROOT / "torchgiva/postfilter" / weights)
    assert {key: made[key].shape for key in made} == {key: shipped[key].shape for key in shipped}
    assert len(torch.load(tmp_path / "checkpoint.pt")["losses"]) == 2


def test_a_run_of_the_first_source_model_recipe_goes_on_through_revision_1(speech, tmp_path):
    stored = gzip.decompress((ROOT / "tests/stored/source-model-checkpoint-1.pt.gz").read_bytes())
    (tmp_path / "checkpoint.pt").write_bytes(stored)
    small = {"rooms": 1, "seconds": 1, "batch_size": 1, "test_scenes": 1, "test_seconds": 1, "channels": 2}
    for steps in (2, 3):
        train("source_model", speech, tmp_path, steps=steps, **small)
    assert tg.GuidedIVA.load(tmp_path / "model.pt", PAIR).settings.revision == 1
    assert len(torch.load(tmp_path / "checkpoint.pt")["losses"]) == 3


@pytest.mark.slow
def test_the_papers_experiment(speech, tmp_path):
    run_python(SCRIPTS / "reproduce_paper.py", speech, "--quick", "-o", tmp_path)
    rows = list(csv.DictReader((tmp_path / "summary.csv").read_text().splitlines()))
    assert [row["method"] for row in rows[:4]] == ["AuxIVA", "GC AuxIVA", "GC gradIVA", "default"]
    assert rows[1]["paper_sir"] == "24.62" and float(rows[3]["sir"]) > 10
    assert all((tmp_path / name).read_bytes().startswith(b"\x89PNG") for name in ("quality.png", "cost.png"))


@pytest.mark.slow
def test_the_benchmark_runs_every_peer():
    out = run_python(SCRIPTS / "benchmark.py", "peers", "--n-iter", 1, "--mics", 2)
    assert all(f"| 2 | {name}" in out for name in ("pyroomacoustics", "ssspy", "torchiva", "torchgiva torch"))


@pytest.fixture
def site(tmp_path):
    run_python("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    return tmp_path / "site"


def test_the_wheel_holds_the_whole_package(site):
    assert (site / "torchgiva/py.typed").exists()
    files = [path for path in (ROOT / "torchgiva").rglob("*") if path.suffix in (".py", ".npz", ".flac", ".typed")]
    assert files and [path for path in files if not (site / path.relative_to(ROOT)).exists()] == []


@pytest.mark.slow
def test_the_wheel_runs_the_demo_outside_the_checkout(site, tmp_path):
    program = f"import sys; sys.path.insert(0, {str(site)!r}); "
    program += "import torchgiva.cli as c; print(c.__file__); c.main()"
    out = run_python("-c", program, "demo", "-o", tmp_path)
    assert out.startswith(str(tmp_path)) and "order is right" in out


@pytest.mark.slow
def test_the_recipe_of_the_judges_resumes_and_writes_what_the_package_reads(data, tmp_path):
    small = "voice_steps=20", "scenes=8", "epochs=6", "crowded_scenes=6", "later_epochs=6", "pair_steps=20"
    command = SCRIPTS / "train_judges.py", data, "-o", tmp_path, *(part for one in small for part in ("--set", one))
    assert ["epoch 6" in run_python(*command) for _ in range(2)] == [True, False]
    made, shipped = np.load(tmp_path / "judges.npz"), np.load(ROOT / "torchgiva/diarization/classifiers-2.npz")
    assert {name: array.shape for name, array in made.items()} == {name: array.shape for name, array in shipped.items()}
    assert all(np.isfinite(array).all() for array in made.values())


@pytest.mark.slow
def test_the_unrolled_recipe_trains_both_networks_on_folders_and_resumes(tmp_path, capsys):
    mixture, images = spoken(seconds=2)
    for name, sound in (("mix", mixture), ("s1", images[:1]), ("s2", images[1:])):
        write_audio(tmp_path / name / "a.wav", sound)
    own = {"sample_rate": 16_000, "seconds": 1.5, "n_iter": 2, "width": 16, "depth": 1, "batch_size": 1}
    for steps in (2, 3):
        assigned = [f"--set={name}={value}" for name, value in (own | {"steps": steps}).items()]
        train_unrolled.main([str(tmp_path), "-o", str(tmp_path / "out"), *assigned], standalone_mode=False)
    assert "resuming after step 2" in capsys.readouterr().out
    trained = tg.GuidedIVA.load(tmp_path / "out/model.pt", None, **unrolled_stages(own))
    assert trained.source_model.network.exit.weight.any() and trained.own_postfilter.network.exit.weight.any()
    assert load_config("train_unrolled.yaml", ROOT / "configs/train_unrolled_gpu.yaml", [])["width"] == 128


def test_the_benchmark_reads_the_corpus_of_sms_wsj(tmp_path):
    parts = 0.1 * torch.randn(2, 2, 6, 900)
    write_audio(tmp_path / "observation/test_eval92/a.wav", parts.sum((0, 1)))
    for name, talkers in zip(("early", "tail"), parts, strict=True):
        for number, sound in enumerate(talkers):
            write_audio(tmp_path / name / f"test_eval92/a_{number}.wav", sound)
    ((mixture, images),) = corpus_scenes(tmp_path)
    assert mixture.shape == (6, 900) and abs(images - parts.sum(0)[:, 0].numpy()).max() < 1e-6
