"""Padded batches for training in front of a recogniser: clean utterances in simulated rooms, or recorded meetings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import click
import numpy as np
import torch
from torch import Tensor

from support.simulation.noises import random_noise
from support.simulation.quick_rooms import DIRECT_DELAY, QuickRoom, convolve
from support.simulation.random_arrays import log_uniform, random_azimuths
from support.simulation.rooms import SAMPLE_RATE
from support.simulation.sounds import Sounds
from support.training.utterances import Utterance
from torchgiva.cut_batch import batch_of
from torchgiva.spatial.array import MicArray
from torchgiva.spatial.shape import shape_of
from torchgiva.tensors.shapes import stacked

_KEPT_UTTERANCES = 4000  # a room's babble takes hundreds
_CONTEXT_SECONDS = (2.5, 6.0)  # on each side. The front end hears it, and the costlier recogniser does not.


@dataclass(frozen=True)
class Batch:
    array: int | None  # which of the arrays heard it. Recorded utterances may each have another.
    mixtures: Tensor  # (batch, mics, samples)
    cues: dict[str, Tensor]  # keywords of the front end, whose first output is the wanted talker
    spans: list[slice]  # of the utterances in the mixtures
    utterances: list[Utterance]

    def to(self, device: torch.device) -> "Batch":
        cues = {name: cue if name.startswith("n_") else cue.to(device) for name, cue in self.cues.items()}
        return replace(self, mixtures=self.mixtures.to(device), cues=cues)


@lru_cache(_KEPT_UTTERANCES)
def _clean(utterance: Utterance) -> np.ndarray:
    return utterance.read()[0][0].numpy()


class Voices(Sounds):
    """The clean utterances, as the rivals and the babble of a room."""

    def __init__(self, utterances: Sequence[Utterance], noises: list) -> None:
        self.noises, self.by_speaker = noises, dict[str, list[Utterance]]()
        for utterance in utterances:
            self.by_speaker.setdefault(utterance.speaker, []).append(utterance)
        self.talkers: list[Any] = list(self.by_speaker)

    def voice(self, rng: np.random.Generator, n_samples: int, talker: int | None = None) -> np.ndarray:
        own = self.by_speaker[self.talkers[rng.integers(len(self.talkers)) if talker is None else talker]]
        parts, first = [np.zeros(0, np.float32)], int(rng.integers(len(own)))
        while sum(map(len, parts)) < n_samples:
            parts.append(_clean(own[(first + len(parts)) % len(own)]))
        voice = np.concatenate(parts)[-n_samples:]
        return voice / (voice.std() + 1e-9)


class Batches:
    """A batch is simulated on one array, or else recorded. `n_rooms` limits the rooms, unless it is 0."""

    def __init__(
        self, utterances: list[Utterance], arrays: list[MicArray], noises: list, size: int, n_rooms: int, pool: int
    ) -> None:
        self.arrays, self.size, self.n_rooms = arrays, size, n_rooms
        self.voices = Voices([own for own in utterances if len(own.channels) == 1], noises)
        if len(self.voices.talkers) == 1:
            raise click.ClickException("the clean utterances are all of one speaker: give at least two, to mix them")
        self.utterances = [utterances[k] for k in np.random.default_rng(0).permutation(len(utterances))[: pool or None]]

    def draw(self, rng: np.random.Generator) -> list[Batch]:
        is_clean = len(self.utterances[rng.integers(len(self.utterances))].channels) == 1
        alike = [own for own in self.utterances if (len(own.channels) == 1) == is_clean]
        chosen = [alike[k] for k in rng.integers(len(alike), size=self.size)]
        if not is_clean:
            cuts = batch_of([own.heard(rng.uniform(*_CONTEXT_SECONDS)) for own in chosen], SAMPLE_RATE, chosen)
            cues = {name: getattr(cuts, name) for name in ("activity", "lengths", "n_mics", "n_talkers")}
            return [Batch(None, cuts.waveform, cues, [slice(*span) for span in cuts.spans], chosen)]
        array = int(rng.choice(len(self.arrays)))
        mics = self.arrays[array].positions.detach().numpy()
        count = min(int(rng.choice([2, 2, 3, 4])), len(mics), len(self.voices.talkers))
        mixtures, doa, spans = zip(*(self._simulated(own, mics, count, rng) for own in chosen), strict=True)
        cues = {"doa": torch.stack(doa), "lengths": torch.tensor([own.shape[1] for own in mixtures])}
        return [Batch(array, stacked(mixtures), cues, list(spans), chosen)]

    def _simulated(
        self, utterance: Utterance, mics: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor, slice]:
        """The utterance amid more of its speaker, `count` − 1 rivals who come and go, and noise."""
        said, own = _clean(utterance), self.voices.talkers.index(utterance.speaker)
        before, after = (rng.uniform(*_CONTEXT_SECONDS, 2) * SAMPLE_RATE).astype(int).tolist()
        parts = self.voices.voice(rng, before, own), said / (said.std() + 1e-9), self.voices.voice(rng, after, own)
        voices, mics = [np.concatenate(parts)], mics - mics.mean(0)
        times = np.linspace(0, 1, len(voices[0]))
        for other in rng.choice([k for k in range(len(self.voices.talkers)) if k != own], count - 1, replace=False):
            middle, reach = (0.5, 1) if rng.random() < 1 / count else (rng.random(), rng.uniform(0.15, 0.35))
            gate = (200 * (reach - abs(times - middle))).clip(0, 1)
            voices.append(self.voices.voice(rng, len(times), other) * gate * 10 ** (rng.normal(0, 3) / 20))
        room = QuickRoom(np.random.default_rng(rng.integers(self.n_rooms or 2**62)), mics)
        room.rng, reach = rng, log_uniform(rng, 0.6, 2.4)
        azimuths = random_azimuths(rng, count, shape_of(torch.tensor(mics)).is_line)
        responses = (
            room.response(azimuth, reach * log_uniform(rng, 0.6, 1.6), rng.uniform(0, 15)) for azimuth in azimuths
        )
        talk = sum(convolve(v, r / np.linalg.norm(r[0])) for v, r in zip(voices, responses, strict=True))
        noise = random_noise(room, self.voices, len(times)) * 10 ** (-rng.uniform(8, 28) / 20)
        noise += rng.standard_normal(noise.shape) * 10 ** (-rng.uniform(30, 55) / 20)
        mixture = (talk + noise * np.std(talk)) * 10 ** (rng.normal(0, 0.7, (len(mics), 1)) / 20)
        span = slice(before + DIRECT_DELAY, before + DIRECT_DELAY + len(said))
        return torch.tensor(mixture).float(), torch.tensor(azimuths + rng.normal(0, 3, count)), span
