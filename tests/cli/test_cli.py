import re
from importlib import import_module

import pytest
import torch
from helpers import (
    DOA,
    PAIR,
    RATE,
    SMALL,
    array_of,
    error_db,
    read_jsonl,
    read_talkers,
    run_python,
    scene,
    spoken,
    write_audio,
)

import torchgiva as tg
from torchgiva.backends import BACKENDS
from torchgiva.cli import options
from torchgiva.cli.stream import ENCODING_NAMES
from torchgiva.cli.timing import PATHS
from torchgiva.core.scale import SCALES
from torchgiva.dataset.results.exports import EXPORTS
from torchgiva.dataset.running.scheduling import ENGINES
from torchgiva.io.geometry import UNITS
from torchgiva.io.output import SAMPLE_FORMATS
from torchgiva.io.pcm import ENCODINGS
from torchgiva.settings import DECLARED, SOURCE_MODELS
from torchgiva.updates import UPDATE_RULES

MICS = ("--mics", "linear:2:0.1")
QUICK = ("--n-fft", 512, "--n-iter", 8, "--postfilter", "off")


@pytest.fixture
def audio(tmp_path):
    return write_audio(tmp_path / "in put.wav", scene(n_samples=2 * RATE)[0])


def test_separate_writes_what_the_module_returns(cli, audio, tmp_path):
    (config := tmp_path / "c.yaml").write_text("n_iter: 2\nn_fft: 512\npostfilter: off\n")
    status, out, _ = cli(
        "separate", audio, *MICS, "--doa", "40,125", "--config", config, "--n-iter", 8, "-o", tmp_path / "o"
    )
    assert status == 0 and out.splitlines()[1].endswith("in put_1.wav\t125°")
    assert (
        error_db(read_talkers(tmp_path / "o", "in put"), tg.GuidedIVA(PAIR, **SMALL)(scene(n_samples=2 * RATE)[0], DOA))
        < -70
    )


@pytest.mark.parametrize("how", ["auto", "track", "blocks", "model", "paper"])
def test_other_ways_to_separate(cli, audio, tmp_path, how):
    (tmp_path / "t.csv").write_text("time,a,b\n0,40,125\n")
    tg.GuidedIVA(PAIR, source_model=tg.models.Neural()).save(tmp_path / "m.pt")
    options = {
        "auto": ("--doa", "auto", "--sources", 2),
        "track": ("--track", tmp_path / "t.csv"),
        "blocks": ("--doa", "40,125", "--block-seconds", 1),
        "model": ("--doa", "40,125", "--model", tmp_path / "m.pt"),
        "paper": ("--doa", "40,125", "--preset", "paper", "--set", "start=directions"),
    }[how]
    status, out, _ = cli("separate", audio, *MICS, *QUICK, *options, "-o", tmp_path)
    assert status == 0 and error_db(read_talkers(tmp_path, "in put"), scene(n_samples=2 * RATE)[1]) < -12
    if how == "auto":
        assert [float(angle) for angle in re.findall(r"\t(.*)°", out)] == pytest.approx(DOA, abs=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--mics", "linear:3:0.1"), "2 channels but the array has 3"),
        (("--mics", "linear:2:0"), "same place"),
        ((*MICS, "--doa", "left"), "not a finite number"),
        ((*MICS, "--doa", "10,50,90", "--postfilter", "off"), "more directions"),
        ((*MICS, "--doa", "40,125", "--ref-mic", "auto"), "needs speaker turns"),
        (("--mics", "respeakr"), "did you mean 'respeaker"),
        ((*MICS, "--device", "cuda:99"), "not available"),
        ((*MICS, "--set", "refin=0"), "did you mean 'refine'"),
        ((*MICS, "--config", "nowhere.yaml"), "does not exist"),
        ((*MICS, "--n-iter", "many"), "not a valid integer"),
        ((*MICS, "--channels", "0,5"), "no channel 5"),
        (("--doa", "40,125"), "--mics"),
        (("--set", "refin=0"), "did you mean 'refine'"),
    ],
)
def test_mistakes_get_one_line(cli, audio, tmp_path, options, message):
    status, _, err = cli("separate", audio, *options, "-o", tmp_path / "o")
    assert status == 2 and message in err and len(err.splitlines()) == 1
    assert not list(tmp_path.glob("o/*"))


