"""The CPU's kernels of the STFT, against torchaudio's."""

import pytest
import torch
from helpers import error_db
from hypothesis import given
from hypothesis import strategies as st

from torchgiva.backends import agreement, choose_stft, stft_disagreement_db
from torchgiva.backends.cpu.stft import FusedStft
from torchgiva.matrices.algebra import PLAIN
from torchgiva.signal.stft import Stft, plain_spectra

pytestmark = pytest.mark.filterwarnings("error:.*is used instead")


@given(hop=st.integers(30, 700), n_samples=st.integers(1, 40_000), n_bins=st.integers(1, 513), spare=st.integers(0, 3))
def test_both_ways_and_their_gradients(hop, n_samples, n_bins, spare):
    signal = torch.randn(2, 3, n_samples + 5)[..., 5:].requires_grad_()
    spec = torch.randn(
        2, 3, n_bins, Stft(1024, hop).n_frames(n_samples) + spare, dtype=torch.complex64
    ).requires_grad_()
    filters = torch.randn(2, 2, 3, n_bins, dtype=torch.complex64)

    def results(stft):
        analyzed, made = stft.analyze(signal, spec.shape[-1], n_bins), stft.synthesize(spec, n_samples)
        filtered = stft.synthesize_filtered(filters, spec.detach(), n_samples, PLAIN)
        return analyzed, made, filtered, *torch.autograd.grad((analyzed, made), (signal, spec), (spec, signal))

    assert max(map(error_db, *(results(kind(1024, hop, "hamming")) for kind in (FusedStft, Stft)))) < -100


@pytest.mark.slow
@pytest.mark.parametrize("n_fft", [512, 1536, 2560, 3584, 18_432])
def test_each_radix(n_fft):
    assert stft_disagreement_db("numba", torch.device("cpu"), Stft(n_fft, n_fft // 3)) < -120


def test_double_precision():
    signal = torch.randn(2, 5000, dtype=torch.float64)
    assert error_db(FusedStft(1024, 384).analyze(signal), Stft(1024, 384).analyze(signal)) < -280


def test_a_frame_depends_on_no_sample_outside_it():
    signal = torch.randn(3, 3001)
    signal[0], signal[2] = torch.nan, torch.nan
    stft = FusedStft(1024, 384)
    assert torch.equal(stft.analyze(signal[1]), stft.analyze(signal.clone())[1])
    assert torch.equal(stft.synthesize(stft.analyze(signal[1]), 3001), stft.synthesize(stft.analyze(signal), 3001)[1])


@pytest.mark.parametrize(
    ("backend", "n_fft", "is_fused"),
    [
        ("auto", 1024, True),
        ("torch", 1024, False),
        ("auto", 1000, False),
        ("auto", 512 * 11, False),
        ("auto", 2**15, False),
    ],
)
def test_other_sizes_and_the_plain_back_end_take_torchaudio(backend, n_fft, is_fused):
    assert isinstance(choose_stft(backend, Stft(n_fft, 256), torch.zeros(9)), FusedStft) == is_fused


def test_a_faulty_kernel_is_not_used(monkeypatch):
    monkeypatch.setattr(agreement, "_verdicts", {})
    monkeypatch.setattr(FusedStft, "spectra", staticmethod(lambda *given: 2 * plain_spectra(*given)))
    with pytest.warns(UserWarning, match="the STFT's kernel on cpu differs"):
        assert type(choose_stft("auto", Stft(1024, 256), torch.zeros(9))) is Stft


def test_a_kernel_is_trusted_for_frames_that_do_not_overlap():
    assert stft_disagreement_db("numba", torch.device("cpu"), Stft(512, 512, "sine")) < -120
