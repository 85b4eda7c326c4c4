"""Every public path as a call on one device, so that `torchgiva bench` can compare a GPU with the CPU."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import soundfile
import torch
from torch import Tensor

import torchgiva as tg
from torchgiva.cli.demo import SAMPLE
from torchgiva.dataset import separate_dataset
from torchgiva.reference import SpatiallyGuidedIVA

RATE, DOA = 16_000, [40.0, 160.0]
TURNS = [("a", 0.2, 3.0), ("b", 2.2, 5.0), ("a", 5.0, 6.0)]
AGREEMENT_DB = -30.0  # a GPU's convolutions may keep fewer digits, and the iterations magnify that
_SETTINGS: dict[str, dict[str, Any]] = {
    "default": {},
    "recognition": dict(tg.RECOGNITION),
    "dereverb": {"dereverb": True},
    "student": {"source_model": "student"},
    "nmf": {"source_model": "nmf"},
    "iss": {"update": "iss"},
    "ip2": {"update": "ip2"},
    "plain back end": {"backend": "torch"},
}


def conversation() -> tuple[tg.MicArray, Tensor]:
    """The demo's two voices in `TURNS`, from `DOA` and with an echo each: the array, and (4, samples)."""
    mics, voices = tg.MicArray.circular(4, 0.05), torch.from_numpy(soundfile.read(SAMPLE, 6 * RATE)[0].T[2:])
    speaks = torch.zeros_like(voices)
    for name, start, end in TURNS:
        speaks["ab".index(name), round(start * RATE) : round(end * RATE)] = 1
    hertz = torch.fft.rfftfreq(6 * RATE, 1 / RATE, dtype=torch.float64)
    direct, echo = (tg.functional.steering_vectors(mics, doa, hertz) for doa in (DOA, [250, 310]))
    paths = direct + 0.3 * echo * torch.exp(-2j * torch.pi * hertz * 0.012)
    mixture = torch.fft.irfft((torch.fft.rfft(voices * speaks)[:, None] * paths).sum(0)).float()
    return mics, mixture + 0.03 * mixture.std() * torch.randn(mixture.shape, generator=torch.Generator().manual_seed(0))


def public_paths(device: torch.device) -> dict[str, Callable[[], Tensor]]:
    """By name. Those of gradients start with "gradient"."""
    mics, mixture = conversation()
    audio, track = mixture.to(device), tg.Track([0, 6], [DOA, [DOA[0] + 4, DOA[1] - 4]])

    def call(settings: dict[str, Any], waveform: Tensor = audio, doa: Any = DOA, **cues: Any) -> Tensor:
        return tg.GuidedIVA(mics, **settings).to(device)(waveform, doa, **cues)

    def gradient(separator: Callable[..., Tensor]) -> Tensor:
        """As steps between samples. At 0 Hz all directions are alike, so there the gradient magnifies rounding."""
        leaf = audio[:, RATE : 4 * RATE].clone().requires_grad_()
        return torch.autograd.grad(separator(leaf, DOA)[0].square().sum(), leaf)[0].diff()

    def stream(doa: Any = DOA, **settings: Any) -> Tensor:
        live = tg.Stream(mics, RATE, doa, **settings).to(device)
        return torch.cat([*map(live, audio[:, : 2 * RATE].split(2000, -1)), live.flush()], -1)

    def reference(waveform: Tensor, doa: Any) -> Tensor:
        return SpatiallyGuidedIVA(mics.positions[::2].float(), n_iter=5).to(device)(waveform[::2], doa)

    def ragged(batch: Tensor) -> Tensor:
        counts: dict[str, Any] = {
            "n_mics": [2, 4],
            "n_talkers": [1, 2],
            "lengths": [batch.shape[-1] - RATE, batch.shape[-1]],
        }
        return tg.GuidedIVA(None).to(device)(batch, activity=speaks, **counts)

    def each_iteration() -> Tensor:
        iterations = tg.GuidedIVA(mics).to(device).separate(audio, DOA, n_iter=3, return_iterations=True).iterations
        assert iterations is not None
        return iterations

    def folder_of_clips() -> Tensor:
        with tempfile.TemporaryDirectory() as name:
            for number in range(4):
                soundfile.write(Path(name, f"{number}.wav"), mixture[:, number * RATE // 4 :].T.numpy(), RATE, "FLOAT")
            how: dict[str, Any] = {"mics": mics, "doa": DOA, "device": str(device), "progress": False}
            summary = separate_dataset(Path(name, "*.wav"), Path(name, "out"), **how)
            if summary.failures:
                raise RuntimeError(summary.failures.read_text())
            return torch.cat([torch.tensor(soundfile.read(path)[0]) for path in sorted(Path(name).glob("out/*.wav"))])

    speaks = audio.new_tensor([[1, 1, 1, 0, 0, 1], [0, 0, 1, 1, 1, 0]])
    apart = audio.new_tensor([[1, 0.1], [0.1, 1]]) @ call({"postfilter": "off"})
    return {
        **{name: partial(call, settings) for name, settings in _SETTINGS.items()},
        "module left on the CPU": lambda: tg.GuidedIVA(mics)(audio, DOA),
        "padded batch": partial(call, {}, torch.stack([audio, audio]), lengths=[4 * RATE, 6 * RATE]),
        "one direction": partial(call, {}, doa=DOA[:1]),
        "blind": partial(call, {"n_sources": 2}, doa=None),
        "no geometry": lambda: tg.GuidedIVA(None, **tg.RECOGNITION).to(device)(audio, activity=speaks),
        "ragged batch": partial(ragged, torch.stack([audio, audio])),
        "each iteration": each_iteration,
        "enhancer": partial(call, {"source_model": tg.models.FromEnhancer(torch.nn.Tanh()), "n_iter": 3}),
        "post-filter alone": lambda: tg.PostFilter().to(device)(call({"postfilter": "off"}), audio),
        "a caller": lambda: tg.separate(torch.cat([audio[:2], audio[:1].flip(1)]), RATE).waveform,
        "reference": partial(reference, audio, DOA),
        "localize": lambda: tg.localize(audio, mics, RATE, 2).azimuth,
        "find_turns": lambda: torch.tensor([turn[1:] for turn in tg.find_turns(audio, RATE)]),
        "separate": lambda: tg.separate(audio, RATE).waveform,
        "separate_turns": lambda: tg.separate_turns(audio, TURNS, RATE, mics, **tg.RECOGNITION).waveform,
        "a microphone each": lambda: tg.separate_turns(apart, TURNS, RATE).waveform,
        "separate_long": lambda: tg.separate_long(tg.GuidedIVA(mics).to(device), audio, DOA, block_seconds=4),
        "track": lambda: tg.separate_long(tg.GuidedIVA.moving(mics).to(device), audio, track),
        "a folder of clips": folder_of_clips,
        "stream": stream,
        "stream, found directions": partial(stream, "auto"),
        "stream with look-ahead": partial(stream, latency_seconds=0.5),
        **{f"gradient, {name}": partial(gradient, partial(call, _SETTINGS[name])) for name in list(_SETTINGS)[:3]},
        "gradient, reference": partial(gradient, reference),
    }
