"""Messy labels: no text goes with the wrong audio, no two names become one, and a bad line costs one line."""

import json
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import lhotse
import pytest
import soundfile
import torch
from helpers import RATE, array_of, error_db, read_jsonl, spoken, write_audio, write_jsonl
from hypothesis import given
from hypothesis import strategies as st

import torchgiva as tg
from torchgiva.dataset import separate_dataset
from torchgiva.dataset.reading.lhotse import read_supervisions
from torchgiva.dataset.reading.manifest import read_rows
from torchgiva.dataset.reading.turn_table import TurnTable
from torchgiva.io.output import distinct_file_names
from torchgiva.io.turns import as_word, from_word, read_rttm

FAST = {"n_fft": 256, "n_iter": 1, "postfilter": "off"}
EXPORTS = ["kaldi", "lhotse", "nemo", "rttm"]


def run(source, output, **options):
    return separate_dataset(source, output, **({"settings": FAST, "progress": False} | options))


def noise(path, seconds=3):
    return write_audio(path, 0.05 * torch.randn(2, seconds * RATE))


def rttm(path, *turns):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join("SPEAKER {} 1 {} {} <NA> <NA> {} <NA> <NA>\n".format(*turn) for turn in turns))
    return path


def listed(output, *names):
    return [tuple(row[name] for name in names) for row in read_jsonl(output / "separated.jsonl")]


def texts(output):
    return {row["id"]: row["text"] for row in read_jsonl(output / "nemo/manifest.json") if row["text"]}


def two_talkers(path, spans):
    gates = torch.zeros(2, 8 * RATE)
    for own, (start, end) in zip(gates, spans, strict=True):
        own[start * RATE : end * RATE] = 1
    mixture, images = spoken(array_of(4), [40, 200], 8, gates)
    write_audio(path, mixture)
    return images


def test_a_text_goes_with_the_output_that_holds_it_or_with_none(tmp_path):
    two_talkers(tmp_path / "m.wav", [(0, 3), (4, 8)])
    two_talkers(tmp_path / "both.wav", [(0, 8), (0, 8)])
    rows = [
        {"id": "second", "audio": "m.wav", "offset": 4, "duration": 4, "doa": [40, 200]},
        {"id": "overlap", "audio": "both.wav", "doa": [40, 200]},
        {"id": "stated", "audio": "both.wav", "doa": [200]},
        {"id": "blind", "audio": "m.wav"},
    ]
    manifest = write_jsonl(tmp_path / "m.jsonl", [row | {"text": "hello"} for row in rows])
    run(manifest, out := tmp_path / "o", mics=array_of(4), exports=["nemo"], settings={})
    assert texts(out) == {"second_1": "hello", "stated_0": "hello"}
    assert ["go with no output" in str(notes) for (notes,) in listed(out, "warnings")] == [False, True, False, True]


def test_one_direction_for_a_whole_corpus_does_not_vouch_for_the_speaker(tmp_path):
    two_talkers(tmp_path / "m.wav", [(0, 3), (4, 8)])
    (tmp_path / "t.csv").write_text("id,audio,start,end,speaker,text\nnear,m.wav,0,3,a,one\nfar,m.wav,4,8,b,two\n")
    run(tmp_path / "t.csv", tmp_path / "o", mics=array_of(4), doa=[40], exports=["nemo"], settings={})
    assert texts(tmp_path / "o") == {"near_0": "one"}


@pytest.mark.parametrize("form", ["csv", "nemo", "speechbrain"])
def test_a_table_of_speakers_and_times_is_a_meeting(tmp_path, form):
    images, turns = two_talkers(tmp_path / "m.wav", [(0, 5), (3, 8)]), [(0, 0, 5), (1, 3, 8)]
    table = tmp_path / {"csv": "t.csv", "nemo": "t.jsonl", "speechbrain": "t.json"}[form]
    if form == "csv":
        table.write_text("audio;start;end;speaker;text\n" + "".join(f"m.wav;{a};{b};{k};hi {k}\n" for k, a, b in turns))
    elif form == "nemo":  # and a speaker as a number of either kind
        rows = [{"offset": a, "duration": b - a, "speaker": k or 0.0, "text": f"hi {k}"} for k, a, b in turns]
        write_jsonl(table, [row | {"audio_filepath": "m.wav"} for row in rows])
    else:
        rows = {
            f"u{k}": {"wav": {"file": "m.wav", "start": a * RATE, "stop": b * RATE}, "spk_id": k, "wrd": f"hi {k}"}
            for k, a, b in turns
        }
        table.write_text(json.dumps(rows))
    out = tmp_path / "o"
    assert run(table, out, settings={"n_fft": 512}).done == 1
    assert listed(out, "recording", "speaker", "text") == [("m", "0", "hi 0"), ("m", "1", "hi 1")]
    for (k, start, end), (outputs,) in zip(turns, listed(out, "outputs"), strict=True):
        assert (
            error_db(torch.tensor(soundfile.read(out / outputs[0]["audio"])[0]), images[k, start * RATE : end * RATE])
            < -12
        )


