"""Examples for the classifiers of `find_turns`: the tracks of drawn conversations, and what each of them holds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from support.simulation.conversations import Conversation, ConversationMaker
from support.simulation.random_arrays import log_uniform
from support.simulation.rooms import SAMPLE_RATE
from torchgiva.diarization.cells import smoothed
from torchgiva.diarization.places import Place, frame_groups, places_of
from torchgiva.diarization.tracks import Tracks
from torchgiva.diarization.voices import VoiceEncoder
from torchgiva.signal.stft import Stft

_STFT = Stft(1024, 512)
_HELD_SHARE = 0.22  # of a track's cells, for a talker to be on it
_HOLDING_FRAMES = 40  # on each side, over which one track is a talker's


class Example(NamedTuple):
    """One block. Its places are those of all tracks, for one of the `frame_groups` after the other."""

    features: Tensor  # (tracks, features, frames)
    speaks: Tensor  # (tracks, frames)
    places: list[Place]
    frames: Tensor  # (places, frames): whose they are
    talkers: list[int]  # who has most of each place, and -1 where that is the noise
    purities: list[float]  # how much of it they have
    gains: list[float]  # of each track
    has_walker: bool  # who is then talker 0


def _example(scene: Conversation, start: int, stop: int, is_live: np.ndarray, encoder: VoiceEncoder) -> Example:
    tracks = Tracks.of(torch.from_numpy(scene.mixture[is_live, start:stop]), SAMPLE_RATE)
    (n_bins, _, n_frames), first = tracks.shares.shape, round(float(tracks.cells.hertz[0]) * 1024 / SAMPLE_RATE)
    sizes = _STFT.analyze(torch.from_numpy(scene.sources[:, start:stop]))[:, first : first + n_bins].abs()
    is_loudest = (sizes >= sizes.amax(0)).float()
    mass = (tracks.shares.permute(2, 1, 0) @ is_loudest.permute(2, 1, 0)).permute(1, 2, 0)  # (tracks, sources, frames)
    seconds, active = (start + torch.arange(n_frames) * _STFT.hop) / SAMPLE_RATE, torch.zeros(len(sizes), n_frames)
    for talker, begin, end in scene.turns:
        active[talker, (seconds >= begin) & (seconds < end)] = 1

    def purity(weights: Tensor) -> Tensor:
        summed = (mass * weights[:, None]).sum(-1)
        return summed / (summed.sum(1, keepdim=True) + 1e-6)

    held = purity(tracks.clear_frames)
    is_held = (held > _HELD_SHARE) & (held.argmax(1, keepdim=True) < len(sizes) - 1)
    near = smoothed(mass * active, _HOLDING_FRAMES) * is_held[..., None]
    speaks = ((near >= near.amax(0)) * (near > 0) * active).amax(1)
    groups = frame_groups(tracks)
    places = [place for group in places_of(tracks, groups, is_live, encoder) for place in group]
    purities, talkers = torch.cat([purity(tracks.clear_frames * group) for group in groups]).max(1)
    labels = talkers.where(talkers < len(sizes) - 1, -1).tolist(), purities.tolist(), tracks.gains.tolist()
    return Example(tracks.features().half(), speaks.bool(), places, groups.flatten(0, 1), *labels, scene.has_walker)


def _one_place(scene: Conversation, rng: np.random.Generator) -> Conversation:
    """One side of a call, or one microphone of any other scene, as if it were a place of its own."""
    channel = len(scene.mixture) - 1 if scene.setup == "hybrid" else int(rng.integers(len(scene.mixture)))
    is_there = [mic == channel or scene.setup not in ("call", "hybrid") for mic in scene.best_mics]
    sources = scene.sources * np.array([*is_there, scene.setup != "hybrid"], np.float32)[:, None]
    turns = [turn for turn in scene.turns if is_there[turn[0]]]
    return replace(scene, setup="call", mixture=scene.mixture[[channel]], sources=sources, turns=turns)


@torch.no_grad()
def draw_examples(maker: ConversationMaker, encoder: VoiceEncoder, rng: np.random.Generator) -> list[Example]:
    """The blocks of one conversation. At times a recorder has stopped before the second."""
    style = str(
        rng.choice(["meeting", "in turn", "at once"], p=[0.25, 0.3, 0.45] if maker.is_hard else [0.52, 0.18, 0.3])
    )
    style = "at once" if maker.kind == "crowded" else style
    if style == "at once":
        lengths = [log_uniform(rng, 3, 40 if maker.kind in ("hard", "crowded") else 20)]
    else:
        lengths = [log_uniform(rng, 8, 30 if maker.is_hard else 60), log_uniform(rng, 5, 24)]
    has_walker = style != "at once" and maker.kind == "usual" and rng.random() < 0.12
    scene = maker.draw(rng, sum(lengths), style, "array" if has_walker else None, has_walker=has_walker)
    if rng.random() < {"call": 0.6, "hybrid": 0.6, "podcast": 0, "cabin": 0}.get(scene.setup, 0.05):
        scene = _one_place(scene, rng)
    edges, examples = np.round(np.cumsum([0, *lengths]) * SAMPLE_RATE).astype(int), []
    for number in range(len(lengths)):
        is_live = np.array([channel.any() for channel in scene.mixture[:, edges[number] : edges[number + 1]]])
        if number and scene.setup != "call" and rng.random() < 0.12:
            is_live[rng.integers(1, len(is_live)) :] = False
        if is_live.any():
            examples.append(_example(scene, edges[number], edges[number + 1], is_live, encoder))
    return examples
