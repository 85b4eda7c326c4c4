"""Worker processes. With two CPUs as devices they only decode and write, as they do beside GPUs."""

import errno
import multiprocessing
import os
import signal

import pytest
import soundfile
import torch
from helpers import DOA, RATE, SMALL, in_turns, read_jsonl, scene, write_audio, write_jsonl

from torchgiva.dataset import separate_dataset
from torchgiva.dataset.results.accounting import Accounts
from torchgiva.dataset.running import disk_to_disk
from torchgiva.dataset.running.disk_to_disk import Worker
from torchgiva.dataset.running.on_device import Processor
from torchgiva.errors import Doubt
from torchgiva.io.recording import Recording
from torchgiva.machine import forks, workers

pytestmark = pytest.mark.skipif(not forks.can_fork(), reason="needs Linux")
BESIDE = "cpu,cpu"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Eight items, each a batch of its own. The last has its turns found."""
    write_audio(tmp_path / "a.wav", scene()[0])
    write_audio(tmp_path / "call.wav", in_turns([(0, 0.2, 3), (1, 3.2, 6)], 6) + 1e-4 * torch.randn(2, 6 * RATE))
    rows = [{"id": f"c{k}", "audio": "a.wav", "doa": [DOA[0] + k, DOA[1]], "mics": "linear:2:0.1"} for k in range(7)]
    manifest = write_jsonl(tmp_path / "m.jsonl", [*rows, {"id": "call", "audio": "call.wav"}])
    monkeypatch.setattr(workers, "core_limit", lambda: 64)

    def run(name, count, device="cpu", memory_mb=0):
        monkeypatch.setattr(torch, "get_num_threads", lambda: count)
        how = {"settings": SMALL, "memory_mb": memory_mb, "device": device, "progress": False}
        return separate_dataset(manifest, tmp_path / name, **how)

    return run


def fatal(pieces, folder, name, *more, write=disk_to_disk.write_talkers):
    if name == "c1" and multiprocessing.parent_process():
        os.kill(os.getpid(), signal.SIGKILL)
    return write(pieces, folder, name, *more)


def assert_same_files(folder, other):
    assert read_jsonl(folder / "separated.jsonl") == read_jsonl(other / "separated.jsonl")
    for path in folder.rglob("*.wav"):
        assert (soundfile.read(path)[0] == soundfile.read(other / path.relative_to(folder))[0]).all()


def test_any_number_of_workers_gives_the_same_files(run, tmp_path, monkeypatch):
    def noting(worker, jobs, process=Worker.process):
        (tmp_path / f"{os.getpid()}.pid").touch()
        return process(worker, jobs)

    monkeypatch.setattr(Worker, "process", noting)
    assert run("one", 1).done == 8 and len(list(tmp_path.glob("*.pid"))) == 1
    assert run("three", 3).done == 8 and len(list(tmp_path.glob("*.pid"))) == 4
    assert not multiprocessing.active_children()
    assert_same_files(tmp_path / "one", tmp_path / "three")


def test_beside_a_device_all_workers_decode_and_write_a_part_of_its_batch(run, tmp_path, monkeypatch):
    def noted(owner, name):
        function = getattr(owner, name)

        def call(*given):
            if multiprocessing.parent_process():
                (tmp_path / f"{os.getpid()}.{name}").touch()
            return function(*given)

        monkeypatch.setattr(owner, name, call)

    steps = {"read": Recording, "separate_batch": Processor, "write_talkers": disk_to_disk}
    for name, owner in steps.items():
        noted(owner, name)
    assert run("one", 1, BESIDE, 100).done == run("three", 3, BESIDE, 100).done == 8
    assert [len(list(tmp_path.glob(f"*.{name}"))) for name in steps] == [3, 0, 3]
    assert not multiprocessing.active_children()
    assert_same_files(tmp_path / "one", tmp_path / "three")


def test_beside_a_device_an_item_keeps_its_warning_and_fails_alone(run, tmp_path, monkeypatch):
    def reading(recording, *span, read=Recording.read):
        if multiprocessing.parent_process():
            recording.note([Doubt.of("truncated", "it ends early")])
        return read(recording, *span)

    monkeypatch.setattr(Recording, "read", reading)
    write_audio(tmp_path / "nan.wav", scene()[0] * torch.nan)
    rows = read_jsonl(tmp_path / "m.jsonl")[:7]
    write_jsonl(tmp_path / "m.jsonl", [rows[0] | {"audio": "nan.wav"}, *rows[1:]])
    (failed,) = read_jsonl(run("out", 2, BESIDE, 100).failures)
    assert failed["id"] == "c0" and "NaN" in failed["error"]
    assert [row["warnings"] for row in read_jsonl(tmp_path / "out/separated.jsonl")] == [["it ends early"]] * 6


def test_beside_a_device_a_worker_that_dies_costs_only_its_part_of_a_batch(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(disk_to_disk, "write_talkers", fatal)
        summary = run("out", 3, BESIDE, 100)
    assert summary.done == 5 and [row["id"] for row in read_jsonl(summary.failures)] == ["c0", "c1", "c2"]
    assert run("out", 3, BESIDE, 100).done == 3


def test_beside_a_device_a_full_disk_stops_the_run(run, monkeypatch):
    def full(*given):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(disk_to_disk, "write_talkers", full)
    with pytest.raises(OSError, match="No space"):
        run("out", 2, BESIDE)
    assert not multiprocessing.active_children()


@pytest.mark.parametrize("device", ["cpu", BESIDE])
def test_a_worker_that_dies_costs_only_its_item(run, monkeypatch, device):
    with monkeypatch.context() as patch:
        patch.setattr(disk_to_disk, "write_talkers", fatal)
        summary = run("out", 2, device)
    (failed,) = read_jsonl(summary.failures)
    assert summary.done == 7 and failed["id"] == "c1" and "died" in failed["error"]
    assert run("out", 2, device).done == 1


@pytest.mark.parametrize("device", ["cpu", BESIDE])
def test_an_interrupt_ends_the_workers_and_the_run_resumes(run, monkeypatch, device):
    def interrupting(accounts, outcome, account=Accounts.account):
        account(accounts, outcome)
        if accounts.report.done == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Accounts, "account", interrupting)
        run("out", 2, device)
    assert not multiprocessing.active_children()
    summary = run("out", 2, device)
    assert (summary.skipped, summary.done) == (3, 5)
