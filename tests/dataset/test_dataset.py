import errno
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import threading
import time
import tracemalloc

import lhotse
import pytest
import torch
from helpers import (
    DOA,
    PAIR,
    RATE,
    ROOT,
    SMALL,
    array_of,
    error_db,
    read_jsonl,
    read_talkers,
    run_python,
    scene,
    slow,
    write_audio,
    write_jsonl,
)

import torchgiva as tg
from torchgiva.dataset import separate_dataset
from torchgiva.dataset.results.resume_log import ResumeLog
from torchgiva.dataset.running.disk_to_disk import failure
from torchgiva.dataset.running.on_device import Processor

OPTIONS = ("--mics", "linear:2:0.1", "--n-fft", "512", "--n-iter", "8", "--postfilter", "off")


def clip(index):
    return scene(n_samples=8000 + 300 * (index % 9), seed=index % 9)[0]


def expected(waveform, doa=DOA, mics=PAIR):
    return tg.GuidedIVA(mics, **SMALL)(waveform, doa)


def make_manifest(folder, count):
    for index in range(min(count, 9)):
        write_audio(folder / f"in/{index}.wav", clip(index))
    return write_jsonl(
        folder / "m.jsonl", [{"id": f"c{i}", "audio": f"in/{i % 9}.wav", "doa": DOA} for i in range(count)]
    )


def run(source, output, **options):
    return separate_dataset(source, output, **({"mics": PAIR, "settings": SMALL, "progress": False} | options))


def assert_complete(output, count):
    assert [row["id"] for row in read_jsonl(output / "separated.jsonl")] == [f"c{index}" for index in range(count)]
    wanted = [expected(clip(index)) for index in range(min(count, 9))]
    assert max(error_db(read_talkers(output, f"c{index}"), wanted[index % 9]) for index in range(count)) < -50


def test_results_match_the_module_and_a_second_run_skips_them(tmp_path, cli):
    manifest, output = make_manifest(tmp_path, 5), tmp_path / "out"
    status, out, err = cli("batch", manifest, *OPTIONS, "-o", output)
    assert status == 0 and "5 separated" in out and "real-time factor" in err and "\r" not in err
    assert_complete(output, 5)
    assert read_jsonl(output / "separated.jsonl")[0]["outputs"] == [
        {"audio": f"c0_{k}.wav", "doa": DOA[k]} for k in (0, 1)
    ]
    assert "0 separated, 5 already done" in cli("batch", manifest, *OPTIONS, "-o", output)[1]


def test_a_terminal_gets_a_bar(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "100")
    run(make_manifest(tmp_path, 2), tmp_path / "out", progress=True)
    assert re.search(r"\r100%\|.*2/2 items.*real-time factor.*left", capsys.readouterr().err)


def test_rows_give_their_own_settings(tmp_path):
    four, doa = scene(array_of(4), n_samples=2 * RATE)[0], DOA[::-1]
    write_audio(tmp_path / "four.wav", four)
    files = [write_audio(tmp_path / f"a.CH{k}.wav", clip(0)[k, None]).name for k in (0, 1)]
    (tmp_path / "four.json").write_text(json.dumps(array_of(4).positions.tolist()))
    rows = [
        {"id": "own/array", "audio": "four.wav", "mics": "four.json", "doa": doa, "offset": 0.5, "duration": 1},
        {"id": "channels", "audio": "four.wav", "channels": [2, 0], "doa": doa},
        {"id": "files", "audio": files},
        {"id": "auto", "audio": "four.wav", "mics": "circular:4:0.05", "doa": "auto", "sources": 2},
        {"id": "track", "audio": files, "doa": {"times": [0], "azimuth": [DOA]}},
    ]
    out = tmp_path / "out"
    assert run(write_jsonl(tmp_path / "m.jsonl", rows), out, doa=DOA).done == 5
    assert error_db(read_talkers(out, "own/array"), expected(four, doa, array_of(4))[:, 8000:24000]) < -50
    assert error_db(read_talkers(out, "channels"), expected(four[[2, 0]], doa)) < -50
    assert error_db(read_talkers(out, "files"), expected(clip(0))) < -50
    *_, auto, track = ([entry["doa"] for entry in row["outputs"]] for row in read_jsonl(out / "separated.jsonl"))
    assert auto == pytest.approx(DOA, abs=2) and track == ["track", "track"]


