"""What users stored with a release must open in every later one. The files in stored/ are never regenerated."""

import gzip
import io
import os
import shutil
from importlib import import_module

import pytest
import soundfile
import torch
from helpers import DOA, PAIR, ROOT, error_db, read_talkers, write_audio

import torchgiva as tg
from torchgiva import moved
from torchgiva.cli.config import read_config
from torchgiva.dataset import separate_dataset

STORED = ROOT / "tests/stored"


@pytest.mark.warns("revision")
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


@pytest.mark.warns("revision")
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


def unpickled(name):
    return torch.load(io.BytesIO(gzip.decompress((STORED / name).read_bytes())), weights_only=False)


@pytest.mark.warns("revision")
def test_whatever_release_2_stored_gives_what_it_gave():
    results, pickled, restored = torch.load(STORED / "results-2.pt"), unpickled("pickle-2.pt.gz"), tg.GuidedIVA(PAIR)
    restored.load_state_dict(torch.load(STORED / "default-state-dict-2.pt"))
    cases = [
        *(("default", own) for own in (pickled["default"], restored, tg.GuidedIVA(PAIR, revision=2))),
        ("default", tg.GuidedIVA.load(STORED / "default-model-2.pt", PAIR)),
        ("tuned", tg.GuidedIVA.load(STORED / "tuned-model-2.pt", PAIR)),
        ("configured", tg.GuidedIVA(PAIR, **read_config(STORED / "config-2.yaml"))),
    ]
    for name, separator in cases:
        assert error_db(separator(results["mixture"], DOA), results[name]) < -60
    assert error_db(tg.GuidedIVA(PAIR)(results["mixture"], DOA), results["default"]) > -40


def test_a_stream_of_release_2_goes_on_as_it_would_have():
    results = torch.load(STORED / "results-2.pt")
    for stream in (unpickled("pickle-2.pt.gz")["stream"], tg.Stream(PAIR, doa=DOA, revision=2)):
        assert error_db(stream(results["mixture"]), results["stream"]) < -50
    assert (
        error_db(unpickled("running-stream-2.pt.gz")(results["mixture"][:, 1000:]), results["stream"][:, 1000:]) < -50
    )


def test_a_state_dict_does_not_take_away_what_its_release_lacked():
    separator = tg.GuidedIVA(PAIR, **tg.RECOGNITION)
    separator.load_state_dict(torch.load(STORED / "default-state-dict-2.pt"))
    assert separator.settings.revision == 5


@pytest.mark.parametrize(("name", "files"), [("done", "b_*.wav"), ("meeting", "b/*.wav")])
def test_a_half_finished_run_of_release_2_finishes_with_its_own_settings(tmp_path, name, files):
    folder, results = shutil.copytree(STORED / "progress-2", tmp_path / "run"), torch.load(STORED / "results-2.pt")
    os.utime(folder / "in/a.wav", ns=(0, 0))
    write_audio(folder / "in/b.wav", results["mixture"])
    guide = {"mics": PAIR, "doa": DOA} if name == "done" else {"rttm": folder / "turns.rttm"}
    summary = separate_dataset(folder / "in", folder / name, sample_format="pcm16", progress=False, **guide)
    first = torch.tensor(soundfile.read(min((folder / name).glob(files)))[0])
    assert (summary.done, summary.skipped) == (1, 1)
    turns = [("anna", 0, 0.9), ("ben", 0.6, 1.5)]
    by_turns = tg.separate_turns(results["mixture"], turns, 16_000, revision=2).waveform
    assert error_db(first, (results["default"] if name == "done" else by_turns)[0, : len(first)]) < -50
    with pytest.raises(tg.InputError, match=r"other settings \(beam"):
        separate_dataset(folder / "in", folder / name, sample_format="pcm16", settings={"beam": True}, **guide)


