import importlib.util
import re
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from unittest import mock

import pytest
import torch
from helpers import DOA, PAIR, ROOT, SMALL, array_of, error_db, random_spec, run_python, scene, slow
from hypothesis import given
from hypothesis import strategies as st
from kernel_cases import check_algebra, check_degenerate, check_gradients, check_per_bin, check_shape
from support.benchmarks.measuring import clips, tensor_memory
from support.benchmarks.meta_counts import count_on_meta

import torchgiva as tg
from torchgiva.backends import agreement
from torchgiva.backends.cpu import compiler, threads
from torchgiva.backends.cpu.compiler import compile_kernel
from torchgiva.backends.cpu.mixture import NumbaMixture
from torchgiva.backends.cpu.program import Registers
from torchgiva.cli.timing import kernel_checks
from torchgiva.dataset.planning import _BYTES_PER_SAMPLE

needs_triton = pytest.mark.skipif(importlib.util.find_spec("triton") is None, reason="Triton is not installed")


@pytest.mark.parametrize(
    ("n_mics", "n_rows"), [(2, 1), (2, 2), (3, 3), (4, 2), (5, 2), (8, 2), slow(6, 3), slow(7, 2), slow(8, 8)]
)
@given(n_bins=st.integers(1, 50), n_frames=st.integers(30, 70), scale=st.sampled_from([None, "absolute", "adaptive"]))
def test_cpu_kernel_matches_the_reference(n_mics, n_rows, n_bins, n_frames, scale):
    check_shape("numba", "cpu", n_mics, n_rows, n_bins, n_frames, scale)


@given(size=st.integers(1, 10), n_columns=st.integers(1, 19), n_bins=st.integers(1, 40), is_double=st.booleans())
def test_cpu_algebra_matches_the_reference(size, n_columns, n_bins, is_double):
    dtype = torch.complex128 if is_double else torch.complex64
    check_algebra(NumbaMixture.fused_algebra, "cpu", size, n_columns, n_bins, dtype)


@pytest.mark.warns("size", "silent", "dead", "dead reference", "copy", "clipped")
def test_cpu_kernel_in_double_precision_and_on_degenerate_input():
    check_shape("numba", "cpu", 3, 3, 37, 33, "adaptive", torch.complex128)
    check_degenerate("numba", "cpu")


@pytest.mark.parametrize(
    ("n_mics", "n_rows", "scale", "update"),
    [
        (2, 2, "absolute", "ip"),
        (3, 3, "adaptive", "ip"),
        (4, 2, "adaptive", "ip"),
        (3, 2, "adaptive", "iss"),
        (3, 2, "bin", "unit"),
    ],
)
@pytest.mark.filterwarnings("error:.*is used instead")
def test_cpu_gradients_match_the_reference(n_mics, n_rows, scale, update):
    check_gradients("numba", "cpu", n_mics, n_rows, 37, 35, scale, update)


@pytest.mark.parametrize("update", ["ip", slow("iss")])
def test_cpu_gradients_pass_gradcheck_twice(update):
    def run(spec, vectors):
        prior = tg.priors.null_others(vectors, sigma2=2.0, scale="adaptive")
        return tg.functional.iva(
            spec, prior, n_iter=2, source_model="band", update=update, backend="numba", diffuse_floor=0.01
        ).sources

    inputs = random_spec(3, 18, 9).requires_grad_(), torch.randn(2, 3, 18, dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)


@pytest.mark.slow
def test_the_largest_kernel_passes_its_own_check_of_the_gradient():
    assert agreement.disagreement_db(NumbaMixture, torch.device("cpu"), 8, gradient=True) < agreement.AGREEMENT_DB - 10


def test_other_options_use_the_kernels_for_their_passes(monkeypatch):
    monkeypatch.setattr(NumbaMixture, "products", property(lambda self: pytest.fail("the reference ran")))
    check_per_bin("numba", "cpu")
    mixture = scene()[0].requires_grad_()
    assert torch.autograd.grad(tg.GuidedIVA(PAIR, update="iss", **SMALL)(mixture, DOA).square().sum(), mixture)[0].any()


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


@pytest.mark.parametrize("registers", [Registers(32, 512), Registers(16, 256), Registers(32, 128)], ids=str)
@pytest.mark.parametrize(
    "names",
    [
        "iterate",
        slow("iterate_backward power_backward pack wpe wpe_backward live_filter"),
        slow("analyze synthesize"),
    ],
)
def test_the_code_for_other_processors_gives_the_same(registers, names, monkeypatch):
    @cache
    def compiled(name, *sizes):
        with mock.patch.object(compiler, "_host_registers", return_value=registers):
            fresh = name in names.split() and compile_kernel.__wrapped__(name, *sizes, use_cache=False)
        return fresh or compile_kernel(name, *sizes)

    monkeypatch.setattr("torchgiva.backends.cpu.launch.compile_kernel", compiled)
    errors = {name: measure() for name, measure in kernel_checks(torch.device("cpu"), (2,))}
    assert len(errors) == 7 and max(errors.values()) < agreement.AGREEMENT_DB, errors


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


