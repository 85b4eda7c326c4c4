"""CUDA graphs in `batch`, as far as they can be checked without a GPU."""

from contextlib import ExitStack
from importlib.util import find_spec
from unittest import mock

import pytest
import torch
from helpers import DOA, PAIR, array_of, error_db, read_talkers, scene, write_audio
from support.benchmarks.meta_counts import as_on_cuda
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import torchgiva as tg
from torchgiva.dataset import separate_dataset
from torchgiva.dataset.running import graphs
from torchgiva.dataset.running.graphs import Graphs, bucket

SETTINGS = {"n_fft": 256, "n_iter": 2}
LENGTHS = [3100, 3200, 3300, 3400, 3500, 3550, 3570, 3575, 3580]


def test_buckets_are_few_and_waste_little():
    sizes = range(1, 4097)
    assert all(size <= bucket(size) < 1.25 * size + 1 for size in sizes) and len(set(map(bucket, sizes))) == 44


def replaying(self, call):
    """As a graph does, it reads the tensors that it was recorded with, and writes to one result."""
    output = torch.full_like(call(), torch.nan)
    return lambda: output.copy_(call()), output


def refusing(self, call):
    raise RuntimeError("operation not permitted when stream is capturing")


def stale(self, call):
    return lambda: None, torch.zeros_like(call())


def run(folder, name, record=None, memory_mb=1):
    """In batches of one item, unless there is more memory. The last two items have a dead channel."""
    for number, length in enumerate(LENGTHS):
        mixture = scene(n_samples=length, seed=number)[0]
        write_audio(folder / f"in/{number}.wav", mixture * torch.tensor([[1], [number < 7]]))
    with ExitStack() as stack:
        if record:
            stack.enter_context(mock.patch.object(graphs, "_GRAPHED_DEVICE", "cpu"))
            stack.enter_context(mock.patch.object(Graphs, "_record", record))
        summary = separate_dataset(
            folder / "in", folder / name, mics=PAIR, doa=DOA, settings=SETTINGS, memory_mb=memory_mb, progress=False
        )
    assert summary.done == len(LENGTHS)
    return [read_talkers(folder / name, str(number)) for number in range(7)], summary.manifest.read_text()


def test_replayed_batches_give_the_same_and_are_still_checked(tmp_path):
    spy = mock.Mock(side_effect=replaying)
    (found, notes), (expected, _) = run(tmp_path, "graphs", lambda *given: spy(*given)), run(tmp_path, "eager")
    assert spy.call_count == 1 and max(map(error_db, found, expected)) < -60
    assert notes.count("channel 1 is dead") == 2


def test_a_batch_that_is_padded_with_spare_items_gives_the_same(tmp_path):
    assert bucket(len(LENGTHS)) > len(LENGTHS)
    assert max(map(error_db, run(tmp_path, "graphs", replaying, 100)[0], run(tmp_path, "eager")[0])) < -60


@pytest.mark.parametrize("record", [refusing, stale])
def test_a_failed_capture_gives_one_warning_and_the_same_results(tmp_path, record):
    (found, notes), (expected, _) = run(tmp_path, "graphs", record), run(tmp_path, "eager")
    assert notes.count("could not be captured") == 1 and max(map(error_db, found, expected)) < -60


def test_lengths_that_choose_other_filters_are_not_replayed():
    own, separator = Graphs(torch.device("cuda")), tg.GuidedIVA(PAIR, dereverb=True, dereverb_taps=None)
    assert own.suits(separator, [40_000, 41_000]) and not own.suits(separator, [31_000, 33_000])
    assert not own.suits(tg.GuidedIVA(PAIR, beam=True), [40_000])


class HostUses(TorchFunctionMode):
    """Lists what a capture forbids: reading a value, and copying one from the host."""

    def __init__(self):
        super().__init__()
        self.found = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, result = function.__name__, function(*args, **(kwargs or {}))
        given = [own for own in tree_leaves((args, kwargs)) if isinstance(own, torch.Tensor)]
        is_on_device = any(isinstance(own, torch.Tensor) and own.is_meta for own in tree_leaves(result))
        is_new = name in ("tensor", "new_tensor") or (name == "as_tensor" and not given)
        index = args[1] if name.endswith("etitem__") else ()
        has_list = any(isinstance(own, list) for own in (index if isinstance(index, tuple) else [index]))
        is_mixed = any(own.is_cpu and (own.ndim or name == "to") for own in given)
        if is_on_device and (is_new or has_list or is_mixed or name in ("linalg_eigh", "linalg_solve", "linalg_inv")):
            self.found.append(name)
        return result


@pytest.mark.skipif(find_spec("triton") is None, reason="needs Triton")
@pytest.mark.parametrize(
    ("n_mics", "n_talkers", "settings"),
    [(2, 2, {}), (8, 2, {"dereverb": True}), (4, 1, {}), (2, 3, {}), (12, 2, {}), (4, 2, {"source_model": "nmf"})],
)
def test_a_second_call_needs_nothing_from_the_host(n_mics, n_talkers, settings):
    """Reading a value of a meta tensor would raise an error."""
    separator = tg.GuidedIVA(array_of(n_mics), check_values=False, n_iter=2, **settings).to("meta")
    angles = {name: torch.empty(2, n_talkers, device="meta") for name in ("doa", "elevation", "doa_std")}
    waveform, lengths = torch.empty(2, n_mics, 16_000, device="meta"), torch.empty(2, dtype=torch.long, device="meta")
    with as_on_cuda(), torch.no_grad():
        separator(waveform, lengths=lengths, **angles)
        with mock.patch("torchgiva.tensors.constants.is_capturing", return_value=True), HostUses() as uses:
            separator(waveform, lengths=lengths, **angles)
    assert uses.found == []


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.filterwarnings("error:a CUDA graph")
@torch.no_grad()
def test_a_whole_call_is_captured():
    own, separator = Graphs(torch.device("cuda")), tg.GuidedIVA(PAIR, dereverb=True, check_values=False).cuda()
    for seed in range(4):
        inputs = {"waveform": scene(seed=seed)[0].cuda(), "doa": torch.tensor(DOA).cuda()}
        assert error_db(own(separator, **inputs), separator(**inputs)) < -60
