import gzip

import pytest
import torch
from helpers import PAIR, ROOT
from torchgiva.dataset.running.separator_spec import SeparatorSpec

import torchgiva as tg
from torchgiva.cli.config import read_config
from torchgiva.dataset.reading.manifest import read_rows
from torchgiva.io.labels import read_turns
from torchgiva.io.values import parse_angles, parse_channels
from torchgiva.settings import PAPER
from torchgiva.spatial.array_names import parse_array

POSITIONS = torch.tensor([[0, 0.05, 0], [-0.125, 0, 0], [0.1, 0.2, 0]]).double()
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
ARRAYS = {
    "plain.txt": "# Größe\n0 0.05 0\n\n-0.125\t0  0 # left\n0.1 0.2 0\n",
    "commas.txt": "0 0,05\n-0,125 0\n0,1 0,2\n",
    "plain.csv": "0, 0.05\n-0.125,0\n0.1, 0.2\n",
    "counted.csv": "1,0,0.05,0\n2,-0.125,0,0\n3,0.1,0.2,0\n",
    "labelled.txt": "Our array 2\nA 0 0.05\nB -0.125 0\nC 0.1 0.2\n",
    "excel.csv": "sep=;\nMy array;;\n;;\nMic;Y;X\n1;0,05;0\n2;0;-0,125\n;;\n3;0,2;0,1\n",
    "units.tsv": "x (mm)\ty (mm)\n0\t50\n-125\t0\n100\t200\n",
    "quoted.csv": '"x","y"\n"0","0,05"\n"-0,125","0"\n"0,1","0,2"\n',
    "a.json": '{"Positions": [[0, 5e-2], [-0.125, 0], [0.1, 0.2]]}',
    "a.YAML": "unit: cm\nmics:\n  - {x: 0, y: 5}\n  - [-12.5, 0, 0]\n  - X: 10\n    Y: 20\n",
    "a.xml": '<?xml version="1.1" encoding="utf-8"?><MicArray><pos x="0" y=" 0.05" z="0"/><pos x="-0.125" y="0" z="0"/>'
    '<pos x="0.1" y="0.2" z="0"/></MicArray>',
    "a.cfg": "general: {\n mics = ({mu = (+0.0, 0.05, 0.0);}, {mu = (-0.125, 0, 0);}, {mu = (0.1, 0.2, 0);});\n};",
}


@pytest.mark.parametrize("name", ARRAYS)
def test_array_files(tmp_path, name):
    for encoding in ENCODINGS:
        (tmp_path / name).write_bytes(ARRAYS[name].replace("\n", "\r\n").encode(encoding))
        torch.testing.assert_close(tg.MicArray.from_file(tmp_path / name).positions, POSITIONS)


