"""Make the samples that `torchgiva demo` ships with. Needs espeak-ng."""

import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import lfilter, resample_poly
from support.simulation.rooms import SAMPLE_RATE, circle, mix, pair, shoebox

from torchgiva.cli.demo import CONVERSATION, DOA, HARD_DOA, HARD_SAMPLE, SAMPLE, SPACING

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
TURNS = [  # who, when and what
    (0, 0.3, "Good morning. Shall we start with the plan for next week?"),
    (1, 3.0, "Yes, I think we should finish the report on Monday."),
    (2, 5.6, "That is too early for me. I need two more days."),
    (0, 8.4, "Then let us meet again on Wednesday afternoon."),
]
CONVERSATION_VOICES, CONVERSATION_SECONDS = ("en-us+f3", "en-us+m3", "en-gb+m7"), 12


def speak(voice: str, text: str, speed: int = 175) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "speech.wav"
        subprocess.run(["espeak-ng", "-v", voice, "-s", str(speed), "-w", path, text], check=True)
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

    speech = np.zeros((3, (CONVERSATION_SECONDS + SECONDS) * SAMPLE_RATE))
    for talker, start, text in TURNS:
        speech[talker, round(start * SAMPLE_RATE) :][: len(first)] += speak(CONVERSATION_VOICES[talker], text, 160)
    room = shoebox([6, 5, 3], 0.3, circle(4, 0.05), [30, 150, 260], 1.2)
    scene = mix(list(speech[:, : CONVERSATION_SECONDS * SAMPLE_RATE]), room, 35, np.random.default_rng(0))
    soundfile.write(CONVERSATION, 0.5 * scene.mixture.T, SAMPLE_RATE, "PCM_16")
