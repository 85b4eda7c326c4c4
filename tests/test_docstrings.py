import doctest
import inspect
import re
from pathlib import Path

import pytest
import soundfile
import torch

import torchgiva as tg
import torchgiva.dataset
from torchgiva.reference import SpatiallyGuidedIVA


def public_objects():
    for module in (tg, tg.functional, tg.priors, tg.models, torchgiva.dataset):
        for name in module.__all__:
            own = getattr(module, name)
            if callable(own) and not (inspect.isclass(own) and issubclass(own, Exception)):
                yield name, own
            if own in (tg.GuidedIVA, tg.Stream, tg.MicArray, tg.Track):
                methods = ((key, getattr(own, key)) for key in vars(own) if not key.startswith(("_", "extra_repr")))
                yield from ((f"{name}.{key}", method) for key, method in methods if callable(method))


PUBLIC = dict(public_objects()) | {"SpatiallyGuidedIVA": SpatiallyGuidedIVA}


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.warns("nobody")
def test_every_argument_is_described_and_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(PUBLIC[name])
    arguments = set(inspect.signature(PUBLIC[name]).parameters) - {"self", "args", "kwargs"}
    assert arguments <= set(re.findall(r"^    \**(\w+): ", text, re.MULTILINE))
    names = {"tg": tg, "torch": torch, "soundfile": soundfile, "Path": Path, name: PUBLIC[name]}
    torch.manual_seed(0)
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, names, name, None, None))
    assert not result.failed and result.attempted
