"""GPUs, as far as they can be checked without one, and what happens when memory runs out."""

import warnings

import pytest
import torch
from helpers import DOA, PAIR, RATE, ROOT, error_db, run_python, slow, spoken

import torchgiva as tg
from torchgiva.backends import agreement
from torchgiva.dataset.running import devices
from torchgiva.dataset.running.ranks import own_shard
from torchgiva.diarization.tracks import Tracks


@pytest.mark.skipif(
    not (torch.version.cuda and hasattr(torch._C, "_ensureCUDADeviceGuardSet")) or torch.cuda.is_available(),
    reason="needs a recent CUDA build of PyTorch, and no GPU",
)
@pytest.mark.parametrize(
    "check", [slow("forward"), slow("backward"), slow("commands"), "waits", slow("without_triton")]
)
def test_on_a_pretended_gpu(check):
    assert "all agree" in run_python(ROOT / "tests/pretended_gpu.py", check)


@pytest.fixture
def gpus(monkeypatch):
    def count(n_gpus, broken):
        monkeypatch.setattr(torch.cuda, "device_count", lambda: n_gpus)
        monkeypatch.setattr(devices, "_problem", lambda device: "old driver" if device.index in broken else None)

    return count


@pytest.mark.parametrize(("broken", "used"), [({0, 1, 2}, "cpu"), ({1}, "cuda:0,cuda:2")])
def test_a_gpu_that_does_not_work_gives_one_warning(gpus, recwarn, broken, used):
    gpus(3, broken)
    assert own_shard(None, "auto", "local")[2] == used
    assert ["old driver" in str(warning.message) for warning in recwarn] == [True]


def test_a_rank_takes_the_next_gpu_that_works_and_cuda_is_not_given_up_silently(gpus, monkeypatch):
    gpus(3, {2})
    for name, value in {"RANK": "2", "LOCAL_RANK": "2", "WORLD_SIZE": "3"}.items():
        monkeypatch.setenv(name, value)
    with pytest.warns(tg.InputWarning, match="cuda:2 cannot be used"):
        assert own_shard(None, "auto", "local") == (2, 3, "cuda:0")
    gpus(1, {0})
    with pytest.raises(tg.InputError, match="--device cpu"):
        devices.resolve_devices("cuda")


def test_a_passing_lack_of_memory_does_not_turn_a_kernel_off():
    def fail():
        raise torch.OutOfMemoryError("out of memory")

    with warnings.catch_warnings(action="error"):
        assert [agreement.is_trusted(fail, "a kernel", measure) for measure in (fail, lambda: -100)] == [False, True]


def test_what_does_not_fit_the_memory_goes_in_shorter_blocks(monkeypatch):
    def limited(function, place):
        def call(*given, **more):
            if given[place].shape[-1] > 18 * RATE:
                refusals.append(function.__name__)
                raise torch.OutOfMemoryError("out of memory")
            return function(*given, **more)

        return call

    refusals, gates = [], (torch.arange(24 * RATE) // (3 * RATE) % 2 == torch.arange(2)[:, None]).float()
    mixture, images = spoken(seconds=24, gates=gates)
    monkeypatch.setattr(tg.GuidedIVA, "separate", limited(tg.GuidedIVA.separate, 1))
    monkeypatch.setattr(Tracks, "of", limited(Tracks.of, 0))
    assert error_db(tg.separate_long(tg.GuidedIVA(PAIR), mixture, DOA), images) < -15 and refusals == ["separate"]
    assert error_db(tg.separate(mixture, RATE).waveform, images) < -12 and refusals == ["separate", "of", "separate"]
