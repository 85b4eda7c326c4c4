"""A few steps of each recipe and script, on made-up speech."""

import csv
import re
import socket
import zipfile
from importlib import import_module

import numpy as np
import pytest
import torch
from helpers import PAIR, RATE, ROOT, bursts, run_python, write_audio

import torchgiva as tg

SCRIPTS = ROOT / "scripts"


@pytest.fixture
def speech(tmp_path):
    for talker in range(4):
        write_audio(
            tmp_path / f"speech/{talker}/1/{talker}-1-0.flac", bursts(1, RATE + 3000 * talker, talker), subtype="PCM_16"
        )
        (tmp_path / f"speech/{talker}/1/{talker}-1.trans.txt").write_text(f"{talker}-1-0 HI THERE\n")
    return tmp_path / "speech"


def assigned(**settings):
    return [f"--set={name}={value}" for name, value in settings.items()]


def train(name, speech, output, **settings):
    import_module(f"train_{name}").main([str(speech), "-o", str(output), *assigned(**settings)], standalone_mode=False)


def test_the_source_model_recipe_writes_a_trained_model(speech, tmp_path):
    train("source_model", speech, tmp_path, rooms=1, seconds=1, batch_size=1, test_scenes=1, test_seconds=1, steps=2)
    assert tg.GuidedIVA.load(tmp_path / "model.pt", PAIR).source_model.exit.weight.any()


@pytest.mark.slow
def test_the_source_model_recipe_resumes_under_torchrun(speech, tmp_path):
    small = assigned(rooms=1, seconds=1, batch_size=1, test_scenes=1, test_seconds=1)
    recipe = [SCRIPTS / "train_source_model.py", speech, "-o", tmp_path, *small]
    assert "gain over the best classical model" in run_python(*recipe, *assigned(steps=2))
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    assert "resuming after step 2" in run_python(*torchrun, *recipe, *assigned(steps=4), GLOO_SOCKET_IFNAME="lo")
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
    made, shipped = np.load(tmp_path / weights), np.load(ROOT / "torchgiva/stages/postfilter" / weights)
    assert {key: made[key].shape for key in made} == {key: shipped[key].shape for key in shipped}
    assert len(torch.load(tmp_path / "checkpoint.pt")["losses"]) == 2


def test_the_ctc_recipe_learns(speech, tmp_path, capsys):
    train("ctc", speech, tmp_path, rooms=1, steps=6, batch_size=2)
    out = capsys.readouterr().out
    first, last = map(float, re.search(r"CTC loss: (\S+) .*, (\S+) in", out).groups())
    assert last < first and re.search(r"front end: (\d+) of \1 tensors changed", out)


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
