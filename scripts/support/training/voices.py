"""Fitting the encoder of voices: it learns to name the talker of a track, whatever room and rivals did to it."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, interpolate, normalize, one_hot

from support.simulation.rooms import SAMPLE_RATE
from support.simulation.sounds import Sounds
from torchgiva.diarization.cells import BAND, smoothed
from torchgiva.diarization.tracks import band_means
from torchgiva.diarization.voices import N_BANDS, VOICE_SIZE, VoiceEncoder
from torchgiva.signal.stft import Stft

_STFT = Stft(1024, 512)
_BINS = slice(*(round(edge * _STFT.n_fft / SAMPLE_RATE) for edge in BAND))
_BANDS = band_means(torch.arange(_BINS.start, _BINS.stop) * SAMPLE_RATE / _STFT.n_fft, N_BANDS)
_SPEEDS = (0.82, 0.91, 1.0, 1.1, 1.21)  # at each, a talker counts as another person
_SECONDS, _TRACKS_PER_STEP, _FRAMES = 16, 128, 48
_SCALE, _MARGIN = 20.0, 0.1  # of the cosines, in the loss


def spectra(sounds: Sounds, rng: np.random.Generator) -> Tensor:
    """The power of each talker at each speed, (people, frames, bands)."""
    voices = (
        sounds.voice_at(rng, _SECONDS * SAMPLE_RATE, talker, speed)
        for talker in range(len(sounds.talkers))
        for speed in _SPEEDS
    )
    powers = torch.stack([(_BANDS @ _STFT.analyze(torch.tensor(v).float())[_BINS].abs().square()).T for v in voices])
    return powers / powers.mean((1, 2), keepdim=True)


def _decibels(low: float, high: float, count: int) -> Tensor:
    return 10 ** (torch.empty(count, 1, 1).uniform_(low, high) / 10)


def _colour(spread_db: float, count: int) -> Tensor:
    return 10 ** (interpolate(spread_db * torch.randn(count, 1, 6), N_BANDS, mode="linear") / 10)


def heard_tracks(powers: Tensor, people: Tensor) -> tuple[Tensor, Tensor]:
    """An excerpt of each of `people` as `Tracks` would hold it, and its clear frames, (people, 1, frames)."""
    count, steps = len(people), torch.arange(_FRAMES)
    dry = powers[people[:, None], torch.randint(powers.shape[1] - _FRAMES, (count, 1)) + steps]
    ages, decay = steps[:, None] - steps, torch.empty(count, 1, 1).uniform_(0.2, 0.65)
    echo = (decay ** ages.abs() * (1 - decay) * (ages >= 0)) @ dry * _decibels(-12, 5, count)
    ripple = (torch.randn(count, 1, N_BANDS) * torch.rand(count, 1, 1) * 0.8).exp()
    scatter = (0.5 * torch.randn_like(dry)).exp()
    own = (dry + echo * scatter) * ripple * _colour(2.5, count)
    other = own.roll(1, 0) * _decibels(-25, 3, count)
    floor = powers[:64].mean((0, 1)) * _colour(4, count) * _decibels(-35, -6, count)
    mixture = own + other + floor * scatter.roll(1, 0)
    shares = own / (own + (other + floor) * scatter.roll(2, 0).square()) * (mixture > 3.5 * floor)
    owned, counted = (smoothed(part.mean(-1), 2) for part in (shares, (mixture > 3.5 * floor).float()))
    return shares * mixture, ((owned / (counted + 0.03)) ** 3)[:, None]


def fit_voices(encoder: VoiceEncoder, powers: Tensor, n_steps: int, learning_rate: float) -> None:
    centres = torch.nn.Parameter(0.1 * torch.randn(len(powers), VOICE_SIZE))
    optimizer = torch.optim.AdamW([*encoder.parameters(), centres], weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, learning_rate, n_steps, pct_start=0.1)
    for people in torch.randint(len(powers), (n_steps, _TRACKS_PER_STEP)):
        cosines = encoder(*heard_tracks(powers, people))[:, 0] @ normalize(centres).T
        optimizer.zero_grad()
        cross_entropy(_SCALE * (cosines - _MARGIN * one_hot(people, len(powers))), people).backward()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def equal_error(encoder: VoiceEncoder, powers: Tensor) -> float:
    """Of excerpts of talkers at their own speed: the share of pairs judged wrongly, where both kinds err alike."""
    people = torch.arange(_SPEEDS.index(1), len(powers), len(_SPEEDS)).repeat(20)
    voices = encoder(*heard_tracks(powers, people))[:, 0]
    cosines, is_same = voices @ voices.T, people[:, None] == people
    same, different = cosines[is_same.triu(1)], cosines[(~is_same).triu(1)]
    return min(float(max((same < at).float().mean(), (different >= at).float().mean())) for at in np.arange(0, 1, 0.01))
