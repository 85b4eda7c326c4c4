"""Time and peak memory of a call."""

import ctypes
import gc
import math
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor

from support.simulation.rooms import SAMPLE_RATE, circle, mix, shoebox
from torchgiva.cli.demo import SAMPLE


def clips(n_items: int, n_mics: int, seconds: float = 10) -> Tensor:
    """Mixed noise whose loudness changes like speech. The work does not depend on the content."""
    generator, n_samples = torch.Generator().manual_seed(0), round(seconds * SAMPLE_RATE)
    loudness = torch.rand(n_items, n_mics, n_samples // 1600 + 1, generator=generator).repeat_interleave(1600, -1)
    sources = torch.randn(n_items, n_mics, n_samples, generator=generator) * loudness[..., :n_samples] ** 2
    return 0.02 * torch.randn(n_mics, n_mics, generator=generator) @ sources


def in_a_room(n_mics: int, seconds: int) -> Tensor:
    """The demo's two voices at 45° and 135°, around a circle of radius 0.1 m: (mics, samples)."""
    voices = [np.resize(voice, seconds * SAMPLE_RATE) for voice in soundfile.read(SAMPLE)[0].T[2:]]
    room = shoebox([6, 5, 3], 0.3, circle(n_mics, 0.1), [45, 135], 1.2)
    return torch.tensor(mix(voices, room, 20, np.random.default_rng(0)).mixture).float()


def header(*names: str) -> None:
    print("|", " | ".join(names), "|\n|" + " --- |" * len(names))


def row(*cells: object) -> None:
    print("|", " | ".join(f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def taking_turns(calls: dict[str, Callable[[], object]], rounds: int = 3) -> dict[str, float]:
    """Each call's fastest seconds, after one round of warming up. In turns, a slow spell hits them all."""
    times = [{name: best_seconds(call, 1e-9) for name, call in calls.items()} for _ in range(rounds + 1)]
    return {name: min(one[name] for one in times) for name in calls}


def best_seconds(call: Callable[[], object], budget: float = 3.0) -> float:
    """The fastest of as many calls as fit `budget` seconds: at least one."""
    times: list[float] = []
    while sum(times) < budget and len(times) < 20:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def status_mb(name: str) -> float:
    return int(re.findall(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def time_and_peak(call: Callable[[], object], budget: float = 3.0) -> tuple[float, float]:
    """Seconds, and the most resident memory in MB that the call adds (Linux with glibc only)."""
    if sys.platform != "linux":
        return best_seconds(call, budget), math.nan
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
    before, seconds = status_mb("VmRSS"), best_seconds(call, 1e-9)
    peak = status_mb("VmHWM") - before
    return (seconds if seconds > budget else min(seconds, best_seconds(call, budget))), peak


def tensor_memory(call: Callable[[], object]) -> tuple[float, float]:
    """MB of tensors that the call allocates: at their peak, and still held by its result."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as profile:
        result = call()
    del result
    events = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]  # type: ignore[union-attr]
    held = peak = 0
    for event in sorted(events, key=lambda event: event.start_ns()):
        held += event.nbytes()
        peak = max(peak, held)
    return peak / 1e6, held / 1e6
