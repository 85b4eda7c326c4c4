import os
import warnings

import pytest
import torch
from hypothesis import settings

from torchgiva import InputWarning

settings.register_profile("quick", derandomize=True, max_examples=15, deadline=None, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """A false warning is a fault. A test names the kinds that it may get, with the mark `warns`, or catches them."""
    if "recwarn" in item.fixturenames:
        return (yield)
    expected = {kind for mark in item.iter_markers("warns") for kind in mark.args}
    with warnings.catch_warnings(record=True) as caught:
        result = yield
    for warning in caught:
        if not isinstance(warning.message, InputWarning):
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    ours = {own.message.kind: own.message for own in caught if isinstance(own.message, InputWarning)}
    if unexpected := {kind: str(message) for kind, message in ours.items() if kind not in expected}:
        pytest.fail(f"unexpected warnings: {unexpected}", pytrace=False)
    return result


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def data():
    from support.simulation.corpus import data_folder

    return data_folder() or pytest.skip("TORCHGIVA_DATA is not set")


@pytest.fixture
def cli(capsys):
    """Run the command line in this process, and return its status, output and errors."""
    from torchgiva.cli import main

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def speech(tmp_path):
    """A LibriSpeech-style folder."""
    from helpers import RATE, bursts, write_audio

    for talker in range(4):
        write_audio(
            tmp_path / f"speech/{talker}/1/{talker}-1-0.flac", bursts(1, RATE + 3000 * talker, talker), subtype="PCM_16"
        )
        (tmp_path / f"speech/{talker}/1/{talker}-1.trans.txt").write_text(f"{talker}-1-0 HI THERE\n")
    return tmp_path / "speech"