@pytest.mark.parametrize("method", ["fork", slow("spawn")])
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
torchgiva.GuidedIVA
print(list(sys.modules.keys() & {"numba", "triton", "soundfile", "click", "torchgiva.io", "torch._dynamo"}))
from torchgiva.backends.cpu.compiler import compile_kernel
print(compile_kernel("iterate", 2, 2, 32).cache_hits)
"""
    assert run_python("-c", program).split() == ["[]", "1"]


@pytest.mark.parametrize(
    ("fault", "message"), [(lambda self, rows: 1 / 0, "failed"), (lambda self, rows: self.spec[:, :2], "differs")]
)
def test_auto_falls_back_from_a_faulty_kernel_once(monkeypatch, recwarn, fault, message):
    monkeypatch.setattr(agreement, "_verdicts", {})
    monkeypatch.setattr(NumbaMixture, "apply", fault)
    settings = SMALL | {"n_fft": 256}  # which no STFT kernel takes
    results = [tg.GuidedIVA(PAIR, backend=name, **settings)(scene()[0], DOA) for name in ("auto", "auto", "torch")]
    assert [message in str(warning.message) for warning in recwarn] == [True]
    assert torch.equal(results[0], results[2])


@pytest.mark.parametrize("n_mics", [2, 8])
@pytest.mark.warns("elsewhere", "inverted")
def test_peak_memory_is_within_six_spectrograms(n_mics):
    separator, waveform = tg.GuidedIVA(array_of(n_mics), postfilter="off"), clips(1, n_mics)
    spec = separator.stft.analyze(waveform)
    separator(waveform, DOA)
    assert 1 < tensor_memory(lambda: separator(waveform, DOA))[0] * 1e6 / spec.nbytes <= 6


@needs_triton
def test_a_gpu_would_keep_within_the_planned_memory_and_single_precision():
    counts = count_on_meta("dereverb", 8, 30)
    assert 100 < counts.peak_mb <= 8 * 30 * 16_000 * _BYTES_PER_SAMPLE / 1e6
    assert counts.in_double_over_frames == 0 and counts.in_double <= 30


@needs_triton
def test_triton_fuses_multiply_adds_and_compiles_one_variant_for_all_lengths():
    from torchgiva.backends.cuda import operators as cuda

    assert cuda.block_sizes(2, 2) is cuda.block_sizes(2, 2)
    parameters = [parameter for name in cuda.block_sizes(2, 2) for parameter in cuda.KERNELS[name].params]
    assert {p.do_not_specialize for p in parameters if p.name in ("n_frames", "n_bins", "n_terms")} == {True}
    kernel = mock.MagicMock()
    with mock.patch.dict(cuda.KERNELS, weigh={(1,): kernel}), mock.patch("torch.cuda.device"):
        cuda.launch("weigh", (1,), (2, 2), mock.Mock(device=torch.device("cuda")))
    assert kernel.call_args.kwargs["enable_fp_fusion"] is True


@needs_triton
@pytest.mark.parametrize("cases", ["every_kernel", slow("more_cases"), slow("operators"), slow("long_wpe")])
def test_triton_matches_the_reference(device, cases):
    interpret = "1" if device.type == "cpu" else "0"
    assert "all agree" in run_python(ROOT / "tests/kernel_cases.py", device, cases, TRITON_INTERPRET=interpret)


@needs_triton
@pytest.mark.parametrize("architecture", [slow(80), 90])
def test_triton_compiles_without_spills(architecture):
    from compile_kernels import compile_all

    usages = [
        usage for size in {80: [(8, 4)], 90: [(3, 3)]}[architecture] for usage in compile_all(architecture, *size)
    ]
    allowed = 24 if torch.__version__ < "2.10" else 0  # its Triton spills six registers in `wpe_level`
    assert [usage for usage in usages if usage.spilled_bytes > allowed or not usage.registers] == []


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_graph_capture():
    spec = torch.randn(2, 2, 65, 40, dtype=torch.complex64, device="cuda")
    expected, graph = tg.functional.iva(spec).sources, torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        found = tg.functional.iva(spec).sources
    graph.replay()
    assert error_db(found, expected) < -90