@pytest.mark.parametrize("source", ["in", "in/*.wav", "wav.scp", "m.tsv", "recordings.jsonl.gz", "cuts.jsonl.gz"])
def test_input_forms(tmp_path, source):
    paths = [write_audio(tmp_path / f"in/c{index}.wav", clip(index)) for index in range(2)]
    (tmp_path / "wav.scp").write_text("".join(f"{path.stem} {path}\n" for path in paths))
    (tmp_path / "m.tsv").write_text("audio\nin\\c0.wav\nin/c1.wav\n")
    recordings = lhotse.RecordingSet.from_recordings(map(lhotse.Recording.from_file, paths))
    recordings.to_file(tmp_path / "recordings.jsonl.gz")
    lhotse.CutSet.from_cuts(recording.to_cut() for recording in recordings).to_file(tmp_path / "cuts.jsonl.gz")
    run(tmp_path / source, tmp_path / "out", doa=DOA)
    assert_complete(tmp_path / "out", 2)


def test_a_lhotse_cut_gives_its_span_channels_and_directions(tmp_path):
    recording = lhotse.Recording.from_file(write_audio(tmp_path / "a.wav", scene(array_of(4))[0]))
    cut = recording.to_cut().truncate(offset=0.25, duration=0.5, preserve_id=True).with_channels([1, 3])
    cut.doa = DOA
    lhotse.CutSet.from_cuts([cut]).to_file(tmp_path / "cuts.jsonl")
    run(tmp_path / "cuts.jsonl", tmp_path / "out", context=0)
    assert error_db(read_talkers(tmp_path / "out", cut.id), expected(torch.tensor(cut.load_audio()))) < -50


def test_lhotse_loads_the_exports(tmp_path):
    write_audio(tmp_path / "in/my talk.wav", clip(0))
    run(tmp_path / "in", out := tmp_path / "out put", doa=DOA, exports=["lhotse", "kaldi"], sample_format="pcm16")
    cuts = lhotse.load_manifest(out / "lhotse/cuts.jsonl.gz").to_eager()
    lhotse.validate(cuts, read_data=True)
    assert [cut.doa for cut in cuts] == DOA
    for recordings in (
        lhotse.load_manifest(out / "lhotse/recordings.jsonl.gz"),
        lhotse.load_kaldi_data_dir(out / "kaldi", RATE)[0],
    ):
        assert torch.equal(
            torch.cat([torch.tensor(one.load_audio()) for one in recordings]), read_talkers(out, "my talk")
        )


def test_bad_items_are_named_and_retried(tmp_path, cli):
    manifest, output = make_manifest(tmp_path, 2), tmp_path / "deep/out"
    write_audio(tmp_path / "nan.wav", clip(0) / 0)
    write_audio(tmp_path / "mono.wav", clip(0)[:1])
    (tmp_path / "text.wav").write_text("not audio")
    bad = {
        "late": ({"audio": "late.wav"}, "does not exist"),
        "nan": ({"audio": "nan.wav"}, "NaN"),
        "mono": ({"audio": "mono.wav"}, "mono"),
        "text": ({"audio": "text.wav"}, "cannot be read"),
        "three": ({"doa": [10, 50, 90]}, "more directions"),
        "command": ({"audio": f"touch {tmp_path}/ran |"}, "never run"),
        "../x": ({}, "inside the output folder"),
        str(tmp_path / "y"): ({}, "inside the output folder"),
        "a\nb": ({}, "control character"),
    }
    with manifest.open("a") as file:
        file.writelines(json.dumps({"id": name, "audio": "in/0.wav"} | row) + "\n" for name, (row, _) in bad.items())
        file.write('{"id": broken\n')
    assert cli("batch", manifest, *OPTIONS, "-o", output)[0] == 1
    errors = {row["id"]: row["error"] for row in read_jsonl(output / "failures.jsonl")}
    assert [name for name, (_, cause) in bad.items() if cause not in errors[name]] == [] and "JSON" in errors["line 12"]
    assert_complete(output, 2)
    assert len(list(tmp_path.rglob("*_0.wav"))) == 2 and not (tmp_path / "ran").exists()
    write_audio(tmp_path / "late.wav", clip(0))
    assert "1 separated, 2 already done, 9 failed" in cli("batch", manifest, *OPTIONS, "-o", output)[1]


def test_refusals_before_any_work(tmp_path):
    manifest, output = make_manifest(tmp_path, 2), tmp_path / "out"
    with pytest.raises(tg.InputError, match=r"duplicate id 'a' \(line 1 and line 2\)"):
        run(write_jsonl(tmp_path / "twice.jsonl", [{"id": "a", "audio": "in/0.wav"}] * 2), output)
    with pytest.raises(tg.InputError, match="did you mean"):
        run(manifest, output, settings={"n_itr": 1})
    assert not output.exists()
    with ResumeLog(output, "", {}, False), pytest.raises(tg.InputError, match="another run"):
        run(manifest, output)


