"""WPE's CPU kernels against the plain path, and its incremental iteration against the textbook's."""

from unittest import mock

import pytest
import torch
from helpers import degenerate_inputs, error_db, random_spec
from hypothesis import given
from hypothesis import strategies as st
from support.benchmarks.measuring import in_a_room

import torchgiva as tg
from torchgiva.signal.stft import Stft
from torchgiva.signal.wpe import Prediction, refreshed_frames


@given(
    n_mics=st.integers(1, 9),
    n_bins=st.integers(1, 20),
    delay=st.integers(1, 5),
    level=st.sampled_from([1e-18, 1, 1e18]),
)
@pytest.mark.filterwarnings("error:.*is used instead")
def test_the_wpe_kernel_matches_the_reference_in_double_precision(n_mics, n_bins, delay, level):
    spec, settings = random_spec(2, n_mics, n_bins, 150), {"taps": 3, "delay": delay, "frames": [150, 131]}
    spec[1, ..., 131:] = torch.nan
    expected = tg.functional.wpe(spec, backend="torch", **settings)
    for backend in ("numba", "torch"):
        found = tg.functional.wpe((spec * level).to(torch.complex64), backend=backend, **settings)
        assert error_db(found.to(expected) / level, expected) < -60


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_wpe_does_not_blow_up_on_degenerate_input(backend):
    spec = Stft(512, 128).analyze(degenerate_inputs(4)[1])
    assert (tg.functional.wpe(spec, backend=backend).flatten(1).norm(dim=1) <= 3 * spec.flatten(1).norm(dim=1)).all()


@pytest.mark.parametrize(
    ("n_mics", "n_frames", "n_iter", "loading"),
    [(1, 40, 1, 1e-7), (3, 70, 3, 1e-2), (11, 700, 2, 1e-7), (11, 700, 4, 0.1)],
)
@pytest.mark.filterwarnings("error:.*is used instead")
def test_the_gradient_kernel_matches_autograd(n_mics, n_frames, n_iter, loading):
    """With 11 channels the first item is taken in two or three parts, and the second is too short for that."""
    spec, probe = random_spec(2, 2, n_mics, 17, n_frames)
    settings = {
        "taps": 3,
        "n_iter": n_iter,
        "loading": loading,
        "power_floor": 0.01,
        "frames": [n_frames, n_frames // 2],
    }

    def both_ways(backend):
        found = tg.functional.wpe(spec.requires_grad_(), backend=backend, **settings)
        return found, torch.autograd.grad(found, spec, probe)[0]

    expected, _ = both_ways("torch"), both_ways("numba")
    with mock.patch("torchgiva.signal.wpe._dereverberate_bins", side_effect=AssertionError("the plain path ran")):
        assert max(map(error_db, both_ways("numba"), expected)) < -200


def test_the_gradient_is_finite_on_degenerate_input():
    spec = Stft(512, 128).analyze(degenerate_inputs(4)[1]).requires_grad_()
    found = tg.functional.wpe(spec)
    assert torch.autograd.grad(found, spec, found.detach().sgn())[0].isfinite().all()


def test_the_iterations_take_the_parts_in_turn_and_leave_no_frame_out():
    valid = torch.arange(2000) < torch.tensor([[2000], [1199], [799]])
    first, second, third = (own.int() for own in refreshed_frames(valid, Prediction(incremental=True), 8))
    assert torch.equal((first + second + third)[0], valid[0].int())
    assert torch.equal((first + second)[1], valid[1].int()) and torch.equal(first[1], third[1])
    assert all(torch.equal(own[2], valid[2].int()) for own in (first, second, third))


def test_the_incremental_iteration_is_as_near_the_textbooks_as_two_more_of_those():
    spec = Stft(512, 128).analyze(in_a_room(8, 10))[:, 10:26]
    textbook, longer = (tg.functional.wpe(spec, n_iter=count, incremental=False) for count in (3, 5))
    assert -40 < error_db(tg.functional.wpe(spec), textbook) < error_db(longer, textbook) + 3 < -15


def test_earlier_revisions_keep_the_textbooks_iteration():
    for revision in (2, 3):
        with mock.patch("torchgiva.linear.dereverb.wpe", wraps=tg.functional.wpe) as spy:
            tg.GuidedIVA(tg.MicArray.linear(2, 0.1), dereverb=True, revision=revision, n_iter=0)(torch.randn(2, 4000))
        assert spy.call_args.kwargs["incremental"] == (revision == 3)


def test_a_band_or_any_other_view_gives_what_its_copy_gives():
    spec = Stft(64, 16).analyze(torch.randn(3, 4, 2000))
    for view in (
        spec[:, :, 5:23],
        spec[:1, :, 7:8],
        spec[::2, 1:3, 2:, 4:],
        spec[:, :, ::2].conj(),
        spec[:, :1, :, :1],
    ):
        assert torch.equal(*(tg.functional.wpe(own, taps=2) for own in (view, view.resolve_conj().contiguous())))
