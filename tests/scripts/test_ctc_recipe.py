"""The recipe in front of a Hugging Face recogniser. The quick tests use a tiny one with random weights."""

import gzip
import json
import re
from pathlib import Path

import click
import numpy as np
import pytest
import torch
import train_ctc
import transformers
from helpers import PAIR, RATE, ROOT, bursts, error_db, run_python, spoken, torchrun, write_audio
from support.training.asr_batches import Batches
from support.training.recognizer import FEATURES, Recognizer
from support.training.utterances import find_utterances

import torchgiva as tg


@pytest.fixture(scope="module")
def recognizer(tmp_path_factory):
    folder, tokens = tmp_path_factory.mktemp("recognizer"), ["<pad>", "<s>", "</s>", "<unk>", "|", *"EHIRT"]
    (folder / "vocab.json").write_text(json.dumps({token: number for number, token in enumerate(tokens)}))
    sizes = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 16}
    config = transformers.Wav2Vec2Config(vocab_size=len(tokens), conv_dim=(8,) * 7, pad_token_id=0, **sizes)
    torch.manual_seed(0)
    tokenizer, model = transformers.Wav2Vec2CTCTokenizer(folder / "vocab.json"), transformers.Wav2Vec2ForCTC(config)
    for part in (tokenizer, model, transformers.Wav2Vec2FeatureExtractor()):
        part.save_pretrained(folder)
    return str(folder)


@pytest.fixture(autouse=True)
def short_context(monkeypatch):
    monkeypatch.setattr("support.training.asr_batches._CONTEXT_SECONDS", (0.1, 0.3))


def arguments(source, output, *more, **settings):
    assigned = [f"--set={name}={value}" for name, value in ({"n_iter": 2, "steps": 2} | settings).items()]
    return [*map(str, (source, "-o", output, "--mics", "linear:2:0.1", *more)), *assigned]


def train(*given, **settings):
    train_ctc.main(arguments(*given, **settings), standalone_mode=False)
    return weights(given[1])


def weights(output, name="model.pt"):
    return torch.cat([own.detach().flatten() for own in tg.GuidedIVA.load(output / name, PAIR).parameters()])


def test_a_run_that_is_cut_off_ends_where_a_whole_one_does(speech, recognizer, tmp_path, monkeypatch):
    settings, draw = {"recognizer": recognizer, "steps": 3, "save_every": 1}, Batches.draw
    whole, calls = train(speech, tmp_path / "whole", **settings), iter([draw, draw])
    with monkeypatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr(Batches, "draw", lambda *given: next(calls)(*given))
        train(speech, tmp_path / "cut", **settings)
    assert error_db(train(speech, tmp_path / "cut", **settings), whole) < -80
    assert error_db(whole, weights(tmp_path / "whole", "untrained.pt")) > -60
    assert all("front_ends" in name for name in torch.load(tmp_path / "cut/checkpoint.pt")["model"])
    with pytest.raises(click.ClickException, match="another learning_rate"):
        train(speech, tmp_path / "cut", learning_rate=0.1, **settings)


@pytest.mark.parametrize("precision", ["bfloat16", "float16"])
def test_the_ctc_loss_alone_trains_both_in_mixed_precision(speech, recognizer, tmp_path, precision):
    own = {"recognizer_learning_rate": 0.01, "feature_weight": 0, "ctc_weight": 1e-3, "precision": precision}
    found = train(speech, tmp_path, recognizer=recognizer, **own)
    assert found.isfinite().all() and not torch.equal(found, weights(tmp_path, "untrained.pt"))
    before, after = (
        Recognizer(name, False).model.lm_head.weight for name in (recognizer, str(tmp_path / "recognizer"))
    )
    assert 0 < (after - before).abs().max() < 0.05


@pytest.mark.slow
def test_it_resumes_under_torchrun(speech, recognizer, tmp_path):
    own = {"recognizer": recognizer, "recognizer_learning_rate": 0.01}
    train(speech, tmp_path, "--mics", "circular:3:0.1", steps=1, **own)
    given = arguments(speech, tmp_path, "--mics", "circular:3:0.1", steps=3, **own)
    assert "resuming after step 1" in torchrun(ROOT / "scripts/train_ctc.py", *given)
    assert len(torch.load(tmp_path / "checkpoint.pt")["losses"]) == 3


@pytest.mark.slow
def test_it_runs_with_the_real_recogniser(speech, tmp_path):
    printed = run_python(ROOT / "scripts/train_ctc.py", *arguments(speech, tmp_path, steps=1, batch_size=1))
    assert float(re.search(r"CTC loss: (\S+)", printed)[1]) > 0
    assert not torch.equal(weights(tmp_path), weights(tmp_path, "untrained.pt"))


