"""Train the post-filter that the package ships."""

from typing import Any

import numpy as np
import torch
from scipy.signal import resample_poly
from support.simulation.random_arrays import log_uniform
from support.simulation.training_scenes import SceneMaker
from support.training.gains import Example, gain_loss, gain_recipe
from support.training.offline import EXCERPT_FRAMES, Loss, Recorder
from torch import Tensor, nn

import torchgiva as tg
from torchgiva.settings import MOVING, Settings
from torchgiva.signal.stft import Stft
from torchgiva.signal.wpe import Prediction


def dereverberated(mixture: Tensor, talkers: Tensor) -> tuple[Tensor, Tensor]:
    """The mixture after WPE, and what the same filters make of the talkers (talkers, mics, samples) at microphone 0."""
    stft, how, n_samples = Stft(512, 128), Prediction(), mixture.shape[-1]
    spec = stft.analyze(torch.cat([mixture[None], talkers]))
    result, padded = tg.functional.wpe(spec[0]), nn.functional.pad(spec, (how.delay + how.taps - 1, 0))
    predicted = torch.empty_like(spec[1:, 0])
    for k in range(stft.n_bins):  # WPE does not return its filters, but they can be read from what it removed
        past = padded[:, :, k].unfold(-1, how.taps, 1)[:, :, : spec.shape[-1]].transpose(1, 2).flatten(2)
        own, removed = past[0].to(torch.complex128), (spec[0, 0, k] - result[0, k]).to(torch.complex128)
        gram = own.mH @ own
        filters = torch.linalg.solve(gram + 1e-10 * gram.trace() * torch.eye(len(gram)), own.mH @ removed)
        predicted[:, k] = past[1:] @ filters.to(torch.complex64)
    return stft.synthesize(result, n_samples), stft.synthesize(spec[1:, 0] - predicted, n_samples)


def make_examples(maker: SceneMaker, rng: np.random.Generator) -> list[Example]:
    takes_turns, walks = (rng.random() < 0.16, False) if rng.random() > 0.07 else (False, True)
    is_short = walks or rng.random() < 0.25
    seconds = rng.uniform(8, 18) if takes_turns else rng.uniform(1.2, 3.2) if is_short else rng.uniform(4, 10)
    scene, rate = maker.draw(rng, seconds, takes_turns, walks, spare=1), 8000 if rng.random() < 0.05 else 16_000
    mixture, images = (
        torch.tensor(resample_poly(x, rate, 16_000, axis=1)).float() for x in (scene.mixture, scene.images)
    )
    cues: dict[str, Tensor] = {"doa": torch.tensor(scene.doa)}
    chosen = slice(None)
    is_monologue = len(images) > 1 and not scene.labels[1:].any()
    if rng.random() < (0.65 if takes_turns else 0.25 if is_monologue else 0.02):
        is_alone = (takes_turns or is_monologue) and rng.random() < 0.75
        cues = {"activity": torch.tensor(scene.labels)} | ({} if is_alone else cues)
    elif rng.random() < 0.14:
        chosen = slice(k := rng.integers(len(images)), k + 1)
        cues["doa"], images = cues["doa"][chosen], images[chosen]
    window = 0.384 if rng.random() < 0.85 else log_uniform(rng, 0.032, 0.3)
    settings: dict[str, Any] = MOVING if walks else {"n_iter": int(rng.integers(8, 21)), "window_seconds": window}
    if not walks and seconds > 4 and rate == 16_000 and rng.random() < 0.12:
        mixture, images = dereverberated(mixture, torch.tensor(scene.everywhere[chosen]))
    separator = tg.GuidedIVA(tg.MicArray(scene.mics), rate, check_values=False, **settings)
    recorder = Recorder(mixture, images[:, None], hides_guide=rng.random() < 0.03)
    separator.postfilter = recorder  # type: ignore[assignment]
    separator(mixture, **cues)
    return [recorder.examples[k] for k in rng.permutation(len(images))[:3]]


main = gain_recipe(
    "train_postfilter.yaml", Settings().method.offline_weights, lambda: Loss(gain_loss), make_examples, EXCERPT_FRAMES
)

if __name__ == "__main__":
    main()
