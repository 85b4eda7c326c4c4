"""The benchmark of SMS-WSJ (Drude, Heitkaemper, Boeddeker and Haeb-Umbach 2019): its recipe, or the corpus itself."""

import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

import click
import fast_bss_eval
import numpy as np
import soundfile
import torch
from scipy.signal import resample_poly
from tqdm import tqdm

import torchgiva as tg
from support.evaluation.field_scores import paired_gain
from support.evaluation.peers import tuned_peer
from support.evaluation.scenes import require_data
from support.simulation.corpus import find_talkers, read_speech
from support.simulation.rooms import SAMPLE_RATE
from support.simulation.sms_rooms import RATE, Scene, sms_room, sms_scene


def drawn_scenes(seed: int) -> Iterator[Scene]:
    """With LibriSpeech in place of WSJ."""
    talkers = find_talkers(require_data() / "speech/transcribed").values()
    pools = [
        pool for paths in talkers if (pool := [path for path in paths if 5 <= soundfile.info(path).duration <= 14])
    ]
    rng = np.random.default_rng(seed)
    while True:
        paths = [pools[k][rng.integers(len(pools[k]))] for k in rng.permutation(len(pools))[:2]]
        said = [resample_poly(read_speech(path), RATE, SAMPLE_RATE) for path in paths]
        yield sms_scene(rng, said, sms_room(rng))


def corpus_scenes(folder: Path) -> Iterator[Scene]:
    """The test set, from the folder with `observation`, `early` and `tail`. An image is the sum of the last two."""
    paths = sorted(folder.glob("observation/test_eval92/*.wav"))
    if not paths:
        raise click.ClickException(f"{folder} has no observation/test_eval92: give the folder that SMS-WSJ wrote")
    for path in paths:
        parts = [[folder / part / "test_eval92" / f"{path.stem}_{k}.wav" for part in ("early", "tail")] for k in (0, 1)]
        yield soundfile.read(path)[0].T, np.array([sum(soundfile.read(p)[0][:, 0] for p in own) for own in parts])


def _torchiva(mixture: torch.Tensor) -> torch.Tensor:
    """As in the published rows: the Gauss model, 2048/256, 100 iterations, and the louder two of three outputs."""
    import torchiva

    stft, model = torchiva.STFT(2048, 256), torchiva.models.GaussModel()
    outputs = stft.inv(torchiva.AuxIVA_IP(100, n_src=3, model=model, proj_back_mic=0)(stft(mixture.double())))
    return outputs[outputs.square().sum(1).topk(2).indices]


METHODS: dict[str, Callable[[torch.Tensor], torch.Tensor]] = {
    "mixture": lambda mixture: mixture[[0, 0]],
    "torchiva": _torchiva,
    "pyroomacoustics": lambda mixture: tuned_peer(mixture, 2, n_fft=2048),
    "torchgiva": lambda mixture: tg.separate(mixture, RATE, n_speakers=2).waveform,
}


def scores(images: np.ndarray, tracks: np.ndarray) -> np.ndarray:
    """SDR, PESQ and eSTOI in the best order, as means over the talkers."""
    from pesq import pesq
    from pystoi import stoi

    tracks = tracks + 1e-9 * np.random.default_rng(0).normal(size=tracks.shape)
    sdr, order = fast_bss_eval.sdr(images, tracks, return_perm=True)
    pairs = zip(images, tracks[order], strict=True)
    return np.r_[sdr.mean(), np.mean([(pesq(RATE, *pair, "nb"), stoi(*pair, RATE, True)) for pair in pairs], 0)]


def _run(method: str, mixture: np.ndarray, images: np.ndarray) -> np.ndarray:
    """The scores, and the seconds. A track that is missing, or is not finite, counts as the first microphone."""
    start, n_samples = time.process_time(), mixture.shape[1]
    try:
        with warnings.catch_warnings(action="ignore"):
            found = METHODS[method](torch.from_numpy(mixture).float()).numpy()
    except (np.linalg.LinAlgError, torch.linalg.LinAlgError):
        found = mixture[:0]
    seconds, found = time.process_time() - start, np.pad(found, ((0, 0), (0, n_samples)))[:, :n_samples]
    return np.r_[scores(images, np.r_[found[np.isfinite(found).all(1)], mixture[[0, 0]]][:2]), seconds]


@click.command()
@click.option("--scenes", "count", default=200, show_default=True)
@click.option("--seed", default=9, show_default=True)
@click.option(
    "--corpus", type=click.Path(exists=True, path_type=Path), help="SMS-WSJ itself, in place of drawn scenes."
)
def sms(count: int, seed: int, corpus: Path | None) -> None:
    """Two talkers at once on three and on six microphones. Means have their 95% interval.

    torchiva is left out on six, where it would take longer than all the rest.
    """
    rows = defaultdict(list)
    for mixture, images in tqdm(islice(corpus_scenes(corpus) if corpus else drawn_scenes(seed), count), total=count):
        for n_mics, method in [*((3, name) for name in METHODS), (6, "pyroomacoustics"), (6, "torchgiva")]:
            rows[n_mics, method].append(_run(method, mixture[:: 6 // n_mics], images))
    print("| microphones | method | SDR | worst | PESQ | eSTOI | seconds | our SDR's lead |\n|" + " --- |" * 8)
    for (n_mics, method), own in rows.items():
        means, margins = np.mean(own, 0), 1.96 * np.std(own, 0) / len(own) ** 0.5
        sdr, pesq, estoi = (f"{means[k]:.{k + 1}f} ± {margins[k]:.{k + 1}f}" for k in range(3))
        lead = paired_gain(np.array(rows[n_mics, "torchgiva"])[:, 0], np.array(own)[:, 0])
        print(f"| {n_mics} | {method} | {sdr} | {np.min(own, 0)[0]:.1f} | {pesq} | {estoi} | {means[3]:.2f} | {lead} |")
