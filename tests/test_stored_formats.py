"""What users stored with a release must open in every later one. The files in stored/ are never regenerated."""

import os
import shutil

import torch
from helpers import DOA, PAIR, ROOT

import torchgiva as tg
from torchgiva.dataset import separate_dataset

STORED = ROOT / "tests/stored"


def test_model_and_state_dict_of_format_1():
    loaded = tg.GuidedIVA.load(STORED / "model-1.pt", PAIR)
    assert (loaded.stft.n_fft, loaded.settings.n_iter, loaded.source_model.channels) == (64, 2, 2)
    rebuilt = tg.GuidedIVA(PAIR, n_fft=64, n_iter=2, source_model=tg.models.Neural(2, 1), learn_prior=True)
    rebuilt.load_state_dict(torch.load(STORED / "state-dict-1.pt", weights_only=True))
    for separator in (loaded, rebuilt):
        assert all((parameter == 0.125).all() for parameter in separator.parameters())


def test_progress_of_format_1(tmp_path):
    folder = shutil.copytree(STORED / "progress-1", tmp_path / "run")
    os.utime(folder / "in/a.wav", ns=(0, 0))  # git does not keep the time
    summary = separate_dataset(folder / "in", folder / "done", mics=PAIR, doa=DOA, progress=False)
    assert (summary.done, summary.skipped) == (0, 1)