def test_a_truncated_file_warns(cli, audio, tmp_path):
    audio.write_bytes(audio.read_bytes()[:-8000])
    status, _, err = cli("separate", audio, *MICS, *QUICK, "-o", tmp_path)
    assert status == 0 and err.startswith("warning:") and "truncated" in err


def test_locate(cli, audio, tmp_path):
    status, out, _ = cli("locate", audio, *MICS, "--sources", 2, "--plot", tmp_path / "p.png")
    assert status == 0 and [float(angle) for angle in re.findall(r": (.*?)°", out)] == pytest.approx(DOA, abs=2)
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_evaluate(cli, tmp_path):
    images = scene()[1]
    for name, order in (("right", [0, 1]), ("swapped", [1, 0]), ("unmatched", [0, 1])):
        for k, talker in enumerate((images + 0.1 * images.flip(0))[order]):
            write_audio(tmp_path / f"out/{name}_{k}.wav", talker[None])
    write_audio(tmp_path / "ref/right.wav", images)
    for k in (0, 1):
        write_audio(tmp_path / f"ref/swapped_{k}.wav", images[k, None])
    status, out, err = cli("evaluate", tmp_path / "out", tmp_path / "ref", "--json", tmp_path / "s.jsonl")
    assert status == 1 and "unmatched: no reference" in err and "1 of 2 right" in out
    right, swapped, _ = read_jsonl(tmp_path / "s.jsonl")
    assert (right["in_order"], swapped["in_order"]) == (True, False)
    assert sum(right["sir"]) / 2 == pytest.approx(20, abs=0.5)


def test_demo(cli, tmp_path):
    status, out, _ = cli("demo", "-o", tmp_path)
    before, after = torch.tensor([float(value) for value in re.findall(r"(\S+) dB", out)]).view(-1, 2).T
    assert (
        status == 0
        and out.count("order is right") == 2
        and (after > before + 10)[:4].all()
        and (after > before + 3).all()
    )
    assert {path.name for path in tmp_path.iterdir()} == {
        "mixture.wav",
        "talker_0.wav",
        "talker_1.wav",
        "demo.png",
        "hard",
        "conversation",
    }


def test_the_demos_conversation_has_three_speakers(cli, tmp_path):
    assert re.findall(r"\t(speaker\d)", cli("demo", "-o", tmp_path)[1]) == ["speaker0", "speaker1", "speaker2"]


def test_bench(cli, monkeypatch):
    monkeypatch.setattr(import_module("torchgiva.cli.bench"), "_SIZES", (2,))
    monkeypatch.setattr(import_module("torchgiva.cli.bench"), "_LARGE_SIZES", (16,))
    status, out, _ = cli("bench", "--device", "cpu", "--batch-size", 1, "--seconds", 0.3)
    table, report = out.split("\n\n")
    assert status == 0 and out.count("| agrees") == 7 and {line.count("|") for line in table.splitlines()} == {3}
    assert len(report.splitlines()) == 4 and re.search(r"(\d+) of \1 rows passed", report)
    assert all(f"| {path}, 2 mics |" in out for path in (*PATHS, "stream")) and "| default, 16 mics |" in out


def test_help_needs_no_torch_and_comes_from_the_declarations():
    program = "import sys, torchgiva.cli as c; c.commands.main(['batch', '-h'], standalone_mode=False); "
    program += "print('torch' in sys.modules)"
    text = " ".join(run_python("-c", program).split())
    assert text.endswith("False") and f"{DECLARED['n_iter'].metadata['meaning']} [default: 20]" in text


