import json
import os
import socket
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
import soundfile
import torch

import torchgiva as tg

ROOT = Path(__file__).parent.parent
RATE = 16_000
DOA = [40.0, 125.0]
PAIR = tg.MicArray.linear(2, 0.1)
QUICK = {"n_fft": 512, "n_iter": 8}
SMALL = QUICK | {"postfilter": "off"}  # the post-filter is made for speech, and most tests separate noise
# Every way of running that must keep the guarantees on level, padding and degenerate input.
OPTIONS = {
    "default": {},
    "postfilter": {"postfilter": "neural"},
    "torch": {"backend": "torch"},
    "laplace": {"source_model": "laplace"},
    "nmf": {"source_model": "nmf"},
    "iss": {"update": "iss"},
    "ip2": {"update": "ip2"},
    "unit": {"prior": "unit"},
    "dereverb": {"dereverb": True, "dereverb_taps": 3},
    "least_squares": {"scale": "least_squares", "ref_mic": 1},
    "paper": tg.settings.PAPER | SMALL,
    "gradient": tg.settings.PAPER_GRADIENT | SMALL,
}


def slow(*values):
    """A case that the quick run leaves out."""
    return pytest.param(*values, marks=pytest.mark.slow)


def error_db(found, wanted):
    return float(20 * torch.log10((found - wanted).detach().norm() / wanted.detach().norm()))


def array_of(n_mics):
    return PAIR if n_mics == 2 else tg.MicArray.circular(n_mics, 0.05)