@pytest.mark.warns("revision")
def test_whatever_release_3_stored_gives_what_it_gave():
    mixture, results = torch.load(STORED / "results-2.pt")["mixture"], torch.load(STORED / "results-3.pt")
    pickled, restored, tuned = (
        unpickled("pickle-3.pt.gz"),
        tg.GuidedIVA(PAIR),
        tg.GuidedIVA(PAIR, learn_postfilter=True),
    )
    restored.load_state_dict(torch.load(STORED / "default-state-dict-3.pt"))
    tuned.load_state_dict(unpickled("tuned-state-dict-3.pt.gz"))
    found = [
        *(("default", kept(mixture, DOA)) for kept in (pickled["default"], restored, tg.GuidedIVA(PAIR, revision=3))),
        ("default", tg.GuidedIVA.load(STORED / "default-model-3.pt", PAIR)(mixture, DOA)),
        ("recognition", tg.GuidedIVA.load(STORED / "recognition-model-3.pt", PAIR)(mixture, DOA)),
        ("tuned", tuned(mixture, DOA)),
        ("blind", restored(mixture)),
        ("single", restored(mixture, DOA[:1])),
        ("wide", tg.GuidedIVA(tg.MicArray.linear(2, 0.6), revision=3)(mixture, [80, 100])),
    ]
    for name, talkers in found:  # the last samples of each result were kept
        assert error_db(talkers[:, -6000:], results[name]) < -60, name
    assert error_db(pickled["stream"](mixture[:, 1000:])[:, -6000:], results["stream"]) < -50


@pytest.mark.warns("revision")
def test_whatever_release_4_stored_gives_what_it_gave():
    mixture, results = torch.load(STORED / "results-2.pt")["mixture"], torch.load(STORED / "results-4.pt")
    pickled, restored = unpickled("pickle-4.pt.gz"), tg.GuidedIVA(PAIR)
    tuned = tg.GuidedIVA(PAIR, learn_postfilter=True, learn_prior=True)
    restored.load_state_dict(torch.load(STORED / "default-state-dict-4.pt"))
    tuned.load_state_dict(unpickled("tuned-state-dict-4.pt.gz"))
    found = [
        *(("default", kept(mixture, DOA)) for kept in (pickled["default"], restored, tg.GuidedIVA(PAIR, revision=4))),
        ("default", tg.GuidedIVA.load(STORED / "default-model-4.pt", PAIR)(mixture, DOA)),
        ("recognition", tg.GuidedIVA.load(STORED / "recognition-model-4.pt", PAIR)(mixture, DOA)),
        ("tuned", tuned(mixture, DOA)),
        ("blind", restored(mixture)),
        ("counted", tg.GuidedIVA(PAIR, n_sources=2, revision=4)(mixture)),
        ("single", restored(mixture, DOA[:1])),
        ("activity", restored(mixture, activity=torch.tensor([[1.0, 1, 1, 0, 0], [0, 0, 1, 1, 1]]))),
        ("wide", tg.GuidedIVA(tg.MicArray.linear(2, 0.6), revision=4)(mixture, [80, 100])),
    ]
    for name, talkers in found:
        assert error_db(talkers[:, -6000:], results[name]) < -60, name
    assert error_db(pickled["stream"](mixture[:, 1000:])[:, -6000:], results["stream"]) < -50


@pytest.mark.parametrize("release", [3, 4])
@pytest.mark.parametrize("name", ["done", "meeting"])
def test_a_half_finished_run_of_a_later_release_finishes_as_it_began(tmp_path, name, release):
    folder = shutil.copytree(STORED / f"progress-{release}", tmp_path / "run")
    os.utime(folder / "in/a.wav", ns=(0, 0))
    write_audio(folder / "in/b.wav", torch.load(STORED / "results-2.pt")["mixture"])
    guide = {"mics": PAIR, "doa": DOA} if name == "done" else {"rttm": folder / "turns.rttm"}
    summary = separate_dataset(folder / "in", folder / name, sample_format="pcm16", progress=False, **guide)
    assert (summary.done, summary.skipped) == (1, 1)
    assert f'"revision": {release}' in (folder / name / ".torchgiva/run.json").read_text()


@pytest.mark.parametrize("path", moved._HOMES)
def test_every_old_path_imports(path):
    assert import_module(f"torchgiva.{path}").__name__ == f"torchgiva.{path}"


def test_modules_that_moved_are_found_where_they_were():
    from torchgiva.saved import load_separator
    from torchgiva.scoring import Score
    from torchgiva.timing import PATHS

    assert (load_separator, Score) == (tg.export.saved.load_separator, tg.signal.scoring.Score) and "default" in PATHS
    from torchgiva.stages.heard import Heard

    assert Heard is tg.inputs.observation.Observation