def test_the_listed_choices_are_the_real_ones():
    pairs = [
        (options.UNIT_NAMES, UNITS),
        (options.SAMPLE_FORMAT_NAMES, SAMPLE_FORMATS),
        (options.EXPORT_NAMES, EXPORTS),
        (options.ENGINE_NAMES, ENGINES),
        (ENCODING_NAMES, ENCODINGS),
        (SOURCE_MODELS, tg.models.NAMED_MODELS),
        *(
            (DECLARED[name].metadata["choices"], real)
            for name, real in {"update": UPDATE_RULES, "backend": BACKENDS, "scale": SCALES}.items()
        ),
    ]
    assert [listed for listed, real in pairs if set(listed) != set(real)] == []


def test_old_outputs_are_mentioned_and_tracks_are_named(cli, audio, tmp_path):
    (tmp_path / "t.csv").write_text(",time,anna\n0,0,40\n1,10,40\n")
    cli("separate", audio, *MICS, *QUICK, "--doa", "40,125", "-o", tmp_path)
    status, out, err = cli("separate", audio, *MICS, *QUICK, "--track", tmp_path / "t.csv", "-o", tmp_path)
    assert status == 0 and out.endswith("in put_0.wav\ttracked: anna\n") and "still holds in put_1.wav" in err


def test_an_output_never_replaces_an_input(cli, tmp_path):
    paths = [
        write_audio(tmp_path / name, channel[None])
        for name, channel in zip(("a.wav", "a_1.wav"), scene()[0], strict=True)
    ]
    assert "would replace an input" in cli("separate", *paths, *MICS, "-o", tmp_path)[2]


def test_auto_counts_the_talkers(cli, tmp_path):
    mics = ("--mics", "circular:4:0.05", "--doa", "auto", *QUICK, "-o", tmp_path / "o")
    status, out, _ = cli("separate", write_audio(tmp_path / "a.wav", spoken(array_of(4), [40, 200])[0]), *mics)
    assert status == 0 and [float(angle) for angle in re.findall(r"\t(.*)°", out)] == pytest.approx([40, 200], abs=3)
    status, out, err = cli("separate", write_audio(tmp_path / "b.wav", torch.zeros(4, RATE)), *mics)
    assert (status, out) == (0, "") and "no talker" in err and "radians" not in err


@pytest.mark.parametrize(
    ("change", "finding"),
    [
        (lambda x: x, "Nothing looks wrong"),
        (lambda x: x * torch.tensor([1, 1, -1, 1])[:, None], "channel 2 is inverted"),
        (lambda x: x * torch.tensor([1, 0, 1, 1])[:, None], "channel 1 is dead"),
        (lambda x: x[[1, 2, 3, 0]], "--channels 3,0,1,2"),
        (lambda x: x[[0, 3, 2, 1]], "--channels 0,3,2,1"),
        (lambda x: x[[1, 0, 2, 3]], "--channels 1,0,2,3"),
    ],
)
def test_check(cli, tmp_path, change, finding):
    audio = write_audio(tmp_path / "a.wav", change(spoken(array_of(4), [25, 100])[0]))
    status, out, _ = cli("check", audio, "--mics", "circular:4:0.05", "--doa", "25,100", "--plot", tmp_path / "p.png")
    assert finding in out and status == ("Nothing" not in finding) and (tmp_path / "p.png").stat().st_size


def test_a_device_name_brings_its_channels(cli, tmp_path):
    four = spoken(tg.MicArray.named("respeaker-usb"), [70])[0]
    audio = write_audio(tmp_path / "a.wav", torch.cat([torch.randn_like(four[:1]) / 9, four, 0 * four[:1]]))
    for source in (audio, write_audio(tmp_path / "b.wav", four)):
        assert float(re.findall(r": (.*?)°", cli("locate", source, "--mics", "ReSpeaker")[1])[0]) == pytest.approx(
            70, abs=3
        )