def test_an_empty_cell_is_not_zero_and_a_cut_turn_loses_its_text(tmp_path):
    noise(tmp_path / "m.wav")
    lines = ["0,1,a,one", ",2,b,no start", "1,,b,no end", "1,2,,nobody", "1,2,b,two", "0.5,1,c,three", "2,9,a,too long"]
    (tmp_path / "t.csv").write_text("audio,start_s,end_s,speaker,text\n" + "".join(f"m.wav,{line}\n" for line in lines))
    run(tmp_path / "t.csv", out := tmp_path / "o", exports=["nemo"])
    assert sorted(texts(out).values()) == ["one", "three", "two"] and len(listed(out)) == 4
    notes = str(listed(out, "warnings")[0])
    assert all(part in notes for part in ("skipped 2 lines", "line 3", "has no speaker", "lacks its end"))


def test_recordings_of_one_name_get_only_their_own_turns(tmp_path):
    for day, names in (("mon", "ab"), ("tue", "cd"), ("wed", "")):
        noise(tmp_path / f"in/{day}/audio.wav")
        for folder in (f"in/{day}", f"mirror/{day}") if names else ():
            rttm(tmp_path / folder / "audio.rttm", *(("audio", k, 1, name) for k, name in enumerate(names)))
    for labels in ("in", "mirror"):
        summary = run(tmp_path / "in", out := tmp_path / f"o-{labels}", rttm=tmp_path / labels)
        assert listed(out, "recording", "speaker") == [
            (f"{d}/audio", k) for d, n in (("mon", "ab"), ("tue", "cd")) for k in n
        ]
        assert summary.failed == 1 and "could be another recording's" in summary.failures.read_text()


def test_windows_and_arrays_give_every_turn_once_under_its_own_id(tmp_path):
    noise(tmp_path / "left.wav"), noise(tmp_path / "right.wav")
    rttm(tmp_path / "r.rttm", ("room", 0.2, 1, "SPEAKER_00"), ("room", 1.3, 1.5, "SPEAKER_01"))
    windows = [{"audio": "left.wav", "offset": at, "duration": 1.5, "rttm": "r.rttm"} for at in (0, 1.5)]
    run(
        write_jsonl(tmp_path / "m.jsonl", [*windows, {"audio": "right.wav", "rttm": "r.rttm"}]),
        tmp_path / "o",
        exports=["kaldi"],
    )
    assert listed(tmp_path / "o", "offset", "duration") == [(0.2, 1), (1.3, 1.5)] * 2
    assert len(set(listed(tmp_path / "o", "id"))) == 4
    assert len((tmp_path / "o/kaldi/spk2utt").read_text().splitlines()) == 2  # one list of turns, so the same people


@pytest.mark.parametrize(
    ("name", "scope", "count"),
    [("SPEAKER_00", "auto", 2), ("SPEAKER_00", "corpus", 1), ("anna", "auto", 1), ("anna", "recording", 2)],
)
def test_where_a_name_means_one_person(tmp_path, name, scope, count):
    noise(tmp_path / "in/a.wav"), noise(tmp_path / "in/b.wav")
    labels = rttm(tmp_path / "r.rttm", ("a", 0, 1, name), ("b", 0, 1, name))
    summary = run(tmp_path / "in", tmp_path / "o", rttm=labels, exports=["kaldi"], speakers=scope)
    assert len((tmp_path / "o/kaldi/spk2utt").read_text().splitlines()) == count
    assert ("kept apart" in str(summary.notes)) == (count == 2)


