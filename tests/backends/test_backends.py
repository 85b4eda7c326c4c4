import importlib.util
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import DOA, PAIR, ROOT, SMALL, array_of, error_db, run_python, scene
from hypothesis import given
from hypothesis import strategies as st
from kernel_cases import check_degenerate, check_shape
from support.measuring import clips, tensor_memory

import torchgiva as tg
from torchgiva import backends
from torchgiva.backends.cpu import threads
from torchgiva.backends.cpu.compiler import compile_kernel
from torchgiva.backends.cpu.mixture import NumbaMixture

needs_triton = pytest.mark.skipif(importlib.util.find_spec("triton") is None, reason="Triton is not installed")


@pytest.mark.parametrize(("n_mics", "n_rows"), [(2, 1), (2, 2), (3, 3), (4, 2), (5, 2), (6, 3), (7, 2), (8, 8)])
@given(n_bins=st.integers(1, 50), n_frames=st.integers(30, 70), scale=st.sampled_from([None, "absolute", "adaptive"]))
def test_cpu_kernel_matches_the_reference(n_mics, n_rows, n_bins, n_frames, scale):
    check_shape("numba", "cpu", n_mics, n_rows, n_bins, n_frames, scale)


def test_cpu_kernel_in_double_precision_and_on_degenerate_input():
    check_shape("numba", "cpu", 3, 3, 37, 33, "adaptive", torch.complex128)
    check_degenerate("numba", "cpu")


@pytest.mark.parametrize("build", [tg.GuidedIVA, tg.GuidedIVA.paper])
def test_the_kernel_covers_the_default_and_the_paper(build, monkeypatch):
    expected = build(PAIR, backend="torch", **SMALL)(scene()[0], DOA)
    monkeypatch.setattr(NumbaMixture, "products", property(lambda self: pytest.fail("the reference ran")))
    assert error_db(build(PAIR, backend="numba", **SMALL)(scene()[0], DOA), expected) < -70


@pytest.mark.skipif("AVX" not in torch.backends.cpu.get_cpu_capability(), reason="reads AVX code")
def test_the_generated_code_is_vectorised():
    code = compile_kernel("iterate", 4, 4, 32, use_cache=False)._library.get_asm_str()
    assert len(re.findall(r"vfn?m(?:add|sub)\d+ps.*%[yz]mm", code)) > 200
    assert not re.findall(r"v(?:fn?m(?:add|sub)\d+|mul|add)ss", code)


@pytest.mark.parametrize("has_openmp", [True, False])
def test_threads_do_not_change_the_result(has_openmp, monkeypatch):
    if not has_openmp:
        monkeypatch.setattr(threads, "_openmp_parallel", lambda: None)
    separator, mixture, before = tg.GuidedIVA(PAIR, backend="numba", **SMALL), scene()[0], torch.get_num_threads()
    expected = separator(mixture, DOA)
    torch.set_num_threads(3)
    try:
        with ThreadPoolExecutor(2) as pool:
            results = list(pool.map(lambda _: separator(mixture, DOA), range(4)))
    finally:
        torch.set_num_threads(before)
    assert max(error_db(result, expected) for result in results) < -90


class Separated(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, index):
        return tg.GuidedIVA(PAIR, backend="numba", **SMALL)(scene(seed=index)[0], DOA)


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_dataloader_workers(method):
    before = torch.get_num_threads()
    torch.set_num_threads(2)  # so that the parent's thread pool exists when it forks
    try:
        expected = torch.stack([Separated()[0], Separated()[1]])
        loader = torch.utils.data.DataLoader(Separated(), 2, num_workers=1, multiprocessing_context=method, timeout=120)
        assert error_db(next(iter(loader)), expected) < -90
    finally:
        torch.set_num_threads(before)


def test_import_stays_light_and_compilation_is_cached():
    compile_kernel("iterate", 2, 2, 32)
    program = """
import sys, torchgiva
print(list(sys.modules.keys() & {"numba", "triton", "soundfile", "click", "torchgiva.io", "torch._dynamo"}))
from torchgiva.backends.cpu.compiler import compile_kernel
print(compile_kernel("iterate", 2, 2, 32).cache_hits)
"""
    assert run_python("-c", program).split() == ["[]", "1"]


@pytest.mark.parametrize(
    ("fault", "message"), [(lambda self, rows: 1 / 0, "failed"), (lambda self, rows: self.spec[:, :2], "differs")]
)
def test_auto_falls_back_from_a_faulty_kernel_once(monkeypatch, recwarn, fault, message):
    monkeypatch.setattr(backends, "_checked", {})
    monkeypatch.setattr(NumbaMixture, "apply", fault)
    results = [tg.GuidedIVA(PAIR, backend=name, **SMALL)(scene()[0], DOA) for name in ("auto", "auto", "torch")]
    assert [message in str(warning.message) for warning in recwarn] == [True]
    assert torch.equal(results[0], results[2])


@pytest.mark.parametrize("n_mics", [2, 8])
def test_peak_memory_is_within_six_spectrograms(n_mics):
    separator, waveform = tg.GuidedIVA(array_of(n_mics)), clips(1, n_mics)
    spec = separator.stft.analyze(waveform)
    separator(waveform, DOA)
    assert 1 < tensor_memory(lambda: separator(waveform, DOA))[0] * 1e6 / spec.nbytes <= 6


@needs_triton
def test_triton_matches_the_reference(device):
    interpret = "1" if device.type == "cpu" else "0"
    assert "all agree" in run_python(ROOT / "tests/kernel_cases.py", device, TRITON_INTERPRET=interpret)


@needs_triton
@pytest.mark.parametrize("architecture", [80, 90])
def test_triton_compiles_without_spills(architecture):
    from compile_kernels import COMMON_SIZES, compile_all

    usages = [usage for size in COMMON_SIZES for usage in compile_all(architecture, *size)]
    assert [usage for usage in usages if usage.spilled_bytes or not usage.registers] == []


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_graph_capture():
    spec = torch.randn(2, 2, 65, 40, dtype=torch.complex64, device="cuda")
    expected, graph = tg.functional.iva(spec).sources, torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        found = tg.functional.iva(spec).sources
    graph.replay()
    assert error_db(found, expected) < -90
