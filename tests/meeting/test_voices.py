"""Who is who by their voices: names that last, and several people on one channel."""

from itertools import groupby

import numpy as np
import pytest
import torch
from helpers import RATE, ROOT, array_of, in_turns, plane_waves, read_jsonl, voices, write_audio
from support.evaluation.field_scores import exact_diarization_error
from support.evaluation.people import best_sdrs
from support.simulation.quick_rooms import QuickRoom, convolve

import torchgiva as tg
from torchgiva.meeting import one_direction

TURNS = [(1, 0.5, 5), (0, 5.5, 10), (1, 10.5, 13.5)]


def meeting(seats=(40, 200), turns=TURNS):
    return plane_waves(array_of(3), list(seats), in_turns(turns, 14)).sum(0) + 2e-4 * torch.randn(3, 14 * RATE)


def enrolled(*names):
    known = tg.Voices()
    for name, voice in zip(names, voices(), strict=False):
        known.add(name, voice[-4 * RATE :], RATE)
    return known


def test_known_people_get_their_names_and_a_stranger_a_number(tmp_path):
    assert tg.separate(meeting(), RATE, voices=enrolled("Ada", "Ben Ó")).names == ["Ben Ó", "Ada"]
    enrolled("Ada").save(tmp_path / "team")
    found = tg.separate(meeting(), RATE, voices=tmp_path / "team")
    assert found.names == ["speaker0", "Ada"] and [turn[0] for turn in found.turns] == ["speaker0", "Ada", "speaker0"]


def test_a_match_that_two_people_fit_is_left_unnamed_and_reported():
    known = enrolled("Ada")
    known.add("Twin", voices()[0, -4 * RATE :], RATE)
    with pytest.warns(tg.InputWarning, match="speaker1 may be"):
        assert tg.separate(meeting(), RATE, voices=known).names == ["speaker0", "speaker1"]


def test_a_file_of_voices_serves_another_encoder(tmp_path):
    class Spectrum(torch.nn.Module):
        def forward(self, clips):
            level = torch.stft(clips, 512, window=torch.hann_window(512), return_complex=True).abs().mean(-1)[:, :20]
            return level - level.mean()

    enrolled("Ada", "Ben").save(tmp_path / "team")
    own = tg.Voices.load(tmp_path / "team", Spectrum(), threshold=0.5)
    assert [match.name for match in own.match(list(voices().flip(0)), RATE)] == ["Ben", "Ada"]


def test_mistakes_are_named(tmp_path):
    for name, sound, message in (
        ("Ada", torch.zeros(5 * RATE), "0.0 s of speech"),
        ("speaker1", voices()[0], "cannot be a name"),
    ):
        with pytest.raises(tg.InputError, match=message):
            tg.Voices().add(name, sound, RATE)
    enrolled("Ada").save(path := tmp_path / "team")
    whole = path.read_bytes()
    for content, message in (
        (whole[:200], "holds no voices"),
        (whole.replace(b'"format":"1"', b'"format":"9"'), "upgrade"),
    ):
        path.write_bytes(content)
        with pytest.raises(tg.InputError, match=message):
            tg.Voices.load(path)


def test_the_target_of_a_batch_is_chosen_by_voice_and_keeps_its_gradient():
    talkers = torch.stack([voices()[:, : 4 * RATE], voices().flip(0)[:, : 4 * RATE]]).requires_grad_()
    chosen = enrolled("Ada", "Ben").select(talkers, "Ben", RATE)
    assert torch.equal(chosen, voices()[[1, 1], : 4 * RATE])
    assert torch.autograd.grad(chosen.sum(), talkers)[0][..., 0].tolist() == [[0, 1], [1, 0]]


def test_enroll_from_clips_or_turns_and_the_names_reach_the_exports(tmp_path, cli):
    audio, team = write_audio(tmp_path / "in/m.wav", meeting()), tmp_path / "team.voices"
    (tmp_path / "m.rttm").write_text(
        "".join(f"SPEAKER m 1 {a} {b - a} <NA> <NA> {['speaker1', 'Ben B'][k]} <NA> <NA>\n" for k, a, b in TURNS)
    )
    assert cli("enroll", audio, "--rttm", tmp_path / "m.rttm", "--voices", team)[0] == 0
    assert cli("enroll", write_audio(tmp_path / "Ada.wav", voices()[:1]), "--voices", team)[0] == 0
    assert "m_Ben B.wav" in cli("separate", audio, "--voices", team, "-o", tmp_path / "s")[1]
    assert cli("batch", audio, "--voices", team, "--export", "kaldi", "-o", tmp_path / "b")[0] == 0
    assert [line.split()[0] for line in (tmp_path / "b/kaldi/spk2utt").read_text().splitlines()] == ["Ada", "Ben%20B"]


