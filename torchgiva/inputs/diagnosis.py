"""A thorough look at whether a recording fits its array and directions."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgiva.inputs.health import talkers_elsewhere
from torchgiva.inputs.localization import Survey, survey
from torchgiva.inputs.measuring import measure_blindly
from torchgiva.signal.channels import Fault, list_faults, measure_faults
from torchgiva.signal.level import normalize_level
from torchgiva.signal.stft import Stft, fft_size
from torchgiva.spatial.polarity import inverted_channels, polarity
from torchgiva.spatial.probe import Probe
from torchgiva.spatial.shape import shape_of
from torchgiva.spatial.size import size_problem
from torchgiva.spatial.steering import SPEED_OF_SOUND
from torchgiva.spatial.wiring import MOST_REORDERED, better_orders

_WINDOW_SECONDS = 0.064
_MOST_TALKERS = 4


@dataclass(frozen=True)
class Diagnosis:
    faults: list[Fault]
    heard: Survey | None  # with the polarity put right, if the array is known
    is_elsewhere: bool  # whether the talkers are clearly at none of the given directions
    orders: list[list[int]]  # of the channels, which fit far better
    size: str | None = None  # what is wrong with the array's


@torch.no_grad()
def diagnose(waveform: Tensor, positions: Tensor | None, sample_rate: int, doa: list[float] | None) -> Diagnosis:
    """Of (mics, samples) on the CPU."""
    level = normalize_level(waveform[None], None)[0]
    faults = list_faults(measure_faults(level, None)[0])
    if positions is None:
        return Diagnosis(faults, None, False, [])
    shape, n_fft = shape_of(positions), fft_size(_WINDOW_SECONDS, sample_rate)
    spec, bin_width = Stft(n_fft, n_fft // 2).analyze(level), sample_rate / n_fft
    inverted = inverted_channels(polarity(level, sample_rate))
    signs = torch.tensor([-1.0 if channel in inverted else 1.0 for channel in range(len(waveform))])
    heard, orders = survey([level[0] * signs[:, None]], shape, sample_rate), []
    is_elsewhere = doa is not None and bool(talkers_elsewhere(heard, torch.tensor(doa)))
    if not faults and len(waveform) <= MOST_REORDERED and shape.wideness < 1:
        orders = better_orders(Probe.of(spec, bin_width), signs, positions, doa, SPEED_OF_SOUND)
    size = None
    if not (faults or inverted or orders):
        delays, _, is_clear = measure_blindly(level, sample_rate, _MOST_TALKERS)
        clear = delays[is_clear].numpy()
        size = size_problem(shape, clear, np.zeros(len(clear)), SPEED_OF_SOUND)
    return Diagnosis(faults + [Fault("inverted", channel) for channel in inverted], heard, is_elsewhere, orders, size)
