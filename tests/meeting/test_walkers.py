"""People who walk or change seats count once, and none of their speech is lost."""

import numpy as np
import pytest
import torch
from helpers import RATE, array_of, in_turns
from hypothesis import given
from hypothesis import strategies as st
from support.simulation.conversations import heard_from
from support.simulation.quick_rooms import QuickRoom

import torchgiva as tg
from torchgiva.diarization.moves import after_moves, with_walkers_joined
from torchgiva.diarization.places import Place
from torchgiva.diarization.speakers import Source, Speaker, common, without
from torchgiva.meeting.walkers import who_walks
from torchgiva.signal.level import normalize_level

LECTURE, SECONDS = [(0, 0.5, 9), (1, 9.5, 13), (0, 13.5, 23)], 24
PACING = np.interp(np.arange(SECONDS * RATE) / RATE, [0, 12, 24], [0, 14, 0])


def lecture(turns, steps):
    """Talker 0 is `steps` of 7° along an arc, and talker 1 sits opposite. The mixture, and each at microphone 0."""
    room = QuickRoom(np.random.default_rng(2), array_of(4).positions.numpy(), 0.25)
    dry = in_turns([(1 - talker, *span) for talker, *span in turns], SECONDS).flip(0)  # voice 1 is the steadier
    paths = ([room.response(30 + 7 * k, 1.4) for k in range(15)], steps), ([room.response(250, 1.2)], 0 * steps)
    images = np.array([heard_from(own.numpy(), *path)[:, : len(steps)] for own, path in zip(dry, paths, strict=True)])
    images = torch.tensor(0.03 * images / images.std())
    return images.sum(0) + 3e-4 * torch.randn(images.shape[1:]), images[:, 0]


def weakest_second_db(track, image, turns):
    seconds = [slice(at * RATE, (at + 1) * RATE) for k, a, b in turns if k == 0 for at in range(int(a) + 1, int(b))]
    return min(20 * (track[span].norm() / image[span].norm()).log10() for span in seconds)


@pytest.mark.parametrize(("steps", "walkers"), [(PACING, [0]), (0 * PACING, [])])
def test_a_walk_is_heard_and_a_seat_is_not(steps, walkers):
    activity = (in_turns(LECTURE, SECONDS)[:2].unflatten(1, (-1, 160)).abs().amax(-1) > 0).float()
    sound = normalize_level(lecture(LECTURE, steps)[0][None], None)[0][0]
    assert who_walks(sound, activity, RATE, lambda stft: stft) == walkers


@pytest.mark.warns("moved", "count")
@pytest.mark.parametrize("turns", [LECTURE, [(0, 0.5, 11), (0, 11.5, 23)]])
def test_somebody_who_paces_has_one_track_with_all_of_their_speech(turns):
    mixture, images = lecture(turns, PACING)
    found = tg.separate(mixture, RATE)
    assert len(found.names) == len({talker for talker, _, _ in turns})
    assert weakest_second_db(found.waveform[0], images[0], turns) > -6
    assert torch.equal(tg.separate_turns(mixture, found.turns, RATE).waveform, found.waveform)


def test_a_lone_speaker_is_kept_at_both_of_their_seats():
    turns = [(0, 0.5 + 6 * k, 5.5 + 6 * k) for k in range(4)]
    mixture, images = lecture(turns, 14.0 * (np.arange(SECONDS * RATE) // (6 * RATE) == 2))
    assert weakest_second_db(tg.separate_turns(mixture, turns, RATE).waveform[0], images[0], turns) > -6


stretches = st.lists(st.tuples(st.integers(0, 30), st.integers(1, 8)).map(lambda own: (own[0], sum(own))), max_size=5)


@given(stretches, stretches)
def test_stretches_are_subtracted_and_intersected_as_sets_are(one, other):
    def covered(spans):
        return {at for start, end in spans for at in range(int(start), int(end))}

    assert covered(without(one, other)) == covered(one) - covered(other)
    assert covered(common(one, other)) == covered(one) & covered(other)


@pytest.mark.warns("moved")
@pytest.mark.parametrize("join", [after_moves, with_walkers_joined])
@pytest.mark.parametrize(("second_mics", "count"), [([1, 1, 0, 0], 1), ([0, 1, 1, 0], 1), ([0, 0, 1, 1], 2)])
def test_one_voice_is_one_person_only_where_one_track_can_hold_it(join, second_mics, count):
    def heard_at(mics, speaks):
        known = {"is_live": np.array(mics, bool), "levels": np.zeros(4), "voice": np.ones(8), "seconds": 8}
        return Speaker([Source(Place(**dict.fromkeys(Place._fields) | known), np.ones(9), 5, 0, 0, 1)], 5, speaks)

    people = [heard_at([1, 1, 0, 0], [(0, 4), (8, 12)]), heard_at(second_mics, [(14, 18), (22, 26)])]
    assert len(join(people, None)[0]) == count
