"""Make the samples that `torchgiva demo` ships with. Needs espeak-ng."""

import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import lfilter, resample_poly
from support.simulation.rooms import SAMPLE_RATE, mix, pair, shoebox

from torchgiva.cli.demo import DOA, HARD_DOA, HARD_SAMPLE, SAMPLE, SPACING

SECONDS = 7
LINES = {
    "en-us+f3": "I am standing on the right. You asked for me first, "
    "so you will find my voice on output zero, every time.",
    "en-gb+m3": "Meanwhile, over on the left, I keep talking about the weather, "
    "which is cold, wet, and not improving at all.",
}
THIRD_LINE = (
    "en-us+m7",
    "And I am the third, in the middle, although there are only two microphones, and a fan is running as well.",
)


def speak(voice: str, text: str) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "speech.wav"
        subprocess.run(["espeak-ng", "-v", voice, "-s", "175", "-w", path, text], check=True)
        speech, rate = soundfile.read(path)
    return np.pad(resample_poly(speech, SAMPLE_RATE, rate), (0, SECONDS * SAMPLE_RATE))[: SECONDS * SAMPLE_RATE]


if __name__ == "__main__":
    room = shoebox([6, 5, 3], 0.25, pair(SPACING), DOA, 1.0)
    scene = mix([speak(*line) for line in LINES.items()], room, 30, np.random.default_rng(0))
    soundfile.write(SAMPLE, np.concatenate([scene.mixture, scene.images]).T, SAMPLE_RATE, "PCM_16")

    first, second = (speak(*line) for line in LINES.items())
    room, rng = shoebox([6, 5, 3], 0.25, pair(SPACING), [*HARD_DOA, 250], 1.0), np.random.default_rng(0)
    fan = lfilter([1], [1, -0.95], rng.standard_normal(len(first)))
    talkers = mix([first, speak(*THIRD_LINE), second], replace(room, responses=room.responses[:3]), 30, rng)
    noise = mix([fan], replace(room, responses=room.responses[3:]), 30, rng).mixture * 10 ** (-15 / 20)
    soundfile.write(HARD_SAMPLE, np.concatenate([talkers.mixture + noise, talkers.images]).T, SAMPLE_RATE, "PCM_16")
