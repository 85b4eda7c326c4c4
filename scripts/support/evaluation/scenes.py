"""The evaluation scenes: talkers mixed through the rooms in TORCHGIVA_DATA."""

import json
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
import soundfile

from support.simulation.corpus import data_folder, draw_speech, find_talkers
from support.simulation.rooms import SAMPLE_RATE, Room, Scene, mix, random_room, stack_padded

SAMPLES = 10 * SAMPLE_RATE
CIRCLE_ROOMS = [f"{size}-{reach}" for size in ("small", "medium", "large") for reach in ("near", "far")]
FOUR, EIGHT = [0, 2, 4, 6], list(range(8))
_CROWDS = (([0, 2, 4], [2, 0, 4]), ([0, 1, 3, 4], [3, 1, 0, 2]), (list(range(6)), [1, 4, 2]))

# group -> (room, microphone channels, source positions) per scene
GROUPS = {
    "pair": [(room, [0, 4], order) for room in CIRCLE_ROOMS for order in ([0, 1], [1, 0])]
    + [("line", [0, 7], order) for order in ([3, 5], [5, 3], [0, 2], [2, 1])],
    "array": [(room, *setup) for room in CIRCLE_ROOMS for setup in ((FOUR, [0, 1]), (EIGHT, [1, 0]))],
    "crowd": [(room, *setup) for room in ("sim-dry", "sim-live") for setup in _CROWDS]
    + [("line", [0, 4, 7], [2, 0, 4]), ("line", [0, 2, 5, 7], [1, 2, 0])],
    "head": [("head", [0, 1], order) for order in ([0, 4], [3, 1], [2, 0], [1, 2])],
}
_RANDOM_SIZES = [(2, 2), (4, 2), (3, 3), (6, 3), (2, 2), (4, 3), (3, 2), (8, 4)]  # microphones, talkers


def require_data() -> Path:
    folder = data_folder()
    if folder is None or not (folder / "rooms").is_dir():
        raise click.ClickException("set TORCHGIVA_DATA to the folder of evaluation data (see docs/quality.md)")
    return folder


def stored_room(name: str, channels: list[int], sources: list[int]) -> Room:
    folder = require_data() / "rooms"
    layout = json.loads((folder / "rooms.json").read_text())[name]
    mics = np.array(layout["mics"])[channels]
    offsets = np.array(layout["sources"])[sources] - mics.mean(0)
    responses = stack_padded([soundfile.read(folder / name / f"{source}.wav")[0].T[channels] for source in sources])
    return Room(responses, mics, np.degrees(np.arctan2(offsets[:, 1], offsets[:, 0])).round(1).tolist())


def scenes(group: str, seed: int = 0) -> Iterator[Scene]:
    """At 20 and 30 dB SNR in turn. Another seed draws other talkers, and for the group "random" other rooms."""
    if group == "random":
        talkers = list(find_talkers(require_data() / "speech/transcribed").values())
        for index, size in enumerate(_RANDOM_SIZES):
            rng = np.random.default_rng([seed, index, 1])
            speech = [draw_speech(talkers[i], SAMPLES, rng) for i in rng.choice(len(talkers), size[1], replace=False)]
            yield mix(speech, random_room(rng, *size), rng.choice([20, 30]), rng)
        return
    files = sorted((require_data() / "speech/clean").glob("*.flac"))
    for index, (room, channels, sources) in enumerate(GROUPS[group]):
        rng = np.random.default_rng([seed, index])
        speech = [soundfile.read(files[i], SAMPLES)[0] for i in rng.choice(len(files), len(sources), replace=False)]
        yield mix(speech, stored_room(room, channels, sources), 30 if (index + index // 2) % 2 else 20, rng)
