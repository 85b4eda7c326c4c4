"""The plain STFT, against PyTorch's own."""

import torch
from helpers import error_db
from hypothesis import given
from hypothesis import strategies as st

from torchgiva.signal.stft import Stft

SIZES = {"n_fft": st.integers(8, 41), "share": st.floats(0.05, 0.75), "n_samples": st.integers(1, 200)}


@given(**SIZES)
def test_it_gives_torchs_transform_and_the_signal_back(n_fft, share, n_samples):
    stft, signal = Stft(n_fft, max(1, int(share * n_fft))), torch.randn(2, 3, n_samples, dtype=torch.float64)
    padded = torch.nn.functional.pad(signal, (n_fft // 2, 2 * n_fft)).flatten(0, 1)
    expected = torch.stft(padded, n_fft, stft.hop, window=stft.taper(signal), center=False, return_complex=True)
    spec = stft.analyze(signal)
    assert error_db(spec.flatten(0, 1), expected[..., : stft.n_frames(n_samples)]) < -250
    assert error_db(stft.synthesize(spec, n_samples), signal) < -250


@given(**SIZES)
def test_both_ways_have_their_first_and_second_derivatives(n_fft, share, n_samples):
    stft, signal = Stft(n_fft, max(1, int(share * n_fft))), torch.randn(n_samples, dtype=torch.float64)
    spec = torch.randn_like(stft.analyze(signal))
    for function, given_input in ((stft.analyze, signal), (lambda own: stft.synthesize(own, n_samples), spec)):
        assert torch.autograd.gradcheck(function, given_input.requires_grad_(), fast_mode=True)
        assert torch.autograd.gradgradcheck(function, given_input, fast_mode=True)
