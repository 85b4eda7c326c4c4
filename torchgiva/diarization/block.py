"""The places that speak in one block of a recording, and when."""

import numpy as np
import torch
from torch import Tensor

from torchgiva.diarization.cells import STEP_FRAMES, Cells, smoothed, stft_at
from torchgiva.diarization.mixture_model import MixtureModel
from torchgiva.diarization.places import Speaker, places_of
from torchgiva.diarization.seeding import Likeness, per_frame
from torchgiva.diarization.voice import voice_of
from torchgiva.signal.runs import runs

_SEED_LENIENCY = 1.3  # a seed's windows are a rough choice, and the model will make a better one
_LEAST_OWNED = 0.012  # of all bins
_BEGINS, _LASTS = 0.4, 0.15  # of what a place owns when it speaks: to be active at all, and to stay so
_LEAST_SHARE = 0.12  # of what all classes own at that time
_LEAST_PEAK, _PEAK_FRAMES = 0.04, 16  # of all bins, which a place has to own for half a second
_LEAST_MERIT = 0.18  # against the best place's. Less finds quieter talkers, and more lumps in the noise.
_MOST_LEAK = 0.15
_FAINT, _BURIED = 0.05, 0.4  # of the best place's power, and of its bins above the noise: below both is the background
_TWINS = 0.65  # cosine of two classes' signatures
_SHORTEST = 0.4  # seconds of sound, to be judged at all
_TOGETHER_SECONDS = 1.0  # for which two places have to speak at once, to be two people


def _leading(model: MixtureModel, n_steps: int) -> np.ndarray:
    """The windows in which each place has most of the sound, (places, steps)."""
    owned = smoothed(model.owned[:, : n_steps * STEP_FRAMES].unflatten(1, (n_steps, -1)).mean(2), 1)
    shares = owned[:-1] / (owned[:-1].sum(0) + 1e-9) * (owned[:-1] > 2 * _LEAST_OWNED)
    return (shares > 0.75 * shares.topk(min(8, n_steps)).values[:, -1:].clamp_min(0.4)).float().cpu().numpy()


def _fitted(cells: Cells, likeness: Likeness, at_least: int) -> MixtureModel | None:
    seeds = likeness.seeds()
    if not (kept := likeness.distinct(seeds, leniency=_SEED_LENIENCY)):
        return None
    kept = kept if len(kept) >= at_least else likeness.distinct(seeds, at_least)
    model = MixtureModel(cells, per_frame(seeds[kept], cells.counts, STEP_FRAMES))
    model.step(temper=0.3)
    model.step()
    if not (kept := likeness.distinct(_leading(model, seeds.shape[1]), at_least)):
        return None
    model.regroup([[place] for place in kept])
    model.step(temper=0.1)
    model.step()
    groups = _convincing(model, likeness, at_least)
    model.regroup(groups)
    for _ in range(1 + (len(groups) < len(kept))):
        model.step()
    return model if groups else None


def _convincing(model: MixtureModel, likeness: Likeness, at_least: int) -> list[list[int]]:
    """Groups of classes that are one place each. A lump in the noise owns little, and its windows are not alike."""
    level, n_steps = smoothed(model.owned, 6).cpu().numpy(), len(likeness.counted)
    weights = _activity(model.owned) * (level[:-1] / (level.sum(0) + 1e-9)) ** 2
    gram = likeness.between(weights[:, : n_steps * STEP_FRAMES].reshape(len(weights), n_steps, -1).mean(2))
    own, peaks = np.diag(gram).clip(1e-6), np.sort(level[:-1])[:, -min(_PEAK_FRAMES, level.shape[1])]
    merits, groups = np.sqrt(peaks / (peaks.max() + 1e-9)) * own / own.max(), list[list[int]]()
    for rank, place in enumerate(np.argsort(-merits).tolist()):
        is_needed = len(groups) + len(merits) - rank <= at_least
        twins = [group for group in groups if gram[place, group[0]] > _TWINS * np.sqrt(own[place] * own[group[0]])]
        if twins and not is_needed:
            twins[0].append(place)
        elif is_needed or (merits[place] > _LEAST_MERIT and peaks[place] > _LEAST_PEAK):
            groups.append([place])
    return groups


def _activity(owned: Tensor) -> np.ndarray:
    """Whether each place speaks in each frame, from what the classes own, (classes, frames)."""
    level = smoothed(owned, 2).cpu().numpy()
    total, active = level.sum(0) + 1e-9, np.zeros(level[:-1].shape, bool)
    is_loud = total >= np.median(total)
    for own, marks in zip(level, active, strict=False):
        leak = min(np.quantile((own / total)[is_loud], 0.3), _MOST_LEAK)  # what it gets of anybody's sound
        own = (own - leak * total).clip(0)
        usual, share = np.average(own, weights=(own**2 / total) ** 2 + 1e-12), own / total
        is_clear = (own > max(_BEGINS * usual, 2 * _LEAST_OWNED)) & (share > 2 * _LEAST_SHARE)
        for start, stop in runs((own > max(_LASTS * usual, _LEAST_OWNED)) & (share > _LEAST_SHARE)):
            marks[start:stop] = is_clear[start:stop].any()
    return active


def _is_background(cells: Cells, model: MixtureModel, active: np.ndarray) -> np.ndarray:
    """A distant voice in the babble is a place too. A quiet talker is as faint, but stands clear of the noise."""
    powers, owned = (cells.power[:, None] * model.shares).sum(0).cpu().numpy(), model.owned.cpu().numpy()
    power, peak = np.zeros((2, len(active)))
    for k in np.flatnonzero(active.any(1)):
        power[k], peak[k] = powers[k, active[k]].mean(), np.quantile(owned[k, active[k]], 0.9)
    return (power < _FAINT * power.max()) & (peak < _BURIED * peak.max())


def speakers_in(block: Tensor, sample_rate: int, gaps: Tensor | None, at_least: int = 0) -> list[Speaker]:
    """One for each place of (mics, samples) that sounds like speech. Turns are bare stretches of sound, in s."""
    step = stft_at(sample_rate).hop / sample_rate
    if block.shape[1] < sample_rate:
        return []
    cells = Cells.of(block, sample_rate)
    if (model := _fitted(cells, Likeness(cells), at_least)) is None:
        return []
    active = _activity(model.owned)
    is_alone = torch.from_numpy(active / active.sum(0).clip(1) ** 3).to(cells.counts)
    weights = (model.shares[:, :-1] + 0.5 * cells.counts[:, None]) * is_alone
    voices = {
        k: voice_of(cells, model.shares[:, k], marks)
        for k, marks in enumerate(active)
        if marks.sum() * step > _SHORTEST
    }
    chosen = [k for k, voice in voices.items() if voice.is_speech]
    if len(chosen) > max(at_least, 1):
        is_background = _is_background(cells, model, active * np.isin(range(len(active)), chosen)[:, None])
        chosen = [k for k in chosen if not is_background[k]]
    if not chosen:
        return []
    places = places_of(cells, weights[:, chosen], [voices[k] for k in chosen], gaps)
    speakers = [
        Speaker([place], [(start * step, stop * step) for start, stop in runs(active[k])])
        for k, place in zip(chosen, places, strict=True)
    ]
    together = active[chosen].astype(np.float32) @ active[chosen].T * step
    for one, row in zip(speakers, together, strict=True):
        one.rivals = {
            other
            for other, seconds in zip(speakers, row, strict=True)
            if seconds > _TOGETHER_SECONDS and other is not one
        }
    return speakers
