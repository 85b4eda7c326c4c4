"""From a corpus with turns to a file per turn."""

import lhotse
import pytest
import soundfile
import torch
from helpers import QUICK, RATE, array_of, error_db, read_jsonl, spoken, write_audio, write_jsonl

import torchgiva as tg
from torchgiva.dataset import separate_dataset

MICS, SEATS, SECONDS = array_of(4), [40.0, 200.0], 8
TURNS = [("anna", 0.5, 3.0), ("ben", 2.0, 5.5), ("anna", 4.5, 7.5)]
IDS = ["anna-1", "ben-1", "anna-2"]


def gates():
    speaks = torch.zeros(2, SECONDS * RATE)
    for speaker, start, end in TURNS:
        speaks[int(speaker == "ben"), int(start * RATE) : int(end * RATE)] = 1
    return speaks


def conversation():
    return spoken(MICS, SEATS, SECONDS, gates())


def rttm_text(name="m", turns=TURNS):
    return "".join(f"SPEAKER {name} 1 {start} {end - start} <NA> <NA> {who} <NA> <NA>\n" for who, start, end in turns)


@pytest.fixture
def audio(tmp_path):
    (tmp_path / "m.rttm").write_text(rttm_text())
    return write_audio(tmp_path / "in/m.wav", conversation()[0])


def run(source, output, **options):
    return separate_dataset(source, output, **({"settings": QUICK, "progress": False} | options))


def assert_separated(output, worst_db=-12):
    rows, images = read_jsonl(output / "separated.jsonl"), conversation()[1]
    assert [(row["speaker"], row["offset"], row["offset"] + row["duration"]) for row in rows] == TURNS
    for row in rows:
        found, start = torch.tensor(soundfile.read(output / row["outputs"][0]["audio"])[0]), int(row["offset"] * RATE)
        assert error_db(found, images[int(row["speaker"] == "ben"), start : start + len(found)]) < worst_db
    return rows


def supervisions():
    return lhotse.SupervisionSet.from_segments(
        lhotse.SupervisionSegment(name, "m", start, end - start, [0, 1, 2, 3], f"HI {name}", "English", speaker)
        for name, (speaker, start, end) in zip(IDS, TURNS, strict=True)
    )


def kaldi_folder(folder, audio):
    folder.mkdir()
    (folder / "wav.scp").write_text(f"m {audio}\n")
    for name, form in (("segments", "{0} m {2} {3}"), ("utt2spk", "{0} {1}"), ("text", "{0} HI {0}")):
        (folder / name).write_text(
            "".join(form.format(own, *turn) + "\n" for own, turn in zip(IDS, TURNS, strict=True))
        )
    return folder


def test_an_rttm_gives_a_file_per_turn_and_resumes(audio, tmp_path, cli):
    write_audio(tmp_path / "in/unlabelled.wav", conversation()[0])
    (tmp_path / "more.rttm").write_text(rttm_text("elsewhere"))
    command = (
        "batch",
        audio.parent,
        "--rttm",
        tmp_path,
        "--n-fft",
        512,
        "--mics",
        "circular:4:0.05",
        "-o",
        tmp_path / "o",
    )
    status, _, err = cli(*command)
    assert status == 1 and "no turns for 'unlabelled'" in err and "'elsewhere'" in err
    rows = assert_separated(tmp_path / "o")
    assert {row["recording"] for row in rows} == {"m"}
    assert [row["outputs"][0]["doa"] for row in rows] == pytest.approx([40, 200, 40], abs=3)
    assert "0 separated, 1 already done" in cli(*command)[1]
    (tmp_path / "m.rttm").write_text(rttm_text(turns=TURNS[:2]))
    cli(*command)
    assert len(list((tmp_path / "o/m").iterdir())) == 2


