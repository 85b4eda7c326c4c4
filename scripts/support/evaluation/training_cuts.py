"""Turns as a training loop meets them, each with some sound around it: their quality, and what a step costs."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import click
import numpy as np
import torch
from torch import Tensor

import torchgiva as tg
from support.benchmarks.measuring import header, row, taking_turns
from support.evaluation.field_evaluation import seeds_option, waveform
from support.evaluation.field_scenes import field_scenes
from support.evaluation.field_scores import filtered_sdr
from support.evaluation.gss import guided_source_separation, nara_dereverberated
from support.evaluation.recognizers import CTC_MODEL, edits, heard, paired, words
from support.simulation.rooms import SAMPLE_RATE
from torchgiva.signal.runs import runs
from torchgiva.tensors.shapes import stacked

_STEP = SAMPLE_RATE // 100


class Cut(NamedTuple):
    mixture: Tensor  # (mics, samples)
    activity: Tensor  # (talkers, steps of 10 ms). The first is the cut's own talker.
    span: slice  # of the turn
    image: np.ndarray  # the turn at the first microphone
    text: str


def meeting_cuts(seed: int, context: float) -> Iterator[Cut]:
    for scene in field_scenes("meeting", seed):
        marks = torch.zeros(len(scene.images), scene.mixture.shape[1] // _STEP)
        for talker, span, _ in scene.turns:
            marks[talker, span.start // _STEP : span.stop // _STEP + 1] = 1
        for talker, span, text in scene.turns:
            first = max(0, span.start // _STEP - round(100 * context))
            around = marks[:, first : span.stop // _STEP + 1 + round(100 * context)]
            rows = [talker, *(k for k, own in enumerate(around) if k != talker and own.any())]
            sound = waveform(scene)[:, first * _STEP :][:, : around.shape[1] * _STEP]
            own = slice(span.start - first * _STEP, span.stop - first * _STEP)
            yield Cut(sound, around[rows], own, scene.images[talker, span], text)


def _gss(cut: Cut) -> Tensor:
    turns = [(k, slice(a * _STEP, b * _STEP)) for k, own in enumerate(cut.activity) for a, b in runs(own.numpy() > 0)]
    return guided_source_separation(nara_dereverberated(cut.mixture), turns, len(cut.activity))


def _ours(separator: tg.GuidedIVA, cut: Cut) -> Tensor:
    return separator(cut.mixture, activity=cut.activity)


@click.command()
@seeds_option
@click.option("--context", default=3.0, show_default=True, help="Seconds on each side.")
def cuts(seeds: str, context: float) -> None:
    """Each turn of the meetings alone: the gain in SDR, the time, and wav2vec2's word errors against those of GSS."""
    found = [cut for seed in seeds.split(",") for cut in meeting_cuts(int(seed), context)]
    methods: dict[str, Callable[[Cut], Tensor]] = {
        "GSS": _gss,
        "microphone": lambda cut: cut.mixture,
        "default": partial(_ours, tg.GuidedIVA(None, check_values=False)),
        "recognition": partial(_ours, tg.GuidedIVA(None, check_values=False, **tg.RECOGNITION)),
    }
    header(f"{len(found)} cuts", "gain", "worst", "ms per cut", "word errors", "over GSS", "difference")
    errors = {}
    for name, method in methods.items():
        method(found[0])
        start = time.process_time()
        pairs = [(cut, method(cut)[0, cut.span].numpy()) for cut in found]
        seconds = (time.process_time() - start) / len(found)
        gains = [filtered_sdr(c.image, own) - filtered_sdr(c.image, c.mixture[0, c.span].numpy()) for c, own in pairs]
        errors[name] = [(edits(words(c.text), heard(own, "wav2vec2")), len(words(c.text))) for c, own in pairs]
        rates = paired(errors[name], errors["GSS"], [cut.text for cut in found])
        row(name, float(np.mean(gains)), min(gains), round(1000 * seconds), rates)


@click.command("front-end")
@click.option("--cuts", "count", default=8, show_default=True)
def front_end(count: int) -> None:
    """A training step on cuts of 4 and 8 microphones, forward and backward. Needs TORCHGIVA_DATA."""
    from transformers import AutoModelForCTC

    chosen, shapes = list(islice(meeting_cuts(0, 3), 0, 4 * count, 4)), dict[tuple[int, int], list[Cut]]()
    for cut in chosen:
        shapes.setdefault((len(cut.mixture), len(cut.activity)), []).append(cut)
    separator = tg.GuidedIVA(None, learn_postfilter=True, check_values=False)
    recognizer = AutoModelForCTC.from_pretrained(CTC_MODEL).requires_grad_(False)

    def step(batch: list[Cut], is_ragged: bool, is_heard: bool = False) -> Tensor:
        sounds, marks = [cut.mixture for cut in batch], [cut.activity for cut in batch]
        counts = {"n_mics": list(map(len, sounds)), "n_talkers": list(map(len, marks))} if is_ragged else {}
        lengths = [sound.shape[1] for sound in sounds]
        talkers = separator(stacked(sounds), activity=stacked(marks), lengths=lengths, **counts)[:, 0]
        turns = [talker[cut.span] for talker, cut in zip(talkers, batch, strict=True)]
        outputs = [recognizer(turn[None]).logits for turn in turns] if is_heard else turns
        (loss := torch.stack([own.square().mean() for own in outputs]).sum()).backward()
        return loss

    took = taking_turns(
        {
            "ragged": partial(step, chosen, True),
            "sorted": lambda: [step(batch, False) for batch in shapes.values()],
            "whole": partial(step, chosen, True, True),
        },
        2,
    )
    header("shapes", "ragged, s", "over the same sorted by shape", "its share of a step with wav2vec2-base, frozen")
    row(len(shapes), took["ragged"], f"{took['ragged'] / took['sorted']:.2f}", f"{took['ragged'] / took['whole']:.0%}")