def test_names_that_a_file_system_would_join_stay_apart():
    names = distinct_file_names(["Anna", "anna", "é", "e\u0301", "x" * 300, "x" * 301])
    assert names[0] == "Anna" and len({name.casefold() for name in names}) == 6 and "~" in names[3]


def test_a_number_after_the_speaker_is_not_taken_for_a_confidence(tmp_path, cli):
    (tmp_path / "m.rttm").write_text("".join(f"SPEAKER m 1 {k} 1 <NA> <NA> Speaker {k} <NA>\n" for k in (1, 2)))
    status, _, err = cli("separate", noise(tmp_path / "m.wav"), "--rttm", tmp_path / "m.rttm", "-o", tmp_path / "o")
    assert status == 2 and "space" in err and not (tmp_path / "o").exists()


def test_rounding_is_mended_and_labels_that_miss_fail_their_recording_alone(tmp_path):
    for name in ("rounded", "other"):
        noise(tmp_path / f"in/{name}.wav")
    good = [("rounded", -0.008, 1, "a"), ("rounded", 1, 1, "b"), ("rounded", 2, 1.02, "a")]
    bad = [
        ("rounded", 2, -0.02, "b"),
        ("rounded", 3.01, 0.3, "b"),
        ("other", 0, 1, "a"),
        *(("other", k, 1, "b") for k in (500, 900)),
    ]
    summary = run(tmp_path / "in", tmp_path / "o", rttm=rttm(tmp_path / "r.rttm", *good, *bad))
    assert listed(tmp_path / "o", "offset", "duration") == [(0, 0.992), (1, 1), (2, 1)]
    assert all(part in str(listed(tmp_path / "o", "warnings")[0]) for part in ("skipped 1 line", "skipped 1 of 4"))
    assert summary.failed == 1 and "2 of the 3 turns cannot be used" in summary.failures.read_text()


@pytest.mark.parametrize(
    ("turns", "message"),
    [
        (((0.001 * k, f"u{k}") for k in range(500)), "500 speakers, past the limit of 256"),
        (((0.01 * k, f"u{k}") for k in range(100)), "past the limit of 32"),
        (((0.9 * k, "a") for k in range(60_000)), "limit of 50000"),
    ],
)
def test_labels_past_the_limits_are_refused_before_any_separation(tmp_path, turns, message, monkeypatch):
    monkeypatch.setattr(tg.GuidedIVA, "separate", lambda *_, **__: pytest.fail("it was separated"))
    labels = rttm(tmp_path / "r.rttm", *(("m", start, 0.5, name) for start, name in turns))
    assert message in run(noise(tmp_path / "m.wav"), tmp_path / "o", rttm=labels).failures.read_text()


@pytest.mark.parametrize(
    "turns", [[(0, 1)], [(0.0, 1.0, "anna")], ["anna"], [{"speaker": 1}], {"anna": (0, 1)}, None, [("a", (0, 1))]]
)
def test_a_turn_of_the_wrong_shape_is_shown_the_right_one(turns):
    with pytest.raises(tg.InputError, match=r"\('anna', 0.5, 4.0\)"):
        tg.separate_turns(torch.randn(2, RATE), turns, RATE)


def test_in_python_an_impossible_turn_is_skipped_and_equal_names_are_one():
    turns = [
        (torch.tensor(7), 0, 1),
        (torch.tensor(7), 1, 2),
        ("é", 0, 2),
        ("e\u0301", 2, 3),
        (7, 1, 1),
        (7, None, 2),
        (None, 0, 1),
    ]
    with pytest.warns(tg.InputWarning, match="skipped 3 of 7"):
        assert tg.separate_turns(torch.randn(2, 3 * RATE), turns, RATE, **FAST).names == [7, "é"]


def assert_kaldi_accepts(folder):
    """The rules of validate_data_dir.sh, with the same tools."""
    tables = {path.name: path.read_bytes() for path in folder.iterdir()}
    rows = {name: [line.split(b" ") for line in content.splitlines()] for name, content in tables.items()}

    def sort(name, *flags):
        return subprocess.run(["sort", *flags], input=tables[name], capture_output=True, env={"LC_ALL": "C"}).stdout

    assert (
        all(sort(name, "-k1,1", "-u") == tables[name] for name in tables)
        and sort("utt2spk", "-k2") == tables["utt2spk"]
    )
    assert all(len(row) == 2 for row in rows["utt2spk"])
    assert [[key, speaker] for speaker, *keys in rows["spk2utt"] for key in keys] == rows["utt2spk"]
    assert all(
        [row[0] for row in rows[name]] == [row[0] for row in rows["utt2spk"]] for name in tables.keys() - {"spk2utt"}
    )
    assert all(line.isprintable() for line in tables["text"].decode().split("\n"))
    assert not {b"<s>", b"</s>", b"#0"} & {word for row in rows["text"] for word in row[1:]}