@pytest.mark.parametrize("form", ["kaldi", "supervisions", "cut", "trimmed cuts"])
def test_corpora_come_out_ready_for_a_recogniser(audio, tmp_path, form, monkeypatch):
    recordings, options, calls = lhotse.RecordingSet.from_recordings([lhotse.Recording.from_file(audio)]), {}, []
    source, separate = tmp_path / "in.jsonl.gz", tg.GuidedIVA.separate
    if form == "kaldi":
        source = kaldi_folder(tmp_path / "data", audio)
    elif form == "supervisions":
        recordings.to_file(source)
        supervisions().to_file(options.setdefault("supervisions", tmp_path / "s.jsonl.gz"))
    else:
        cuts = lhotse.CutSet.from_manifests(recordings, supervisions())
        (cuts if form == "cut" else cuts.trim_to_supervisions(keep_all_channels=True)).to_file(source)
    monkeypatch.setattr(tg.GuidedIVA, "separate", lambda *given, **more: calls.append(1) or separate(*given, **more))
    run(source, out := tmp_path / "out", exports=["lhotse", "kaldi", "nemo", "rttm"], sample_format="pcm16", **options)
    assert [row["id"] for row in assert_separated(out)] == IDS and len(calls) == 1

    wanted = sorted((name, speaker, f"HI {name}") for name, (speaker, _, _) in zip(IDS, TURNS, strict=True))
    cuts = lhotse.load_manifest(out / "lhotse/cuts.jsonl.gz").to_eager()
    lhotse.validate(cuts, read_data=True)
    pair = [lhotse.load_manifest(out / f"lhotse/{name}.jsonl.gz") for name in ("recordings", "supervisions")]
    lhotse.validate_recordings_and_supervisions(*pair)
    for found in ([cut.supervisions[0] for cut in cuts], pair[1], lhotse.load_kaldi_data_dir(out / "kaldi", RATE)[1]):
        assert sorted((one.id, one.speaker, one.text) for one in found) == wanted
    assert sorted((row["id"], row["speaker"], row["text"]) for row in read_jsonl(out / "nemo/manifest.json")) == wanted
    assert (out / "kaldi/spk2utt").read_text() == "anna anna-1 anna-2\nben ben-1\n"
    assert len(lhotse.SupervisionSet.from_rttm(out / "rttm/separated.rttm")) == 3


def test_segments_with_directions_are_spans_with_context(audio, tmp_path):
    run(kaldi_folder(tmp_path / "data", audio), tmp_path / "o", mics=MICS, doa=SEATS, exports=["kaldi"])
    whole = tg.GuidedIVA(MICS, **QUICK)(conversation()[0], SEATS)
    assert error_db(torch.tensor(soundfile.read(tmp_path / "o/ben-1_1.wav")[0]), whole[1, 32_000:88_000]) < -50
    assert not (tmp_path / "o/kaldi/text").exists()  # each of the turns overlaps another


def test_a_cut_needs_only_its_own_channels_and_span(tmp_path):
    paths = [write_audio(tmp_path / f"{k}.wav", x[None, : (8 - k) * RATE]) for k, x in enumerate(conversation()[0][:2])]
    sources = [lhotse.AudioSource("file", [k], str(path)) for k, path in enumerate([*paths, tmp_path / "absent.wav"])]
    said = lhotse.SupervisionSegment("u", "m", 0, 2, [0, 1], "HELLO", custom={"doa": 120})
    cut = lhotse.MultiCut("c", 1, 2, [0, 1], [said], recording=lhotse.Recording("m", sources, RATE, 8 * RATE, 8.0))
    lhotse.CutSet.from_cuts([cut]).to_file(tmp_path / "c.jsonl")
    assert run(tmp_path / "c.jsonl", tmp_path / "o", mics="linear:2:0.07", doa=[20, 125], exports=["lhotse"]).done == 1
    cuts = lhotse.load_manifest(tmp_path / "o/lhotse/cuts.jsonl.gz")
    assert [[one.text for one in cut.supervisions] for cut in cuts] == [[], ["HELLO"]]


