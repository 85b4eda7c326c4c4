"""Make the sample that `torchgiva demo` ships with. Needs espeak-ng."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import resample_poly
from support.rooms import SAMPLE_RATE, mix, pair, shoebox

from torchgiva.cli.demo import DOA, SAMPLE, SPACING

SECONDS = 7
LINES = {
    "en-us+f3": "I am standing on the right. You asked for me first, "
    "so you will find my voice on output zero, every time.",
    "en-gb+m3": "Meanwhile, over on the left, I keep talking about the weather, "
    "which is cold, wet, and not improving at all.",
}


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