NAMES = st.sampled_from(
    ["a", "A", "a-b", "a b", "a!", "a%20b", "b", "1", "10", "é", "<NA>", ";;", "#", "a\u2028", "a.", "a,"]
)
SAID = st.tuples(NAMES, NAMES, st.sampled_from(["hi", "<s> a\nb\t#0", "=1+1", "ü\xa0x"]))


@given(
    st.dictionaries(
        st.sampled_from(["m", "m 1", "x/m", "a-b", "b"]), st.lists(SAID, min_size=1, max_size=4), min_size=1
    )
)
def test_every_export_of_a_random_corpus_is_accepted_and_read_back(corpus):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        audio = [{"id": own, "audio": str(noise(folder / f"{k}.wav", 1))} for k, own in enumerate(corpus)]
        said = [
            {
                "id": turn,
                "recording_id": own,
                "start": 0.2 * k,
                "duration": 0.3,
                "speaker": who,
                "text": f"{text} {own}|{k}",
            }
            for own, turns in corpus.items()
            for k, (turn, who, text) in enumerate(turns)
        ]
        labels, out = write_jsonl(folder / "s.jsonl", said), folder / "o"
        assert not run(write_jsonl(folder / "m.jsonl", audio), out, supervisions=labels, exports=EXPORTS).failed
        wanted = sorted((turn["speaker"].strip(), turn["text"]) for turn in said)

        assert_kaldi_accepts(out / "kaldi")
        with closing(TurnTable()) as table:
            table.add_kaldi_labels(out / "kaldi", None)
            keys = [row.fields["id"] for row in read_rows(out / "kaldi/wav.scp", folder / "x")]
            assert sorted(table.labels(key)["speaker"] for key in keys) == [speaker for speaker, _ in wanted]
        cuts = lhotse.load_manifest(out / "lhotse/cuts.jsonl.gz").to_eager()
        lhotse.validate(cuts, read_data=True)
        lhotse.validate_recordings_and_supervisions(
            *(lhotse.load_manifest(out / f"lhotse/{kind}.jsonl.gz") for kind in ("recordings", "supervisions"))
        )
        assert sorted((t.speaker, t.text) for _, t in read_supervisions(out / "lhotse/supervisions.jsonl.gz")) == wanted
        assert len({row.fields["id"] for row in read_rows(out / "lhotse/cuts.jsonl.gz", folder / "x")}) == len(said)
        nemo = [row.fields for row in read_rows(out / "nemo/manifest.json", folder / "x")]
        assert sorted((row["speaker"], row["text"]) for row in nemo) == wanted and len(
            {row["id"] for row in nemo}
        ) == len(said)
        assert all(soundfile.info(row["audio"]).duration == pytest.approx(row["duration"]) for row in nemo)
        assert len({row["audio"].casefold() for row in nemo}) == len(said)
        turns = sorted((own, turn.speaker, turn.start) for own, turn in read_rttm(out / "rttm/separated.rttm"))
        assert turns == sorted(
            (turn["recording_id"], turn["speaker"].strip(), round(turn["start"], 3)) for turn in said
        )


@given(st.text(min_size=1))
def test_any_name_is_one_word_and_comes_back(name):
    assert len(as_word(name).split()) == 1 and from_word(as_word(name)) == name


def test_kaldis_keys_keep_the_original_ids(tmp_path):
    said = [
        {"id": f"m-{k}", "recording_id": "m", "start": k, "duration": 1, "speaker": who}
        for k, who in enumerate(("zoe", "al", "zoe"))
    ]
    run(
        noise(tmp_path / "m.wav"),
        tmp_path / "o",
        supervisions=write_jsonl(tmp_path / "s.jsonl", said),
        exports=["kaldi"],
    )
    assert (tmp_path / "o/kaldi/utt2orig").read_text() == "al-m-1 m-1\nzoe-m-0 m-0\nzoe-m-2 m-2\n"