def test_faulty_channels_are_left_out_and_reported(audio, tmp_path):
    good = conversation()[0]
    extra = [0 * good[0], (40 * good[1]).clamp(-0.2, 0.2), 0.05 * torch.randn_like(good[0]), good[2, :RATE].flip(0)]
    files = [str(write_audio(tmp_path / f"{k}.wav", x[None])) for k, x in enumerate([extra[0], *good, *extra[1:]])]
    run(write_jsonl(tmp_path / "m.jsonl", [{"id": "m", "audio": files, "rttm": "m.rttm"}]), tmp_path / "o")
    row = assert_separated(tmp_path / "o")[0]
    assert (row["left_out"], row["ref_mic"]) == ([0, 5, 7], 1)
    assert all(fault in str(row["warnings"]) for fault in ("0 is dead", "5 is clipped"))


def test_each_speaker_can_get_their_best_microphone():
    images = conversation()[1]
    mixture = torch.tensor([[1, 0.2], [0.3, 0.3], [0.15, 1]]) @ images + 1e-3 * torch.randn(3, SECONDS * RATE)
    found = tg.separate_turns(mixture, TURNS, RATE, ref_mic="auto", **QUICK)
    assert (found.names, found.ref_mic, found.doa) == (["anna", "ben"], [0, 2], None)
    assert error_db(found.waveform, images) < -12


@pytest.mark.parametrize("postfilter", ["auto", "off"])
def test_blocks_pauses_and_a_change_of_seats(postfilter):
    (first, images), (second, moved) = conversation(), spoken(MICS, SEATS[::-1], SECONDS, gates())
    pause = 14 * RATE
    mixture, images = (torch.cat([a, a.new_zeros(len(a), pause), b], 1) for a, b in ((first, second), (images, moved)))
    turns = TURNS + [(who, start + 22, end + 22) for who, start, end in TURNS]
    found = tg.separate_turns(mixture, turns, RATE, block_seconds=6, postfilter=postfilter, **QUICK).waveform
    assert error_db(found, images) < -10 and not found[:, 13 * RATE : 17 * RATE].any()


def test_names_stay_text(audio, tmp_path, cli):
    names = ["../x", "$(a);|é", "a" * 300]
    (tmp_path / "m.rttm").write_text(
        rttm_text(turns=[(name, *turn[1:]) for name, turn in zip(names, TURNS, strict=True)])
    )
    run(audio, tmp_path / "o", rttm=tmp_path / "m.rttm", exports=["kaldi"])
    assert [row["speaker"] for row in read_jsonl(tmp_path / "o/separated.jsonl")] == names
    assert cli("separate", audio, "--rttm", tmp_path / "m.rttm", "--n-fft", 512, "-o", tmp_path / "s")[0] == 0
    assert [soundfile.info(path).frames for path in (tmp_path / "s").glob("*.wav")] == [SECONDS * RATE] * 3
    assert len(list((tmp_path / "o/m").iterdir())) == 3 and len(list(tmp_path.rglob("*.wav"))) == 7


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("m.rttm", "SPEAKER m 1 one 2 <NA> <NA> anna <NA> <NA>"),
        ("m.rttm", "SPEAKER m 1 1 -2 <NA> <NA> anna <NA> <NA>"),
        ("m.rttm", "SPEAKER m 1 1 2"),
        ("m.rttm", "SPEAKER m 1 1 2 <NA> <NA> anna b <NA>"),
        ("data/segments", "u m 3 2"),
        ("data/segments", "u m 3"),
    ],
)
def test_a_malformed_line_is_named_and_costs_only_itself(audio, tmp_path, name, line):
    folder = kaldi_folder(tmp_path / "data", audio)
    with (tmp_path / name).open("a") as file:
        file.write(line)
    run(folder, tmp_path / "o", rttm=tmp_path / name if "rttm" in name else None)
    assert f"{name}, line 4" in assert_separated(tmp_path / "o")[0]["warnings"][0]


def test_who_spoke_when_without_any_labels(audio, tmp_path):
    run(audio, tmp_path / "o", mics=MICS, doa="auto", exports=["rttm"])
    found = lhotse.SupervisionSet.from_rttm(tmp_path / "o/rttm/separated.rttm")
    assert [one.speaker for one in found] == ["m_0", "m_1", "m_0"]
    assert [time for one in found for time in (one.start, one.end)] == pytest.approx(
        [t for turn in TURNS for t in turn[1:]], abs=0.4
    )
