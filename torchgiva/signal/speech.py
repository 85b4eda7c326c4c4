"""Where there is speech, by Silero VAD (Silero Team, MIT licence).

The weights come from its makers' package. Their own code takes one frame at a time, and importing it sets PyTorch to
one thread. Here all frames go through the convolutions at once, which is many times faster. The network starts from a
spectrogram, so any sample rate can be heard without resampling, and a mask can be applied without a synthesis.
"""

from functools import cache
from importlib.metadata import distribution

import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn.functional import conv2d, linear, pad

from torchgiva.matrices import lanes
from torchgiva.signal.stft import fft_size, window_of

N_BINS, N_STEPS = 129, 4  # of each frame's spectrogram
_FRAME_SECONDS, _WINDOW, _WIDTH = 0.032, 256, 128
_STRIDES = (1, 2, 2, 1)  # of the convolutions, along a frame's steps
_SPEECH_POWER = 80.0  # the mean over the cells of a signal's loud frames, at the levels that the network was trained on
_LOUD_SHARE = 0.05


def frame_size(sample_rate: int) -> int:
    """The samples in one frame of about 32 ms."""
    return fft_size(_FRAME_SECONDS, sample_rate)


def frame_spectra(signals: Tensor, sample_rate: int) -> Tensor:
    """The power of (signals, samples) as the network takes it: (signals, frames, `N_STEPS`, `N_BINS`)."""
    size = frame_size(sample_rate)
    context, window = size // 8, size // 2
    frames = pad(signals, (context, -signals.shape[1] % size)).unfold(-1, context + size, size)
    steps = pad(frames, (0, context), "reflect").unfold(-1, window, size // 4)[:, :, :N_STEPS]
    power = lanes.abs2(torch.fft.rfft(steps * (window_of(signals, "hann", window) * (_WINDOW / window)))[..., :N_BINS])
    return pad(power, (0, N_BINS - power.shape[-1]))


class _Silero(nn.Module):
    def __init__(self, weights: dict[str, Tensor]) -> None:
        super().__init__()
        self.layers = [
            (weights[f"conv{number}.weight"][:, :, None], weights[f"conv{number}.bias"], (1, stride))
            for number, stride in enumerate(_STRIDES, 1)
        ]
        self.memory = nn.LSTM(_WIDTH, _WIDTH, batch_first=True, device="meta")
        cell = {name.removeprefix("lstm_cell.") + "_l0": value for name, value in weights.items() if "lstm" in name}
        self.memory.load_state_dict(cell, assign=True)
        self.memory.flatten_parameters()
        self.exit = weights["final_conv.weight"][..., 0], weights["final_conv.bias"]

    def forward(self, power: Tensor) -> Tensor:
        hidden = power.sqrt().permute(0, 3, 1, 2)  # as a picture with its channels last, which CPUs convolve fastest
        for layer in self.layers:
            hidden = conv2d(hidden, *layer, (0, 1)).relu_()
        return linear(self.memory(hidden[..., 0].mT)[0].relu(), *self.exit)[..., 0]


@cache
def detector(device: torch.device) -> nn.Module:
    """From float32 `frame_spectra` to the logit of speech in each frame, (signals, frames)."""
    path = distribution("silero-vad").locate_file("silero_vad/data/silero_vad_16k.safetensors")
    with torch.inference_mode(False):
        return _Silero({name: value.to(device) for name, value in load_file(str(path)).items()}).requires_grad_(False)


def usual_gain(frame_power: Tensor) -> Tensor:
    """What brings signals to the level of ordinary speech, (signals, 1), from their cells' mean (signals, frames)."""
    loud = frame_power.topk(1 + int(_LOUD_SHARE * (frame_power.shape[1] - 1)), sorted=False).values
    return _SPEECH_POWER / N_BINS / (loud.mean(1, keepdim=True) + 1e-20)


def speech_logits(signals: Tensor, sample_rate: int) -> Tensor:
    """For each frame of (signals, samples), whatever their levels are."""
    power = frame_spectra(signals.float(), sample_rate)
    return detector(signals.device)(power * usual_gain(power.mean((2, 3)))[..., None, None])
