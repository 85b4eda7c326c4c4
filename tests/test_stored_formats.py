"""What users stored with a release must open in every later one. The files in stored/ are never regenerated."""

import os
import shutil

import pytest
import torch
from helpers import DOA, PAIR, ROOT, error_db, read_talkers, write_audio

import torchgiva as tg
from torchgiva.cli.config import read_config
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


def test_whatever_release_1_stored_gives_what_it_gave():
    results, pickled = torch.load(STORED / "results-1.pt"), torch.load(STORED / "pickle-1.pt", weights_only=False)
    restored = tg.GuidedIVA(PAIR)
    restored.load_state_dict(torch.load(STORED / "default-state-dict-1.pt"))
    configured = tg.GuidedIVA(PAIR, **read_config(STORED / "config-1.yaml"))
    for separator in (pickled["default"], restored, configured, tg.GuidedIVA.load(STORED / "default-model-1.pt", PAIR)):
        assert error_db(separator(results["mixture"], DOA), results["default"]) < -60
    assert error_db(pickled["trained"](results["mixture"], DOA), results["trained"]) < -60
    assert pickled["mics"].channels is None and isinstance(pickled["track"], tg.Track)


def test_a_half_finished_run_finishes_with_its_own_settings(tmp_path):
    folder, results = shutil.copytree(STORED / "progress-1", tmp_path / "run"), torch.load(STORED / "results-1.pt")
    write_audio(folder / "in/b.wav", results["mixture"])
    separate_dataset(folder / "in", folder / "done", mics=PAIR, doa=DOA, progress=False)
    found = read_talkers(folder / "done", "b")
    assert error_db(found * (results["default"].norm() / found.norm()), results["default"]) < -60
    with pytest.raises(tg.InputError, match="other settings"):
        separate_dataset(folder / "in", folder / "done", mics=PAIR, doa=DOA, settings={"postfilter": "neural"})