def test_an_output_never_replaces_an_input(tmp_path):
    before = write_audio(tmp_path / "a_0.wav", clip(0)).read_bytes()
    assert run(write_jsonl(tmp_path / "m.jsonl", [{"id": "a", "audio": "a_0.wav"}]), tmp_path).failed == 1
    assert (tmp_path / "a_0.wav").read_bytes() == before


def test_other_settings_need_overwrite(tmp_path):
    manifest, output = make_manifest(tmp_path, 2), tmp_path / "out"
    run(manifest, output, settings=SMALL | {"n_iter": 1})
    with pytest.raises(tg.InputError, match=r"other settings \(n_iter\).*--overwrite"):
        run(manifest, output)
    assert run(manifest, output, overwrite=True).done == 2
    assert run(manifest, output, settings=SMALL | {"backend": "torch"}).skipped == 2
    assert_complete(output, 2)
    (output / ".torchgiva/run.json").write_text('{"format": 2}')
    with pytest.raises(tg.InputError, match="format 2"):
        run(manifest, output)


def test_changed_rows_and_damaged_outputs_are_redone(tmp_path):
    manifest, output = make_manifest(tmp_path, 4), tmp_path / "out"
    run(manifest, output)
    (output / "c0_1.wav").unlink()
    os.truncate(output / "c1_0.wav", 100)
    with (output / ".torchgiva/done.jsonl").open("a") as log:
        log.write('\n{"id": "c1", "ke')
    rows = read_jsonl(manifest)
    rows[3]["doa"] = DOA[:1]
    assert run(write_jsonl(manifest, rows), output).done == 3
    assert run(manifest, output).skipped == 4 and not (output / "c3_1.wav").exists()


def test_running_out_of_memory_splits_the_batch(tmp_path, monkeypatch):
    sizes, separate = [], Processor.separate_batch

    def with_little_memory(self, jobs, waveforms):
        sizes.append(len(jobs))
        if len(jobs) > 2:
            raise torch.OutOfMemoryError
        return separate(self, jobs, waveforms)

    monkeypatch.setattr(Processor, "separate_batch", with_little_memory)
    run(make_manifest(tmp_path, 5), tmp_path / "out")
    assert sizes == [5, 2, 3, 1, 2]
    assert_complete(tmp_path / "out", 5)
    sizes.clear()
    run(tmp_path / "m.jsonl", tmp_path / "small", memory_mb=1)
    assert sizes == [1] * 5


def test_shards_ranks_and_several_devices(tmp_path, monkeypatch):
    manifest, output = make_manifest(tmp_path, 7), tmp_path / "out"
    assert run(manifest, output, shard=(1, 2), device="cpu,cpu", memory_mb=1).done == 3
    monkeypatch.setenv("RANK", "0")
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert run(manifest, output).done == 4
    assert_complete(output, 7)
    assert run(manifest, output, shard=(0, 1)).skipped == 7


@pytest.mark.parametrize(("count", "kills"), [(100, [20]), slow(300, [1, 40, 110])])
def test_kill_9_loses_nothing(tmp_path, count, kills):
    manifest, output = make_manifest(tmp_path, count), tmp_path / "out"
    log = output / ".torchgiva/done.jsonl"
    for lines in kills:
        command = [sys.executable, "-m", "torchgiva", "batch", manifest, *OPTIONS, "--memory", "8", "-o", output]
        with subprocess.Popen(command) as process:
            while process.poll() is None and (not log.exists() or log.read_bytes().count(b"}]") < lines):
                time.sleep(0.002)
            process.kill()
        assert process.returncode == -9
    finished = log.read_bytes().count(b'"time"')
    assert run(manifest, output).skipped == finished >= kills[-1]
    assert_complete(output, count)
    assert not list(output.rglob("*.partial"))


def test_an_interrupt_stops_the_run_cleanly(tmp_path, monkeypatch, cli):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    manifest, threads = make_manifest(tmp_path, 9), threading.active_count()
    monkeypatch.setattr(Processor, "separate_batch", interrupt)
    status, _, err = cli("batch", manifest, *OPTIONS, "--memory", 1, "-o", tmp_path / "out")
    assert status == 130 and "interrupted" in err and not list(tmp_path.glob("out/*.wav"))
    assert threading.active_count() <= threads + 1  # tqdm may keep a monitor


def own_namespaces(*kinds):
    prefix = ["unshare", *([] if os.geteuid() == 0 else ["--map-root-user"]), *kinds]
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("namespaces are not available")
    return prefix


