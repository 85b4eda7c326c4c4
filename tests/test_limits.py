"""Living within a job's limits."""

import errno
import os
import tempfile

import pytest
import torch
from helpers import PAIR, SMALL, run_python, scene, write_audio

from torchgiva.dataset import separate_dataset
from torchgiva.dataset.running.disk_to_disk import Worker
from torchgiva.io.recording import Recording
from torchgiva.machine import limits
from torchgiva.machine.workers import count_workers


@pytest.mark.parametrize(
    ("group", "files", "samples_per_second", "count"),
    [
        ("0::/job/step", {"job/memory.max": 8 << 30, "job/step/memory.max": "max"}, 0, 4),
        ("0::/job/step", {"job/memory.max": 8 << 30}, 32 * 48_000, 1),
        ("0::/", {"cpu.max": "250000 100000"}, 0, 3),
        ("4:cpu,cpuacct:/job", {"cpu/job/cpu.cfs_quota_us": 200_000, "cpu/job/cpu.cfs_period_us": 100_000}, 0, 2),
        ("0::/", {"cpu.max": "max 100000", "cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100_000}, 0, 32),
    ],
)
def test_workers_heed_the_limits_of_their_own_control_group(
    tmp_path, monkeypatch, group, files, samples_per_second, count
):
    for name, text in (files | {"own": group}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sysconf", lambda _: 1 << 19)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 32)
    assert count_workers(samples_per_second) == count


def test_a_finished_item_lets_go_of_its_decoded_copy(tmp_path, monkeypatch):
    jobs, process = [], Worker.process
    monkeypatch.setattr(Worker, "process", lambda worker, batch: jobs.extend(batch) or process(worker, batch))
    write_audio(tmp_path / "in/a.flac", scene()[0], subtype="PCM_16")
    assert (
        separate_dataset(tmp_path / "in", tmp_path / "o", mics=PAIR, rttm="auto", settings=SMALL, progress=False).done
        == 1
    )
    assert [job.recording._readers for job in jobs] == [{}]


def test_a_full_temporary_folder_and_a_read_only_output_are_named(tmp_path, monkeypatch, cli):
    audio = write_audio(tmp_path / "a.flac", scene()[0], subtype="PCM_16")
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda: open("/dev/full", "r+b"))  # noqa: SIM115
    with pytest.raises(OSError, match="TMPDIR"):
        Recording([audio], is_ragged=True).read()

    def refuse(dir):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    for command in ("separate", "batch"):
        assert f"{tmp_path} is read-only" in cli(command, audio, "-o", tmp_path / "new/out")[2]


def test_a_name_that_the_terminal_cannot_print_is_escaped(tmp_path):
    audio = write_audio(tmp_path / "會議.wav", scene()[0])
    command = "-m", "torchgiva", "separate", audio, "--mics", "linear:2:0.1", "-o", tmp_path
    assert "\\u6703" in run_python(*command, PYTHONIOENCODING="cp1252")