def test_a_corpus_is_linked_so_that_one_person_has_one_id(tmp_path, cli):
    write_audio(tmp_path / "in/a.wav", meeting())
    write_audio(tmp_path / "in/b.wav", meeting((300, 100), [(1 - who, start, end) for who, start, end in TURNS]))
    assert cli("batch", tmp_path / "in", "--speakers", "voice", "--export", "kaldi", "-o", tmp_path / "o")[0] == 0
    speakers = [row["speaker"] for row in read_jsonl(tmp_path / "o/separated.jsonl")]
    assert [name for name, _ in groupby(speakers)] == ["person0", "person1"] * 3
    assert len((tmp_path / "o/kaldi/spk2utt").read_text().splitlines()) == 2


@pytest.mark.warns("count")
@pytest.mark.parametrize("count", [None, 3, 4])
def test_people_who_take_turns_on_one_channel_are_told_apart_and_a_clean_one_is_not_cut_up(count):
    turns = [(k % 3, 0.5 + 5 * k, 5.2 + 5 * k) for k in range(6)]
    dry = in_turns(turns, 31)
    found = tg.separate(torch.stack([dry[0] + dry[1], dry[2]]) + 1e-4 * torch.randn(2, 31 * RATE), RATE, count)
    assert len(found.names) == 3 and exact_diarization_error(turns, found.turns) < 20


@pytest.mark.parametrize("n_mics", [2, 4])
def test_one_behind_another_gets_a_track_of_their_own_and_one_alone_is_not_split(n_mics):
    room = QuickRoom(np.random.default_rng(1), array_of(n_mics).positions.numpy(), 0.35)
    images = np.array([convolve(voices()[k].numpy(), room.response(70, 0.9 + 0.9 * k)) for k in (0, 1)])
    images = torch.tensor(0.03 * images / images.std((1, 2), keepdims=True)).float()
    mixture = images.sum(0) + 3e-4 * torch.randn(images.shape[1:])
    for tracks in (tg.separate(mixture, RATE).waveform, tg.GuidedIVA(None, n_sources=2)(mixture)):
        assert best_sdrs(images[:, 0].numpy(), tracks.numpy(), mixture[0].numpy()).min() > 8
    assert len(tg.separate(mixture - images[0], RATE).names) == 1


@pytest.mark.warns("count")
@pytest.mark.parametrize(
    "turns", [[(k % 3, 0.5 + 7 * k, 7 + 7 * k) for k in range(9)], [(k, 0.2, 9.8) for k in range(3)]]
)
def test_one_behind_another_is_found_beside_a_third_person_too(turns):
    room = QuickRoom(np.random.default_rng(1), array_of(4).positions.numpy(), 0.35)
    places, dry = [(70, 0.9), (70, 1.8), (190, 1.2)], in_turns(turns, round(turns[-1][2] + 0.6)).numpy()
    images = np.array([convolve(own, room.response(*place)) for own, place in zip(dry, places, strict=True)])
    images = torch.tensor(0.03 * images / images.std((1, 2), keepdims=True)).float()
    mixture = images.sum(0) + 3e-4 * torch.randn(images.shape[1:])
    tracks = tg.separate(mixture, RATE).waveform
    ours, raw = (best_sdrs(images[:, 0].numpy(), own.numpy(), mixture[0].numpy()) for own in (tracks, tracks[:0]))
    assert len(tracks) == 3 and (ours - raw).min() > 5


@pytest.mark.slow
def test_the_manuals_encoder_from_hugging_face_runs(tmp_path, monkeypatch):
    """With random weights, in a small model of the same kind."""
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 32}
    config = transformers.WavLMConfig(**sizes, conv_dim=[32] * 7, tdnn_dim=[32] * 5)
    monkeypatch.chdir(tmp_path)
    transformers.WavLMForXVector(config).save_pretrained("microsoft/wavlm-base-plus-sv")
    enrolled("Ada", "Ben").save("team.voices")
    names = {"torch": torch, "tg": tg}
    exec((ROOT / "docs/voices.md").read_text(encoding="utf-8").split("```py\n")[1].split("```")[0], names)
    talkers = voices()[None, :, -4 * RATE :]
    assert torch.equal(names["voices"].select(talkers, "Ben", RATE), talkers[:, 1])


def test_two_who_may_be_people_get_a_warning_and_tracks_if_the_count_is_given(monkeypatch):
    monkeypatch.setattr(one_direction, "are_people", lambda *_: False)  # as in a hall, whose echo makes them alike
    room = QuickRoom(np.random.default_rng(1), array_of(4).positions.numpy(), 0.35)
    images = np.array([convolve(voices()[k].numpy(), room.response(70, 0.9 + 0.9 * k)) for k in (0, 1)])
    mixture = torch.tensor(0.03 * images / images.std((1, 2), keepdims=True)).float().sum(0)
    with pytest.warns(tg.InputWarning, match="may hold two people"):
        assert len(tg.separate(mixture, RATE).names) == 1
    assert len(tg.separate(mixture, RATE, 2).names) == 2
