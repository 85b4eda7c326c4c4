"""Long recordings and moving talkers."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from helpers import DOA, PAIR, RATE, SMALL, bursts, error_db, plane_waves, scene, slow
from hypothesis import given
from hypothesis import strategies as st
from support.evaluation.scenes import FOUR, stored_room
from support.simulation.corpus import draw_speech, find_talkers
from support.simulation.rooms import mix

import torchgiva as tg
from torchgiva.blocks import block_spans


@given(n_samples=st.integers(1, 10**7), seconds=st.floats(0.5, 60))
def test_spans_cover_the_recording(n_samples, seconds):
    spans = block_spans(n_samples, RATE, seconds)
    assert (spans[0][0], spans[-1][1]) == (0, n_samples)
    assert all(0 < stop - start <= round(seconds * RATE) for start, stop in spans)
    assert all(first[0] < second[0] < first[1] for first, second in pairwise(spans))
    assert all(first[1] <= third[0] for first, third in zip(spans, spans[2:], strict=False))


def test_seams_are_no_worse_than_the_rest():
    mixture, images = scene(n_samples=10 * RATE)
    talkers = tg.separate_long(tg.GuidedIVA(PAIR, **SMALL), mixture, DOA, block_seconds=2)
    assert error_db(talkers.sum(0), mixture[0]) < -60
    seams = torch.cat([torch.arange(b[0] - 100, a[1] + 100) for a, b in pairwise(block_spans(10 * RATE, RATE, 2))])
    assert error_db(talkers[:, seams], images[:, seams]) < error_db(talkers, images) + 1 < -15


def test_each_block_starts_from_the_last():
    mixture, images = scene(n_samples=12 * RATE)
    separator = tg.GuidedIVA.paper(PAIR, n_fft=256, n_iter=2)
    warm = tg.separate_long(separator, mixture, DOA, block_seconds=1)[:, -RATE:]
    assert error_db(warm, images[:, -RATE:]) < error_db(separator(mixture[:, -RATE:], DOA), images[:, -RATE:]) - 3


def test_a_track_follows_talkers_who_swap_places():
    mics, times = tg.MicArray.circular(4, 0.05), np.arange(0, 30, 0.25)
    azimuth = (np.array([300, 120]) + 6 * times[:, None]) % 360
    sources = bursts(2, 30 * RATE).split(RATE // 4, -1)
    images = torch.cat([plane_waves(mics, doa.tolist(), part) for doa, part in zip(azimuth, sources, strict=True)], -1)
    talkers = tg.separate_long(tg.GuidedIVA.moving(mics, postfilter="off"), images.sum(0), tg.Track(times, azimuth))
    for found, wanted in zip(talkers.split(3 * RATE, -1), images[:, 0].split(3 * RATE, -1), strict=True):
        assert error_db(found, wanted) < min(-4, error_db(found, wanted.flip(0)) - 4)


def test_a_track_moves_the_short_way_round():
    assert tg.Track([0, 2], [[350], [10]]).at(1.5)[0] % 360 == pytest.approx(5)
    with pytest.raises(tg.InputError, match="must rise"):
        tg.Track([1, 0], [[1], [2]])


def test_activity_is_cut_to_each_block():
    activity = (torch.rand(2, 60) > 0.4).float()
    images = plane_waves(PAIR, DOA, 0.1 * torch.randn(2, 6 * RATE) * activity.repeat_interleave(1600, -1))
    for order in ([0, 1], [1, 0]):
        talkers = tg.separate_long(
            tg.GuidedIVA(PAIR, **SMALL), images.sum(0), activity=activity[order], block_seconds=2
        )
        assert error_db(talkers, images[order, 0]) < -12


@pytest.mark.parametrize(
    ("room", "channels", "block_seconds"),
    [slow("small-near", [0, 4], 8), ("medium-far", [0, 4], 30), slow("large-far", FOUR, 30)],
)
def test_turn_taking_keeps_the_order_through_pauses_and_digital_silence(data, room, channels, block_seconds):
    # (who speaks, seconds): nobody, for room noise, and None, for digital silence
    turns = [
        ([0], 12),
        ([1], 9),
        ([0, 1], 8),
        ([1], 70),
        ([0], 6),
        ([], 45),
        ([1], 7),
        ([0], 65),
        (None, 65),
        ([1], 10),
        ([0], 8),
    ]
    edges = np.cumsum([0] + [seconds * RATE for _, seconds in turns])
    rng, paths = np.random.default_rng(0), list(find_talkers(data / "speech/transcribed").values())
    speech = np.zeros((2, edges[-1]))
    for (talking, _), (start, stop) in zip(turns, pairwise(edges), strict=True):
        for talker in talking or []:
            speech[talker, start:stop] = draw_speech(paths[talker], stop - start, rng)
    long = mix(speech, stored_room(room, channels, [0, 1]), 30, rng)
    mixture, images = torch.tensor(long.mixture).float(), torch.tensor(long.images).float()
    mixture[:, edges[8] : edges[9]] = 0
    talkers = tg.separate_long(tg.GuidedIVA(tg.MicArray(long.mics)), mixture, long.doa, block_seconds=block_seconds)
    assert talkers.isfinite().all()
    shares = {}
    for (talking, _), (start, stop) in zip(turns, pairwise(edges), strict=True):
        for talker in talking or []:
            for first in range(start, stop - 3 * RATE, 6 * RATE):
                image, outputs = (part[..., first : min(first + 6 * RATE, stop)] for part in (images[talker], talkers))
                shares[talker, first // RATE] = round(float(outputs[talker] @ image / (outputs.sum(0) @ image)), 2)
    assert {place: share for place, share in shares.items() if share <= 0.5} == {}
