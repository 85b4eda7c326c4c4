"""The ways in which toolkits write a span and directions."""

import json
from contextlib import closing

import pytest
import torch
from helpers import RATE, write_audio

import torchgiva as tg
from torchgiva.dataset.reading.corpus import Corpus
from torchgiva.dataset.reading.item import Item
from torchgiva.dataset.results.row_table import RowTable


@pytest.fixture
def items(tmp_path):
    write_audio(tmp_path / "r.wav", torch.zeros(2, 10 * RATE))

    def read(text, name="m.csv"):
        (tmp_path / name).write_text(text)
        with Corpus(tmp_path / name, Item(), None, None, None, None, True) as corpus, closing(RowTable()) as table:
            table.add_rows(corpus.rows(tmp_path / "out"), tmp_path)
            return [corpus.item(row) for _, row in table.rows(0, 1)]

    return read


@pytest.mark.parametrize(
    ("names", "values"),
    [
        ("duration,start,stop", "3.0,80000,128000"),
        ("start,stop", "80000,128000"),
        ("start,end", "5,8"),
        ("begin,end", "5.0,8.0"),
        ("start,duration", "5,3"),
        ("start,duration", "80000,3"),
        ("Start Time,End Time", "5,8"),
        ("start (ms),end (ms)", "5000,8000"),
        ("start_sample,end_sample", "80000,128000"),
        ("offset_ms,duration_ms", "5000,3000"),
        ("onset,dur", "5,3"),
        ("offset,end", "5,8"),
        ("start,end", "0:05,00:00:08.0"),
    ],
)
def test_spans(items, names, values):
    (item,) = items(f"ID,wav,{names}\nu,r.wav,{values}\n")
    assert (item.offset, item.duration) == (5, 3)


@pytest.mark.parametrize(
    ("names", "values"),
    [
        ("doa_deg", "45 135"),
        ("Azimuth (rad)", "0.785398 2.356194"),
        ("angle1,angle2", "45,135"),
        ("doa_0,doa_1,doa_2", "45,135,"),
        ("spk1_azimuth,spk2_azimuth", "45,135"),
        ("doa_0_deg,doa_1_deg", "45,135"),
    ],
)
def test_directions(items, names, values):
    assert items(f"wav,{names}\nr.wav,{values}\n")[0].doa == pytest.approx((45, 135), abs=1e-3)


@pytest.mark.parametrize(
    ("names", "values", "message"),
    [
        ("doa_0,doa_1", ",135", "doa_0 is empty"),
        ("doa_0,doa_2", "45,135", "doa_1 is empty"),
        ("start,end", "2000,5000", "could be in ms or samples"),
        ("start_frame,end_frame", "2,5", "unclear"),
        ("start_s,end_s,duration", "2,5,1", "its end gives 3"),
    ],
)
def test_doubtful_rows_are_refused(items, names, values, message):
    with pytest.raises(tg.InputError, match=message):
        items(f"wav,{names}\nr.wav,{values}\n")


def test_speechbrain_json(items, tmp_path):
    entries = {"u": {"wav": {"file": "{data_root}/r.wav", "start": 80000, "stop": 128000}, "spk_id": "anna"}}
    (item,) = items(json.dumps(entries, indent=1), "m.json")
    assert item.audio == (tmp_path / "r.wav",)
    assert [(turn.id, turn.speaker, turn.start, turn.end) for turn in item.turns] == [("u", "anna", 5, 8)]
    (item,) = items(json.dumps({"u": {"wav": entries["u"]["wav"]}}, indent=1), "m.json")
    assert (item.id, item.audio, item.offset, item.duration) == ("u", (tmp_path / "r.wav",), 5, 3)


def test_rows_that_share_a_file_are_named_after_their_spans(items):
    rows = [json.dumps({"audio_filepath": "r.wav", "offset": offset, "duration": 4}) for offset in (0, 4.5)]
    assert [item.id for item in items("\n".join(rows), "m.json")] == ["r-0-4", "r-4.5-4"]
    assert items(rows[1], "m.json")[0].id == "r"
