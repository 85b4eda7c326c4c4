"""Worker processes on a CPU."""

import multiprocessing
import os
import signal

import pytest
import soundfile
import torch
from helpers import DOA, RATE, SMALL, in_turns, read_jsonl, scene, write_audio, write_jsonl

from torchgiva.dataset import separate_dataset
from torchgiva.dataset.results.accounting import Accounts
from torchgiva.dataset.running.disk_to_disk import Worker
from torchgiva.machine import forks, workers

pytestmark = pytest.mark.skipif(not forks.can_fork(), reason="needs Linux")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Eight items, each a batch of its own. The last has its turns found."""
    write_audio(tmp_path / "a.wav", scene()[0])
    write_audio(tmp_path / "call.wav", in_turns([(0, 0.2, 3), (1, 3.2, 6)], 6) + 1e-4 * torch.randn(2, 6 * RATE))
    rows = [{"id": f"c{k}", "audio": "a.wav", "doa": [DOA[0] + k, DOA[1]], "mics": "linear:2:0.1"} for k in range(7)]
    manifest = write_jsonl(tmp_path / "m.jsonl", [*rows, {"id": "call", "audio": "call.wav"}])
    monkeypatch.setattr(workers, "core_limit", lambda: 64)

    def run(name, count):
        monkeypatch.setattr(torch, "get_num_threads", lambda: count)
        return separate_dataset(manifest, tmp_path / name, settings=SMALL, memory_mb=0, device="cpu", progress=False)

    return run


def test_any_number_of_workers_gives_the_same_files(run, tmp_path, monkeypatch):
    def noting(worker, jobs, process=Worker.process):
        (tmp_path / f"{os.getpid()}.pid").touch()
        return process(worker, jobs)

    monkeypatch.setattr(Worker, "process", noting)
    assert run("one", 1).done == 8 and len(list(tmp_path.glob("*.pid"))) == 1
    assert run("three", 3).done == 8 and len(list(tmp_path.glob("*.pid"))) == 4
    rows = read_jsonl(tmp_path / "one/separated.jsonl")
    assert rows == read_jsonl(tmp_path / "three/separated.jsonl") and not multiprocessing.active_children()
    for path in (tmp_path / "one").rglob("*.wav"):
        other = tmp_path / "three" / path.relative_to(tmp_path / "one")
        assert (soundfile.read(path)[0] == soundfile.read(other)[0]).all()


def test_a_worker_that_dies_costs_only_its_item(run, monkeypatch):
    def fatal(worker, jobs, process=Worker.process):
        if jobs[0].item.id == "c1" and multiprocessing.parent_process():
            os.kill(os.getpid(), signal.SIGKILL)
        return process(worker, jobs)

    with monkeypatch.context() as patch:
        patch.setattr(Worker, "process", fatal)
        summary = run("out", 2)
    (failed,) = read_jsonl(summary.failures)
    assert summary.done == 7 and failed["id"] == "c1" and "died" in failed["error"]
    assert run("out", 2).done == 1


def test_an_interrupt_ends_the_workers_and_the_run_resumes(run, monkeypatch):
    def interrupting(accounts, outcome, account=Accounts.account):
        account(accounts, outcome)
        if accounts.report.done == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Accounts, "account", interrupting)
        run("out", 2)
    assert not multiprocessing.active_children()
    summary = run("out", 2)
    assert (summary.skipped, summary.done) == (3, 5)