def test_a_full_disk_loses_nothing(tmp_path):
    manifest = make_manifest(tmp_path, 30)
    (disk := tmp_path / "disk").mkdir()
    script = 'mount -t tmpfs -o size=1m none "$1" || exit 99; disk=$1; shift; '
    script += '"$@"; status=$?; cp -a "$disk/out" "$disk/.."; exit $status'
    command = [sys.executable, "-m", "torchgiva", "batch", manifest, *OPTIONS, "--memory", "1", "-o", disk / "out"]
    done = subprocess.run(
        [*own_namespaces("--mount"), "sh", "-c", script, "sh", disk, *command], capture_output=True, text=True
    )
    if done.returncode == 99:
        pytest.skip("cannot mount a small file system")
    assert done.returncode == 1 and "No space left" in done.stderr and "Traceback" not in done.stderr
    assert 5 < run(manifest, tmp_path / "out").skipped < 30
    assert_complete(tmp_path / "out", 30)


@pytest.mark.slow
def test_ray_survives_a_killed_worker(tmp_path):
    manifest = make_manifest(tmp_path, 200)
    out = run_python(
        ROOT / "tests/ray_session.py",
        manifest,
        tmp_path / "out",
        prefix=own_namespaces("--net"),
        RAY_USAGE_STATS_ENABLED="0",
    )
    assert "killed a worker: True, done: 200, failed: 0" in out and "has no GPU" in out
    assert_complete(tmp_path / "out", 200)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_manifest(tmp_path):
    write_audio(tmp_path / "0.wav", clip(0))
    peaks = []
    for count in (10, 500, 6000):  # the first run fills the caches
        manifest = write_jsonl(tmp_path / "m.jsonl", [{"id": index, "audio": "0.wav"} for index in range(count)])
        tracemalloc.start()
        run(manifest, tmp_path / str(count), shard=(0, count))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 100_000


def test_arrays_and_tensors_as_arguments(tmp_path):
    given = {
        "mics": PAIR.positions.numpy(),
        "doa": torch.tensor(DOA),
        "channels": torch.arange(2),
        "elevation": torch.zeros(2).numpy(),
    }
    write_audio(tmp_path / "in/c0.wav", clip(0))
    run(tmp_path / "in", tmp_path / "out", **given)
    assert_complete(tmp_path / "out", 1)


def test_what_is_not_used_is_named_and_counted(tmp_path, cli):
    write_audio(tmp_path / "in/a.wav", clip(0))
    (tmp_path / "in/b.mid").write_bytes(bytes(9))
    (tmp_path / "m.csv").write_text("id,audio,where\nu,in/a.wav,40 125\n")
    _, out, err = cli("batch", tmp_path / "m.csv", *OPTIONS, "-o", tmp_path / "o")
    assert "ignored columns: 'where'" in err and "1 had no directions" in out
    assert (
        "skipped 1 files that are not audio that we read (.mid)" in run(tmp_path / "in", tmp_path / "p", doa=DOA).notes
    )


def test_each_item_of_a_batch_gets_its_own_warnings(tmp_path):
    write_audio(tmp_path / "a.wav", clip(0))
    write_audio(tmp_path / "dead.wav", torch.cat([clip(0), 0 * clip(0)]))
    rows = [{"audio": "a.wav"}, {"audio": "a.wav", "doa": [0.7, 2.18]}, {"audio": "dead.wav", "channels": [0, 3]}]
    run(write_jsonl(tmp_path / "m.jsonl", [row | {"id": i} for i, row in enumerate(rows)]), tmp_path / "o", doa=DOA)
    fine, radians, dead = (" ".join(row["warnings"]) for row in read_jsonl(tmp_path / "o/separated.jsonl"))
    assert not fine and "radians" in radians and "channel 3 is dead" in dead and "radians" not in dead


@pytest.mark.slow
def test_a_bad_file_under_torchrun_stops_no_other_rank(tmp_path):
    manifest = make_manifest(tmp_path, 60)
    rows = [row | ({} if number % 2 else {"audio": "absent.wav"}) for number, row in enumerate(read_jsonl(manifest))]
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    batch = ["-m", "torchgiva", "batch", write_jsonl(manifest, rows), *OPTIONS, "--n-iter", "300", "-o", tmp_path / "o"]
    done = subprocess.run([sys.executable, *torchrun, *batch], capture_output=True, timeout=400)
    assert done.returncode == 1 and len(read_jsonl(tmp_path / "o/separated.jsonl")) == 30


def test_a_full_disk_on_a_ray_worker_stops_the_run():
    from ray.exceptions import RayTaskError

    wrapped = RayTaskError("process", "", OSError(errno.ENOSPC, "No space left")).as_instanceof_cause()
    with pytest.raises(OSError, match="No space") as caught:
        failure(None, wrapped)
    assert caught.value.errno == errno.ENOSPC
