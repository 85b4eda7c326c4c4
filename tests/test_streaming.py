import shutil
import signal
import subprocess
import sys
from itertools import pairwise
from unittest import mock

import pytest
import soundfile
import torch
from helpers import DOA, PAIR, RATE, array_of, degenerate_inputs, error_db, slow, spoken, write_audio
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgiva as tg
from torchgiva.live.adaptation import Adaptation
from torchgiva.postfilter.causal import CausalNetwork
from torchgiva.postfilter.kernels import choose_causal_filter

FOUR = array_of(4)


def aligned(live, *pieces):
    return torch.cat([*pieces, live.flush()], -1)[..., live.latency :]


def streamed(mixture, mics=PAIR, doa=DOA, rate=RATE, **more):
    live = tg.Stream(mics, rate, doa, **more)
    return aligned(live, live(mixture))


@settings(max_examples=4)
@given(cuts=st.lists(st.integers(0, 9000), max_size=12))
@pytest.mark.parametrize("seconds", [0.032, 0.42])
def test_chunks_of_any_size_give_the_same_output(seconds, cuts):
    mixture, live = spoken()[0][:, :9000], tg.Stream(PAIR, RATE, DOA, latency_seconds=seconds)
    edges = list(pairwise([0, *sorted(cuts), 9000]))
    pieces = [live(mixture[:, start:stop]) for start, stop in edges]
    assert [piece.shape for piece in pieces] == [(2, stop - start) for start, stop in edges]
    assert error_db(aligned(live, *pieces), streamed(mixture, latency_seconds=seconds)) < -90


@pytest.mark.parametrize(("rate", "seconds"), [(8000, 0.032), (16_000, 0.032), (16_000, 0.2), (44_100, 0.032)])
def test_the_latency_is_as_stated(rate, seconds):
    live, mixture = tg.Stream(PAIR, rate, DOA, latency_seconds=seconds, postfilter="off"), spoken(seconds=2)[0]
    late = live(mixture)
    assert seconds - 0.016 < live.latency / rate <= seconds and not late[:, : live.latency].any()
    assert error_db(aligned(live, late).sum(0), mixture[0]) < -40


@pytest.mark.parametrize(("n_mics", "doa"), [(2, DOA), (4, [70])])
def test_the_look_ahead_is_as_late_as_stated(n_mics, doa):
    (mixture, images), mics = spoken(array_of(n_mics), doa, 2), array_of(n_mics)
    live = tg.Stream(mics, RATE, doa, latency_seconds=0.42)
    late = live(mixture)
    assert 0.404 < live.latency / RATE <= 0.42 and not late[:, : live.latency].any()
    assert error_db(aligned(live, late), images) < -8


@pytest.mark.parametrize(
    ("n_mics", "doa", "rate", "most_db"), [(2, DOA, RATE, -60), (4, [70], 8000, -50), (8, [10, 130, 250], 44_100, -60)]
)
@pytest.mark.filterwarnings("error:.*is used instead")
def test_the_kernels_match_the_plain_path(n_mics, doa, rate, most_db, monkeypatch):
    batch = spoken(array_of(n_mics), doa, 1, noise=0.01)[0].repeat(2, 1, 1)
    batch[1, 0] *= n_mics == 2  # another reference microphone

    def run(backend):
        live = tg.Stream(array_of(n_mics), rate, doa, backend=backend)
        return aligned(live, live(batch[..., :9000]), live(batch[..., 9000:], [angle + 5 for angle in doa]))

    expected = run("torch")
    choose_causal_filter("auto", batch)  # its own check runs the plain path
    monkeypatch.setattr(CausalNetwork, "forward", lambda *_: pytest.fail("the plain path ran"))
    assert error_db(run("auto"), expected) < most_db


@pytest.mark.parametrize(
    ("n_mics", "doa", "more"),
    [(2, DOA, {}), (2, DOA[::-1], {"update": "ip2", "source_model": "gauss"}), (8, [10, 130, 250], {}), (4, [70], {})],
)
def test_output_k_is_the_talker_at_doa_k(device, n_mics, doa, more):
    mixture, images = spoken(array_of(n_mics), doa, 4)
    assert error_db(streamed(mixture.to(device), array_of(n_mics), doa, **more).cpu()[:, RATE:], images[:, RATE:]) < -8


@pytest.mark.parametrize("seconds", [0.032, 0.42])
def test_level_and_batch_do_not_matter_and_nothing_overflows(device, seconds):
    mixture, degenerate = spoken(FOUR)[0][:, :6000], degenerate_inputs(4)[1]
    gains = torch.tensor([1e-5, 32768.0])[:, None, None]
    talkers = streamed(torch.cat([mixture * gains, degenerate]).to(device), FOUR, latency_seconds=seconds).cpu()
    assert talkers.isfinite().all() and not talkers[2].any()
    alone = streamed(mixture, FOUR, latency_seconds=seconds)
    assert max(error_db(item, alone) for item in talkers[:2] / gains) < -50


