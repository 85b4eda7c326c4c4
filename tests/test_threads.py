"""Threads on a machine that others use too."""

import platform
import subprocess
import sys

import pytest
import torch
from helpers import DOA, PAIR, QUICK, scene

import torchgiva as tg
from torchgiva.machine import threads


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize(("others", "free"), [(0.1, None), (0.6, 7), (1.0, 7), (5.2, 3), (30, 1)])
def test_the_free_cores_follow_what_others_used(monkeypatch, others, free):
    now = threads.time.monotonic()
    looks = iter([threads._Usage(now - 2, 10.0, 8), threads._Usage(now, 10 + 2 * others, 8)])
    monkeypatch.setattr(threads, "_usage", lambda: next(looks))
    assert threads._Load().free_cores() == free


@pytest.mark.skipif(threads._usage() is None, reason="needs Linux")
def test_own_work_does_not_count_as_others(monkeypatch):
    before = threads._usage().by_others
    monkeypatch.setattr(threads.time, "process_time", lambda clock=threads.time.process_time: clock() + 100)
    assert threads._usage().by_others - before == pytest.approx(-100, abs=20)


@pytest.mark.skipif(threads._setters() is None, reason="needs OpenMP")
def test_a_call_takes_the_free_cores_and_leaves_the_setting_as_it_was(three_threads, monkeypatch):
    class Counting(torch.nn.Module):
        def forward(self, power):
            counts.append(torch.get_num_threads())
            return 1 / (power.mean(2) + 1e-3)

    separator = tg.GuidedIVA(PAIR, source_model=Counting(), **QUICK)
    for free, expected in ((2, 2), (None, 3), (5, 3)):
        counts = []
        monkeypatch.setattr(threads._load, "free_cores", lambda free=free: free)
        separator(scene()[0], DOA)
        assert set(counts) == {expected} and torch.get_num_threads() == 3


@pytest.mark.skipif(threads._setters() is None, reason="needs OpenMP")
def test_a_long_job_gets_its_threads_back(three_threads, monkeypatch):
    monkeypatch.setattr(threads._load, "free_cores", iter([1, None]).__next__)
    with threads.on_free_cores():
        with threads.on_free_cores():
            assert torch.get_num_threads() == 3
        assert torch.get_num_threads() == 1


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is set")
@pytest.mark.parametrize("is_reused", [False, True])
def test_a_worker_finds_the_memory_that_it_freed_again(is_reused):
    script = f"""
import resource
from concurrent.futures import ThreadPoolExecutor
from torchgiva.machine.heap import reuse_freed_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
    b"x" * (100 << 20)
    return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

if {is_reused}:
    reuse_freed_memory()
print(*ThreadPoolExecutor(1).submit(lambda: [faults(), faults()]).result())
"""
    first, second = map(int, subprocess.check_output([sys.executable, "-c", script]).split())
    assert (second < first / 10) == is_reused
