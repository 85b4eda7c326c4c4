import re

import pytest
import torch
from helpers import DOA, PAIR, RATE, SMALL, error_db, read_jsonl, read_talkers, scene, write_audio

import torchgiva as tg

MICS = ("--mics", "linear:2:0.1")
QUICK = ("--n-fft", 512, "--n-iter", 8)


@pytest.fixture
def audio(tmp_path):
    return write_audio(tmp_path / "in put.wav", scene(n_samples=2 * RATE)[0])


def test_separate_writes_what_the_module_returns(cli, audio, tmp_path):
    (config := tmp_path / "c.yaml").write_text("n_iter: 2\nn_fft: 512\n")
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
        ((*MICS, "--doa", "10,50,90"), "more directions"),
        ((*MICS, "--doa", "auto"), "--sources"),
        ((*MICS, "--device", "cuda:99"), "not available"),
        ((*MICS, "--set", "refin=0"), "did you mean 'refine'"),
        ((*MICS, "--config", "nowhere.yaml"), "does not exist"),
        ((*MICS, "--n-iter", "many"), "not a valid integer"),
        ((*MICS, "--channels", "0,5"), "no channel 5"),
        ((), "--mics"),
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
    assert status == 0 and "order is right" in out and (after > before + 10).all()
    assert {path.name for path in tmp_path.iterdir()} == {"mixture.wav", "talker_0.wav", "talker_1.wav", "demo.png"}


def test_bench(cli):
    status, out, _ = cli("bench", "--device", "cpu", "--batch-size", 1, "--seconds", 0.5)
    assert status == 0 and out.count("numba | agrees") == 3