def test_a_settled_item_rests_whether_or_not_its_neighbour_does():
    mixture = spoken(seconds=6)[0]

    def second_half(*later):
        live = tg.Stream(PAIR, RATE, [DOA] * len(later), postfilter="off")
        first, second = mixture.expand(len(later), -1, -1).tensor_split([4 * RATE], -1)
        live(first)
        with mock.patch.object(Adaptation, "finish", autospec=True, side_effect=Adaptation.finish) as rounds:
            return live(second, list(later))[0], rounds.call_count

    (alone, few), (together, many) = second_half(DOA), second_half(DOA, [55.0, 125.0])
    assert error_db(together, alone) < -70 and (few, many) == (4, 8)


def test_steering_swaps_the_outputs_without_a_click():
    (mixture, images), live = spoken(seconds=6), tg.Stream(PAIR, RATE, DOA)
    talkers = aligned(live, live(mixture[:, : 3 * RATE]), live(mixture[:, 3 * RATE :], doa=DOA[::-1]))
    assert error_db(talkers[:, 4 * RATE :], images.flip(0)[:, 4 * RATE :]) < -8
    assert talkers.diff().abs().max() < 1.5 * images.diff().abs().max()


def test_the_order_holds_through_pauses_silence_and_level_jumps():
    (both, images), alone = spoken(), spoken(seconds=8, gates=torch.tensor([[0], [1]]))[0]
    live = tg.Stream(PAIR, RATE, DOA)
    for before, gain in ((alone, 1), (torch.zeros(2, 7 * RATE), 100), (100 * both, 0.01)):
        live(before)
        talkers = live(gain * both)[:, RATE + live.latency :] / gain
        assert error_db(talkers, images[:, RATE : -live.latency]) < -7


def test_a_refused_chunk_changes_nothing():
    mixture, live = spoken(seconds=1)[0], tg.Stream(PAIR, RATE, DOA)
    first = live(mixture[:, :5000])
    for chunk, doa, message in [
        (mixture / 0, None, "NaN"),
        (mixture * 1e30, None, "beyond"),
        (mixture[:1], None, "mono"),
        (mixture[None], None, "batch shape"),
        (mixture, [40], "keep their number"),
        (mixture, [40, torch.nan], "NaN"),
    ]:
        with pytest.raises(tg.InputError, match=message):
            live(chunk, doa)
    assert error_db(aligned(live, first, live(mixture[:, 5000:])), streamed(mixture)) < -90


@pytest.mark.parametrize("seconds", [0.032, 0.42])
def test_it_stays_on_its_device(seconds):
    live = tg.Stream(array_of(6), RATE, DOA, latency_seconds=seconds).to("meta")
    assert live(torch.empty(3, 6, 2100, device="meta")).device.type == "meta"


COMMAND = [sys.executable, "-m", "torchgiva", "stream", "--mics", "linear:2:0.1", "--doa", "40,125"]


@pytest.mark.skipif(not shutil.which("sox"), reason="needs sox")
@pytest.mark.parametrize("kind", ["wav", slow("raw")])
def test_through_real_pipes(tmp_path, kind):
    mixture = spoken(seconds=2)[0]
    source = write_audio(tmp_path / "in.wav", torch.cat([0 * mixture[:1], mixture.flip(0)]), subtype="PCM_24")
    raw = ["-t", "raw", "-e", "signed", "-b", "24", "-r", "16000"]
    before, own, after = (
        (raw, ["--format", "s24le", "--input-channels", "3"], [*raw, "-c", "2"])
        if kind == "raw"
        else (["-t", "wav"], [], ["-t", "wav"])
    )
    with (
        subprocess.Popen(["sox", source, *before, "-", "trim", "0"], stdout=subprocess.PIPE) as first,
        subprocess.Popen([*COMMAND, "--channels", "2,1", *own], stdin=first.stdout, stdout=subprocess.PIPE) as second,
    ):
        subprocess.run(["sox", *after, "-", tmp_path / "out.wav"], stdin=second.stdout, check=True)
    assert second.returncode == 0
    assert error_db(torch.tensor(soundfile.read(tmp_path / "out.wav")[0].T), streamed(mixture)) < -50


@pytest.mark.parametrize(("ending", "status"), [("closed pipe", 0), ("interrupt", 130)])
def test_it_answers_at_once_and_ends_cleanly(ending, status):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(
        COMMAND, bufsize=0, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL), **pipes
    ) as process:
        process.stdin.write(bytes(4 * 1024))
        assert process.stdout.read(4)
        if ending == "interrupt":
            process.send_signal(signal.SIGINT)
        else:
            process.stdout.close()
            process.stdin.write(bytes(4 * 1024))
        assert process.wait(100) == status and b"Traceback" not in process.stderr.read()