def bursts(n_talkers, n_samples, seed=0):
    """Noise whose loudness changes every 50 ms."""
    generator = torch.Generator().manual_seed(seed)
    loudness = torch.rand(n_talkers, n_samples // 800 + 1, generator=generator).repeat_interleave(800, -1) ** 3
    return 0.1 * torch.randn(n_talkers, n_samples, generator=generator) * loudness[:, :n_samples]


def plane_waves(mics, doa, sources, elevation=0.0, rate=RATE):
    """Delay each source exactly, without the package's own steering: (talkers, mics, samples)."""
    azimuth, height = torch.tensor(doa).double().deg2rad(), torch.full((len(doa),), elevation).double().deg2rad()
    toward = torch.stack([azimuth.cos() * height.cos(), azimuth.sin() * height.cos(), height.sin()], -1)
    lead = toward @ (mics.positions - mics.positions[0]).T / 343
    turn = torch.exp(2j * torch.pi * lead[..., None] * torch.fft.rfftfreq(sources.shape[-1], 1 / rate))
    return torch.fft.irfft(torch.fft.rfft(sources)[:, None] * turn, sources.shape[-1]).float()


def scene(mics=PAIR, doa=DOA, n_samples=RATE, seed=0, noise=1e-3, **more):
    """A mixture (mics, samples), and the talkers at microphone 0."""
    images = plane_waves(mics, doa, bursts(len(doa), n_samples, seed), **more)
    hiss = noise * torch.randn(images.shape[1:], generator=torch.Generator().manual_seed(seed + 1000))
    return images.sum(0) + hiss, images[:, 0]


def degenerate_inputs(n_mics, n_samples=6000):
    mixture = scene(array_of(n_mics), n_samples=n_samples)[0]
    tone = torch.sin(2 * torch.pi * 1000 * torch.arange(n_samples) / RATE)
    cases = {
        "silence": torch.zeros_like(mixture),
        "dead microphone": mixture * (torch.arange(n_mics) != 1)[:, None],
        "dead reference": mixture * (torch.arange(n_mics) != 0)[:, None],
        "the same channel twice": mixture[[0, *range(n_mics - 1)]],
        "all channels the same": mixture[:1].repeat(n_mics, 1),
        "silent gap": mixture * ((torch.arange(n_samples) - n_samples // 2).abs() > n_samples // 4),
        "pure tone": tone.repeat(n_mics, 1),
        "offset": mixture + 10,
        "constant": torch.ones_like(mixture),
        "clipping": (mixture * 100).clamp(-1, 1),
        "one click": torch.eye(n_samples)[n_samples // 2].repeat(n_mics, 1),
        "noise-free": scene(array_of(n_mics), n_samples=n_samples, noise=0)[0],
    }
    return list(cases), torch.stack(list(cases.values()))


@cache
def voices():
    """The demo's two synthetic voices, (2, samples)."""
    return torch.tensor(soundfile.read(ROOT / "torchgiva/cli/demo.flac", dtype="float32")[0].T[2:])


def spoken(mics=PAIR, doa=DOA, seconds=3, gates=1, noise=1e-3):
    """As `scene`, with speech. `gates` multiplies the talkers."""
    n_samples = round(seconds * RATE)
    sources = [
        voices()[k % 2, : 5 * RATE].roll(30_000 * (k // 2)).tile(-(-n_samples // (5 * RATE))) for k in range(len(doa))
    ]
    images = plane_waves(mics, doa, torch.stack(sources)[:, :n_samples] * gates)
    return images.sum(0) + noise * torch.randn(images.shape[1:], generator=torch.Generator().manual_seed(0)), images[
        :, 0
    ]


def in_turns(turns, seconds):
    """Dry speech (talkers, samples). The third talker has the first one's voice, played slower."""
    slower = torch.nn.functional.interpolate(voices()[None, :1], scale_factor=1.3, mode="linear")[0, 0]
    sound, pools = torch.zeros(1 + max(turn[0] for turn in turns), seconds * RATE), [*voices(), slower]
    for talker, start, end in turns:
        first, count = round(start * RATE), round((end - start) * RATE)
        sound[talker, first : first + count] = pools[talker].tile(3)[:count]
        pools[talker] = pools[talker].roll(-count)
    return sound


def random_spec(*shape, dtype=torch.complex128):
    """Mixed sources (..., channel, freq, time) whose power changes from frame to frame."""
    *batch, n_mics, n_bins, n_frames = shape
    sources = torch.randn(shape, dtype=dtype) * (0.1 + torch.rand(*batch, n_mics, 1, n_frames))
    mixing = torch.eye(n_mics) + 0.4 * torch.randn(*batch, n_bins, n_mics, n_mics, dtype=dtype)
    return torch.einsum("...fmk,...kft->...mft", mixing, sources)


def write_audio(path, waveform, rate=RATE, subtype="FLOAT", **more):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, waveform.T.numpy(), rate, subtype, **more)
    return path


def read_talkers(folder, name, count=2):
    return torch.stack(
        [torch.tensor(soundfile.read(folder / f"{name}_{k}.wav", dtype="float32")[0]) for k in range(count)]
    )


def write_jsonl(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def read_jsonl(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def run_python(*arguments, prefix=(), timeout=400, **environment):
    """Run a fresh interpreter that must succeed, and return its output."""
    command = [*prefix, sys.executable, *map(str, arguments)]
    paths = {"PYTHONPATH": os.pathsep.join([str(ROOT / "tests"), str(ROOT / "scripts")])}
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=timeout, env=os.environ | paths | environment
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def in_a_room(turns, n_mics, seconds, seed=0):
    """Speakers whose sound never repeats, through random responses: the mixture, and each at microphone 0."""
    generator, n_samples = torch.Generator().manual_seed(seed), seconds * RATE
    names = sorted({speaker for speaker, _, _ in turns})
    speaks = torch.zeros(len(names), n_samples)
    for speaker, start, end in turns:
        speaks[names.index(speaker), round(start * RATE) : round(end * RATE)] = 1
    responses = 0.04 * torch.randn(len(names), n_mics, 1200, generator=generator) * torch.exp(-torch.arange(1200) / 250)
    responses.scatter_(2, torch.randint(12, (len(names), n_mics, 1), generator=generator), 1)
    size = n_samples + RATE
    dry = torch.fft.rfft(bursts(len(names), n_samples, seed) * speaks, size) / (1 + torch.fft.rfftfreq(size) * 20)
    images = torch.fft.irfft(dry[:, None] * torch.fft.rfft(responses, size), size)[..., :n_samples]
    return images.sum(0) + 1e-4 * torch.randn(n_mics, n_samples, generator=generator), images[:, 0]


def torchrun(*arguments):
    """A script on two processes."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    return run_python(*launcher, *arguments, GLOO_SOCKET_IFNAME="lo")
