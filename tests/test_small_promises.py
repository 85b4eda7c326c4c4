"""What the stages promise each other, and what a whole call's score would hardly show."""

from unittest import mock

import numpy as np
import pytest
import torch
from helpers import DOA, QUICK, RATE, array_of, error_db, scene, write_audio
from support.benchmarks.measuring import SAMPLE
from support.simulation.rooms import circle, mix, shoebox

import torchgiva as tg
from torchgiva.blocks import fade_in
from torchgiva.core import iteration
from torchgiva.core.mixture import Mixture
from torchgiva.io.recording import Recording
from torchgiva.linear.dereverb import dereverberate
from torchgiva.meeting.plan import Span
from torchgiva.meeting.turns import checked_turns
from torchgiva.settings import Settings
from torchgiva.tensors.constants import counting
from torchgiva.tensors.gradients import cap_gradient


def test_dereverberation_leaves_the_padding_silent():
    batch = torch.randn(1, 2, 8000) * (torch.arange(8000) < 5000)
    assert not dereverberate(batch, torch.tensor([5000]), RATE, Settings())[..., 5000:].any()


def test_the_preset_takes_an_echo_out_below_and_above_3_khz():
    dry = torch.randn(1, 2, 12 * RATE) * torch.rand(1, 2, 120).repeat_interleave(1600, -1) ** 2
    wet = dry + 0.4 * torch.nn.functional.pad(dry, (3 * 384, -3 * 384))
    found = dereverberate(wet, None, RATE, Settings(**tg.RECOGNITION))
    left, echo = (torch.fft.rfft(own - dry).abs().square().tensor_split([3 * 12_000], -1) for own in (found, wet))
    assert all(own.sum() < 0.5 * before.sum() for own, before in zip(left, echo, strict=True))


def test_the_refit_brings_the_talkers_closer():
    voices = list(Recording([SAMPLE], [2, 3]).read().numpy())
    room = mix(voices, shoebox([6, 5, 3], 0.3, circle(2, 0.1), [45, 135], 1.2), 25, np.random.default_rng(0))
    separator, mixture = tg.GuidedIVA(tg.MicArray(room.mics)), torch.tensor(room.mixture).float()
    refitted = error_db(separator(mixture, room.doa), torch.tensor(room.images))
    with mock.patch("torchgiva.separator.refit", lambda heard, low, reference, filtered, backend: filtered):
        assert refitted < error_db(separator(mixture, room.doa), torch.tensor(room.images)) - 0.1


def test_blocks_fade_from_one_into_the_next():
    talkers = torch.ones(1, 8)
    fade_in(torch.zeros(1, 5), talkers)
    assert talkers[0].tolist() == pytest.approx([0, 0.1464, 0.5, 0.8536, 1, 1, 1, 1], abs=1e-4)


@pytest.mark.parametrize(("n_mics", "doa", "n_steps"), [(4, [40], 6), (4, DOA, 3), (2, [40], 3)])
def test_a_single_direction_on_an_array_sweeps_twice(n_mics, doa, n_steps):
    separator, mixture = tg.GuidedIVA(array_of(n_mics), n_fft=512, n_iter=3), scene(array_of(n_mics))[0]
    separator(mixture, doa)  # which checks the kernels
    with mock.patch.object(iteration, "step", wraps=iteration.step) as spy:
        assert separator.separate(mixture, doa, return_cost=True).cost.shape == (4,) and spy.call_count == n_steps


def test_a_turn_that_starts_a_little_early_is_mended():
    assert checked_turns([("anna", -0.2, 1.0)], 2 * RATE, RATE).spans == {0: Span(0, 0, RATE)}


def test_constants_follow_the_type():
    assert [counting(torch.empty(0, dtype=own), 0, 3).dtype for own in (torch.float32, torch.float64)] == [
        torch.float32,
        torch.float64,
    ]


def test_the_filters_gradient_is_capped():
    rows = torch.ones(2, dtype=torch.complex64, requires_grad=True)
    (grad,) = torch.autograd.grad(cap_gradient(rows), rows, torch.tensor([3e30 - 2j, 1j]))
    assert grad.tolist() == pytest.approx([1e12 - 2j, 1j])


@pytest.mark.parametrize("is_copied", [False, True])
def test_whitening_in_a_gpus_single_precision_gives_the_cpus_result(is_copied):
    mics = tg.MicArray.circular(8, 0.02)
    mixture = scene(mics, n_samples=3 * RATE, noise=1e-6)[0]
    mixture[1] = mixture[0 if is_copied else 1]
    separator = tg.GuidedIVA(mics, check_values=False, **QUICK)
    expected = separator(mixture, DOA)
    with mock.patch.object(Mixture, "is_rough", True):
        plain = tg.GuidedIVA(mics, check_values=False, backend="torch", **QUICK)
        assert -200 < error_db(plain(mixture, DOA), expected) < -35


def test_a_lower_floor_keeps_a_gpu_in_double_precision():
    spec = torch.empty(2, 5, 9, dtype=torch.complex64, device="meta")
    kinds = [tg.functional.prepare(spec, sensor_floor=floor).whitening.factor.dtype for floor in (1e-5, 1e-6)]
    assert kinds == [torch.complex64, torch.complex128]


def test_a_file_with_nan_is_named(tmp_path):
    write_audio(tmp_path / "a.wav", torch.tensor([[0.1, torch.nan], [0.0, 0.0]]))
    with pytest.raises(tg.InputError, match=r"a\.wav holds NaN"):
        Recording([tmp_path / "a.wav"]).read()