def test_users_array_files(data):
    folder = data / "formats/geometry"
    assert len(tg.MicArray.from_file(folder / "acoular_minidsp_uma-16.xml")) == 16
    assert tg.MicArray.from_file(folder / "odas_respeaker_usb_4_mic_array.cfg").positions[1].tolist() == [0, -0.032, 0]
    tumbler = folder / "tumbler_microphone_positions_mm.txt"
    assert tg.MicArray.from_file(tumbler, "mm").positions[0].tolist() == pytest.approx([0.0126, 0.0305, -0.0233])
    with pytest.warns(tg.InputWarning, match="millimetres"):
        tg.MicArray.from_file(tumbler)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.txt", "0 0\n0.1 O\n", "line 2"),
        ("a.txt", "0 0 0\n0.1 0\n", "line 2"),
        ("a.csv", "0,0,0,1\n0,1,0,0\n", "decimal points"),
        ("a.csv", "x,y\n0,1,0\n", "line 2"),
        ("a.csv", "1,0,0.1\n2,0.1,0\n", "x or a count"),
        ("a.csv", "#REF!,0.5\n0,0\n0.1,0\n", "line 1"),
        ("a.csv", "mic,x,y\na,0,0.1\nb,0.1,0\nTotal,0.1,0.1\n", "line 4 is a total"),
        ("a.txt", "", "no microphone positions"),
        ("a.txt", "0 0\n" * 300_000, "limit of 1 MiB"),
        ("a.json", "[" * 5000, "nesting"),
        ("a.yaml", "units: furlong\nmics: [[0, 0], [1, 0]]", "unknown unit"),
        ("a.yaml", "uint: mm\nmics: [[0, 0], [1, 0]]", "did you mean 'unit'"),
        ("a.yaml", "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(30)), "limits"),
        ("a.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a/>', "DOCTYPE"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_array_files_are_named(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(tg.InputError, match=message):
        tg.MicArray.from_file(tmp_path / name)


def test_array_shorthand():
    assert torch.equal(parse_array("Linear:2:10", "cm").positions, PAIR.positions)
    for text, message in (
        ("linear:2", "incomplete"),
        ("circlar:4:0.1", "did you mean"),
        ("nowhere.csv", "does not exist"),
    ):
        with pytest.raises(tg.InputError, match=message):
            parse_array(text)


@pytest.mark.parametrize("text", ["45.5,-135", "45.5°, −135°", "45,5; -135", "[45.5 -135]", "45,5 deg -135 deg"])
def test_angles(text):
    assert parse_angles(text, "doa", decimal_comma=True) == (45.5, -135)


def test_ambiguous_angles_and_channels():
    assert parse_angles("45,135", "doa", decimal_comma=True) == (45, 135)
    with pytest.raises(tg.InputError, match="one angle or two"):
        parse_angles("45,5", "doa", decimal_comma=True)
    assert parse_channels("0, 2-4") == (0, 2, 3, 4)
    for text in ("1,1", "0-99999999999", "-1", "a"):
        with pytest.raises(tg.InputError):
            parse_channels(text)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("m.jsonl", '\n{"ID": "é", "Audio": "é a.wav", "doa": "45° 135°", "text": "hi"}\n\n'),
        ("m.json", '[{"id": "é",\n"audio": "é a.wav", "doa": [45, 135]}]'),
        ("m.csv", 'id,audio,doa,text\né,é a.wav,"45,135","two\nlines"\n'),
        ("m.csv", "My audio files;;\n\n ID ;Audio;DOA\n;;\né;é a.wav;45° 135°\n"),
        ("m.tsv.gz", "id\taudio\tdoa_1\tdoa_0\né\té a.wav\t135,0\t45\n"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_manifests(tmp_path, name, text):
    for encoding in ENCODINGS:
        content = text.replace("\n", "\r\n").encode(encoding)
        (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
        (row,) = read_rows(tmp_path / name, tmp_path / "out")
        assert (row.fields["id"], row.fields["audio"], parse_angles(row.fields["doa"], "doa")) == (
            "é",
            "é a.wav",
            (45, 135),
        )


def test_a_code_page_is_a_stated_guess(tmp_path):
    (path := tmp_path / "m.csv").write_bytes("audio\nзвук.wav\n".encode("cp1251"))
    with pytest.warns(tg.InputWarning, match="line 2.*--encoding"):
        list(read_rows(path, tmp_path / "out"))
    assert next(read_rows(path, tmp_path / "out", "cp1251")).fields == {"audio": "звук.wav"}


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_a_stray_byte_garbles_only_itself(tmp_path):
    (path := tmp_path / "m.csv").write_bytes("id,audio\né,a".encode() + b"\xe4.wav\n")
    assert next(read_rows(path, tmp_path / "out")).fields == {"id": "é", "audio": "aä.wav"}


def test_a_misspelt_field_is_an_error(tmp_path):
    (path := tmp_path / "m.csv").write_text("id,audio,dao\na,a.wav,45\n")
    with pytest.raises(tg.InputError, match="did you mean 'doa'"):
        list(read_rows(path, tmp_path / "out"))
    (path := tmp_path / "m.jsonl").write_text('{"id": "a", "audio": "a.wav", "ofset": 1}')
    assert "did you mean 'offset'" in next(read_rows(path, tmp_path / "out")).error


def test_track_file(tmp_path):
    (path := tmp_path / "t.csv").write_text("Tracker export\nTime (s);A;B\n0;45°;135\n2,5;50,5;130\n")
    assert tg.Track.from_file(path) == tg.Track([0, 2.5], [[45, 135], [50.5, 130]])


def test_the_shipped_configs_are_the_presets():
    assert SeparatorSpec(read_config(ROOT / "configs/default.yaml")).describe() == SeparatorSpec().describe()
    assert read_config(ROOT / "configs/paper.yaml") == PAPER


def test_config_values(tmp_path):
    (path := tmp_path / "c.yaml").write_text(
        "N-Iter: 5\nprior: off\nfade: No\nsensor_floor: 1e-3\noverlap: 0,5\nn_fft:\n"
    )
    assert read_config(path) == {
        "n_iter": 5,
        "prior": "off",
        "fade": False,
        "sensor_floor": 1e-3,
        "overlap": 0.5,
        "n_fft": None,
    }
    mistakes = {
        "n_iters: 5": "did you mean 'n_iter'",
        "format: 2": "upgrade",
        "fade: 1\nfade: 0": "line 2",
        "a: [": "line 1",
    }
    for text, message in mistakes.items():
        path.write_text(text)
        with pytest.raises(tg.InputError, match=message):
            read_config(path)


@pytest.mark.parametrize(
    "text", [",time,a\n0,0,45\n1,9,45\n", "time,frame,a\n0,0,45\n9,7,45\n", "time,a (rad)\n0,0.7853982\n"]
)
def test_a_track_holds_only_talkers(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    assert tg.Track.from_file(tmp_path / "t.csv").at(1) == pytest.approx([45])


@pytest.mark.parametrize("text", ["k,time,a\n0,0,45\n1,9,45\n", "time,a,elevation_a\n0,45,10\n"])
def test_a_column_that_is_no_talker_is_refused(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(tg.InputError, match="the column"):
        tg.Track.from_file(tmp_path / "t.csv")


@pytest.mark.parametrize(
    "text", ["mic,x,y,unit\n0,0,0,cm\n1,4,0,cm\n", '[{"x": 0, "y": 0, "unit": "mm"}, {"x": 40, "y": 0, "unit": "mm"}]']
)
def test_a_unit_beside_each_microphone_is_used(tmp_path, text):
    (tmp_path / "g.txt").write_text(text)
    assert tg.MicArray.from_file(tmp_path / "g.txt").positions[1, 0] == pytest.approx(0.04)


@pytest.mark.parametrize(
    ("name", "pattern", "unit"),
    [("respeaker-usb", "odas*", None), ("uma-16", "acoular*", None), ("tumbler", "tumbler*", "mm")],
)
def test_named_arrays_are_as_their_makers_give_them(data, name, pattern, unit):
    named, stored = (
        tg.MicArray.named(name),
        tg.MicArray.from_file(next((data / "formats/geometry").glob(pattern)), unit),
    )
    assert (named.positions - stored.positions).abs().max() < 1e-9 and named.channels == stored.channels


def test_full_width_digits_are_digits():
    assert list(parse_angles("４５．５ －１０", "doa")) == [45.5, -10]


def test_labels_that_went_through_a_spreadsheet(tmp_path):
    (tmp_path / "a.txt").write_text('"0.5"\t"3"\t"Ada ""A"", B"\n3.5E+00\t6,25\tBen\n')
    turns = [(turn.speaker, turn.start, turn.end) for _, turn in read_turns(tmp_path / "a.txt")]
    assert turns == [('Ada "A", B', 0.5, 3), ("Ben", 3.5, 6.25)]
