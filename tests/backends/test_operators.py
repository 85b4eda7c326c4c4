"""The boundary between PyTorch and the CPU's kernels. Triton's side is in `kernel_cases.check_operators`."""

from unittest import mock

import pytest
import torch
from helpers import DOA, PAIR, scene
from kernel_cases import check_operator, operator_samples

import torchgiva as tg
from torchgiva.backends.cpu import dereverb, operators, stft  # noqa: F401
from torchgiva.backends.operators import OPERATORS
from torchgiva.export.compiled import state_of
from torchgiva.postfilter.kernels import band_sums_operator, live_operator  # noqa: F401

NAMES = sorted(name for name in OPERATORS if name.startswith("cpu") and name != "cpu_live_filter")


@pytest.mark.parametrize("name", NAMES)
def test_each_passes_opcheck_and_agrees_with_its_reference(name):
    check_operator(OPERATORS[name], operator_samples("cpu", "cpu")[name])


def test_the_live_filter_passes_opcheck():
    with mock.patch.object(live_operator, "live_filter", wraps=live_operator.live_filter) as spy:
        tg.Stream(PAIR, doa=DOA)(scene(n_samples=600)[0])
    check_operator(
        live_operator.live_filter, [own.clone() if isinstance(own, torch.Tensor) else own for own in spy.call_args.args]
    )


def test_the_whole_separator_passes_opcheck():
    separator = tg.GuidedIVA(PAIR, n_fft=256, n_iter=2, postfilter="off")
    tensors = {"waveform": scene(n_samples=3000)[0].requires_grad_(), "doa": torch.tensor(DOA)} | state_of(separator)
    torch.library.opcheck(
        torch.ops.torchgiva.separate.default, (separator._description, " ".join(tensors), list(tensors.values()), 2)
    )


@pytest.mark.parametrize(
    ("place", "change", "message"),
    [
        (1, lambda noise: noise.to("meta"), "noise is on meta"),
        (1, lambda noise: noise.to(torch.complex128), "noise is torch.complex128"),
        (2, lambda rows: rows[..., :16], "filters has shape .* 'bins' has to be 17"),
        (2, lambda rows: rows.repeat(1, 5, 1, 1), "rows is 10, and not from 1 to 8"),
        (3, lambda frames: 40, "data has shape .* 'padded_frames' has to be 48"),
    ],
)
def test_a_wrong_argument_is_named_before_any_address_is_taken(place, change, message):
    arguments = list(operator_samples("cpu", "cpu")["cpu_power"])
    arguments[place] = change(arguments[place])
    with mock.patch("torchgiva.backends.cpu.launch.run_on_threads") as run, pytest.raises(ValueError, match=message):
        OPERATORS["cpu_power"](*arguments)
    assert not run.called


def test_strides_and_pending_conjugations_change_nothing():
    data, noise, rows, n_frames = operator_samples("cpu", "cpu")["cpu_power"]
    odd = rows.conj().resolve_conj().mT.contiguous().mT.conj()
    assert torch.equal(
        operators.PASSES.power(data, noise, odd, n_frames), operators.PASSES.power(data, noise, rows, n_frames)
    )