def kaldi_set(folder, n_channels):
    write_audio(folder / "m.wav", spoken(seconds=2)[0][:n_channels])
    files = {
        "wav.scp": f"m {folder / 'm.wav'}",
        "segments": "a m 0.2 1.0\nb m 0.8 1.9\nc m 1.0 1.2",
        "utt2spk": "a anna\nb ben\nc anna",
        "text": "a Hi, there!\nb their",
    }
    for name, text in files.items():
        (folder / name).write_text(text + "\n")
    return folder


def lhotse_set(folder, n_channels, kind):
    from lhotse import CutSet, Recording, RecordingSet, SupervisionSegment, SupervisionSet

    recording = Recording.from_file(kaldi_set(folder, n_channels) / "m.wav")
    said = [("a", 0.2, 0.8, "anna", "Hi, there!"), ("b", 0.8, 1.1, "ben", "their"), ("c", 1.0, 0.2, "anna", None)]
    turns = SupervisionSet.from_segments(
        SupervisionSegment(name, "m", start, length, recording.channel_ids, text, speaker=speaker)
        for name, start, length, speaker, text in said
    )
    recordings = RecordingSet.from_recordings([recording])
    cuts = CutSet.from_manifests(recordings, turns).trim_to_supervisions(keep_overlapping=False, keep_all_channels=True)
    for name, manifest in (("recordings", recordings), ("supervisions", turns), ("cuts", cuts)):
        manifest.to_file(folder / f"{name}.jsonl.gz")
    return folder / f"{kind}.jsonl.gz", folder / "supervisions.jsonl.gz" if kind == "recordings" else None


@pytest.mark.parametrize("n_channels", [1, 2])
@pytest.mark.parametrize("kind", ["kaldi", "cuts", "recordings"])
def test_a_corpus_gives_its_transcribed_turns(recognizer, tmp_path, kind, n_channels):
    source, listed = (
        (kaldi_set(tmp_path, n_channels), None) if kind == "kaldi" else lhotse_set(tmp_path, n_channels, kind)
    )
    found = find_utterances(source, listed, 4, tmp_path / "out")
    assert [(own.speaker, own.start, round(own.end, 6), own.text, len(own.channels)) for own in found] == [
        ("anna", 0.2, 1.0, "Hi, there!", n_channels),
        ("ben", 0.8, 1.9, "their", n_channels),
    ]
    more = ("--supervisions", listed) if listed else ()
    assert train(source, tmp_path / "out", *more, recognizer=recognizer, steps=1).isfinite().all()


