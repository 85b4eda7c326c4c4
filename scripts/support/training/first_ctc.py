"""The CTC recipe of torchgiva 0.1 and 0.2, with its small recogniser. It only finishes runs that were begun with it."""

import string
from pathlib import Path
from typing import Any

import click
import numpy as np
import soundfile
import torch
import torchaudio
from torch import Tensor, nn

import torchgiva as tg
from support.simulation.corpus import draw_speech, find_talkers, read_speech, read_transcripts
from support.simulation.rooms import SAMPLE_RATE, mix, pair, shoebox, stack_padded
from support.training.loop import RANK, train, training_device

DEFAULTS = {"steps": 300, "batch_size": 4, "seconds": 6.0, "learning_rate": 0.002, "rooms": 20, "n_iter": 3}
LETTERS = "_ '" + string.ascii_uppercase  # the first is CTC's blank
SPACING = 0.2
_MEL_HOP, _STRIDE, _MELS, _WIDTH = 160, 3, 40, 128


class Recogniser(nn.Module):
    def __init__(self, front_end: tg.GuidedIVA) -> None:
        super().__init__()
        self.front_end = front_end
        self.mel = torchaudio.transforms.MelSpectrogram(SAMPLE_RATE, 400, hop_length=_MEL_HOP, n_mels=_MELS)
        self.entry = nn.Conv1d(_MELS, _WIDTH, 5, _STRIDE, padding=2)
        self.hidden = nn.ModuleList(nn.Conv1d(_WIDTH, _WIDTH, 5, padding=2) for _ in range(3))
        self.exit = nn.Conv1d(_WIDTH, len(LETTERS), 1)

    def forward(self, mixtures: Tensor, lengths: Tensor, doa: Tensor, texts: Tensor) -> Tensor:
        """The CTC loss of the first talker's transcript."""
        talker = self.front_end(mixtures, doa, lengths=lengths)[:, 0]
        hidden = self.entry((self.mel(talker) + 1e-3).log() / 4)
        for layer in self.hidden:
            hidden = hidden + layer(hidden.relu())
        scores = self.exit(hidden).log_softmax(1).permute(2, 0, 1)
        frames = lengths // _MEL_HOP // _STRIDE + 1
        return nn.functional.ctc_loss(scores, texts, frames, (texts > 0).sum(-1), zero_infinity=True)


def resume(speech: Path, settings: dict[str, Any], output: Path) -> None:
    talkers, texts = find_talkers(speech), read_transcripts(speech)
    transcribed = [(name, path) for name, paths in talkers.items() for path in paths if path.stem in texts]
    utterances = [(name, path) for name, path in transcribed if soundfile.info(path).duration <= settings["seconds"]]
    if not utterances:
        raise click.ClickException(f"{speech} has no transcribed utterance of at most {settings['seconds']} s")
    room_rng = np.random.default_rng([settings["seed"], 2])
    angles = [room_rng.permutation(room_rng.uniform([20, 105], [75, 160])) for _ in range(settings["rooms"])]
    rooms = [shoebox([6, 5, 3], room_rng.uniform(0.2, 0.5), pair(SPACING), doa.tolist(), 1.2) for doa in angles]

    def draw_batch(rng: np.random.Generator) -> list[Tensor]:
        scenes, labels = [], []
        for index in rng.integers(len(utterances), size=settings["batch_size"]):
            name, path = utterances[index]
            wanted = read_speech(path)
            other = draw_speech(talkers[rng.choice(sorted(talkers.keys() - {name}))], len(wanted), rng)
            scenes.append(mix([wanted, other], rooms[rng.integers(len(rooms))], 30, rng))
            labels.append(np.array([LETTERS.index(c) for c in texts[path.stem].upper() if c in LETTERS[1:]], int))
        mixtures = torch.tensor(stack_padded([scene.mixture for scene in scenes])).float()
        lengths = torch.tensor([scene.mixture.shape[-1] for scene in scenes])
        return [mixtures, lengths, torch.tensor([scene.doa for scene in scenes]), torch.tensor(stack_padded(labels))]

    mics = tg.MicArray.linear(2, SPACING)
    front_end = tg.GuidedIVA(
        mics, n_iter=settings["n_iter"], source_model=tg.models.Neural(8, 2), learn_prior=True, revision=1
    )
    with training_device() as device:
        begun_with = {name: settings[name] for name in (*DEFAULTS, "seed", "save_every")}
        train(Recogniser(front_end), draw_batch, begun_with, output, device)
    if RANK == 0:
        front_end.cpu().save(output / "model.pt")