def test_a_recorded_batch_is_guided_by_the_turns(tmp_path):
    ben = find_utterances(kaldi_set(tmp_path, 2), None, 4, tmp_path / "out")[1]
    (batch,) = Batches([ben], [PAIR], [], 1, 0, 0).draw(np.random.default_rng(0))
    span, activity = batch.spans[0], batch.cues["activity"][0]
    assert torch.equal(batch.mixtures[0, :, span], ben.read()[0]) and activity[0].sum() == pytest.approx(110, abs=1)
    assert activity[1, span.start // 160 + 1 :].sum() == pytest.approx(39, abs=2)  # anna, until 1.2 s


def test_a_simulated_batch_holds_the_utterance_at_its_span(speech, tmp_path):
    batches = Batches(find_utterances(speech, None, 4, tmp_path), [PAIR], [], 3, 0, 0)
    (batch,) = batches.draw(np.random.default_rng(0))
    assert len(set(batch.cues["lengths"].tolist())) == 3
    for mixture, span, utterance in zip(batch.mixtures, batch.spans, batch.utterances, strict=True):
        heard, clean = (torch.fft.rfft(own, 1 << 16) for own in (mixture[0, span], utterance.read()[0][0]))
        assert torch.fft.irfft((heard * clean.conj()).sgn()).argmax() <= 5


def test_long_files_are_cut_at_their_pauses(tmp_path):
    for talker in "ab":
        gate = (torch.arange(9 * RATE) / RATE % 3 < 2.8).float()
        write_audio(tmp_path / f"{talker}-1.wav", 0.1 * torch.randn(1, 9 * RATE) * gate)
    ends = [own.end for own in find_utterances(tmp_path, None, 4, tmp_path / "out") if own.speaker == "a"]
    assert ends == pytest.approx([2.9, 5.9, 8.9], abs=0.06)


@pytest.mark.parametrize(
    ("more", "settings", "message"),
    [
        (("--mics", "circular:3:0.1"), {"recognizer": "/no/such/folder"}, "cannot be loaded"),
        ((), {"seconds": 0.5}, "no transcribed utterance"),
        ((), {"precision": "half"}, "choose from float32"),
    ],
)
def test_a_mistake_is_named(recognizer, tmp_path, more, settings, message):
    with pytest.raises(click.ClickException, match=message):
        train(kaldi_set(tmp_path, 2), tmp_path / "out", *more, **({"recognizer": recognizer} | settings))


def test_texts_take_the_recognisers_case_and_letters(recognizer):
    assert Recognizer(recognizer, False).encode("Hi,  there!") == [6, 7, 4, 9, 6, 5, 8, 5]


@pytest.mark.parametrize("name", FEATURES)
def test_the_features_are_hugging_faces_and_have_a_gradient(name):
    extractor, audio = getattr(transformers, name)(), (bursts(1, 8080)[0] + 1e-3 * torch.randn(8080)).float()
    expected = extractor(audio.numpy(), sampling_rate=RATE, return_tensors="pt")[extractor.model_input_names[0]][0]
    found = FEATURES[name](extractor, audio.requires_grad_())
    assert len(expected) - len(found) in (0, 1) and error_db(found, expected[: len(found)]) < -60
    assert torch.autograd.grad(found[0].sum(), audio)[0].any()


@pytest.mark.parametrize(
    ("family", "extractor", "more"),
    [
        ("Hubert", "Wav2Vec2", {"conv_dim": (8,) * 7, "feat_extract_norm": "layer"}),
        ("Wav2Vec2Bert", "SeamlessM4T", {}),
        ("Parakeet", "Parakeet", {}),
    ],
)
def test_other_families_hear_an_utterance_alike_alone_and_padded(recognizer, tmp_path, family, extractor, more):
    sizes = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 16} | more
    sizes = {"encoder_config": sizes | {"subsampling_conv_channels": 4}} if family == "Parakeet" else sizes
    kind = getattr(transformers, f"{family}ForCTC")
    kind(kind.config_class(vocab_size=10, pad_token_id=0, **sizes)).save_pretrained(tmp_path)
    getattr(transformers, f"{extractor}FeatureExtractor")(return_attention_mask=True).save_pretrained(tmp_path)
    transformers.AutoTokenizer.from_pretrained(recognizer).save_pretrained(tmp_path)
    own, audio = Recognizer(str(tmp_path), False), [torch.randn(size, requires_grad=True) for size in (9000, 16_000)]
    (alone, hidden), padded = own(audio[:1])[0], own._run([own._features(one) for one in audio])[0][0]
    count = min(len(alone), len(padded))
    assert abs(len(alone) - len(padded)) <= 1 and error_db(padded[:count], alone[:count]) < -60
    assert hidden.shape[1:] == (len(alone), 16) and torch.autograd.grad(alone[:, 3].sum(), audio[0])[0].any()


def test_a_run_of_the_first_recipe_goes_on(speech, tmp_path, capsys):
    stored = gzip.decompress((ROOT / "tests/stored/ctc-checkpoint-1.pt.gz").read_bytes())
    Path(tmp_path / "checkpoint.pt").write_bytes(stored)
    for steps in (2, 3):
        own = ["--set=rooms=1", "--set=batch_size=1", f"--set=steps={steps}"]
        train_ctc.main([str(speech), "-o", str(tmp_path), *own], standalone_mode=False)
        assert f"resuming after step {steps - 1}" in capsys.readouterr().out
    assert tg.GuidedIVA.load(tmp_path / "model.pt", PAIR).settings.revision == 1
    with pytest.raises(click.ClickException, match="no transcribed utterance"):
        train_ctc.main([str(speech), "-o", str(tmp_path), "--set=seconds=0.01"], standalone_mode=False)


def test_all_that_a_starting_model_learns_is_trained(speech, recognizer, tmp_path):
    tg.GuidedIVA(PAIR, n_iter=2, source_model=tg.models.Neural(8, 2), learn_prior=True).save(tmp_path / "start.pt")
    train(speech, tmp_path / "out", "--start", tmp_path / "start.pt", recognizer=recognizer)
    before, after = (tg.GuidedIVA.load(tmp_path / name, PAIR) for name in ("start.pt", "out/model.pt"))
    assert not torch.equal(before.prior_log_gain, after.prior_log_gain)
    assert not all(map(torch.equal, before.source_model.parameters(), after.source_model.parameters()))
