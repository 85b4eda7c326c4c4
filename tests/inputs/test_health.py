"""Recordings and arguments that do not fit what the user said."""

import warnings

import pytest
import torch
from helpers import DOA, PAIR, RATE, SMALL, array_of, error_db, scene, spoken

import torchgiva as tg
from torchgiva.spatial.polarity import polarity

FOUR = array_of(4)


def doubts(call, *arguments, **more):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **more)
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x * torch.tensor([1, 1, 1e-3, 1])[:, None], "channel 2 is dead"),
        (lambda x: torch.cat([x[:3], 0 * x[:1] + 0.1]), "channel 3 is dead"),
        (lambda x: torch.cat([x[:3], 0.5 * x[1:2]]), "channel 3 is a duplicate of channel 1"),
        (lambda x: torch.cat([x[:3], (30 * x[3:]).clamp(-0.3, 0.3)]), "channel 3 is clipped"),
        (lambda x: x * torch.tensor([-1, 1, 1, 1])[:, None], "channel 0 is inverted"),
        (lambda x: x[[2, 3, 0, 1]], "talkers are heard at 220°, 305°"),
        (lambda x: x[[0, 3, 2, 1]], "order and polarity"),
        (lambda x: 0 * x, "every channel is dead"),
    ],
)
def test_only_the_faulty_item_is_named(change, message):
    mixture = spoken(FOUR)[0]
    (found,) = doubts(tg.GuidedIVA(FOUR, **SMALL), torch.stack([mixture, change(mixture)]), DOA)
    assert found.startswith("item 1: ") and message in found
    assert not doubts(tg.GuidedIVA(FOUR, check_values=False, **SMALL), change(mixture), DOA)


def test_a_dead_reference_gives_silence_only_if_it_was_chosen():
    mixture = spoken(FOUR)[0] * torch.tensor([0, 1, 1, 1])[:, None]
    with pytest.warns(tg.InputWarning, match="channel 0 is dead|as channel 1 hears them"):
        assert error_db(tg.GuidedIVA(FOUR, **SMALL)(mixture, DOA).sum(0), mixture[1]) < -15
    with pytest.warns(tg.InputWarning, match="channel 0 is dead|outputs are silent"):
        assert tg.GuidedIVA(FOUR, ref_mic=0, **SMALL)(mixture, DOA).abs().max() < 1e-4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"doa": [40, 1250]}, "beyond ±360°"),
        ({"doa": DOA, "elevation": 120}, "beyond ±90°"),
        ({"doa": [torch.tensor(DOA)] * 2}, "DataLoader"),
        ({"doa": DOA, "lengths": [50, 40]}, "give lengths in samples"),
    ],
)
def test_doubtful_arguments_warn(arguments, message):
    assert message in " ".join(doubts(tg.GuidedIVA(PAIR, **SMALL), scene()[0].expand(2, -1, -1), **arguments))


def test_relative_lengths_and_collated_directions_are_refused():
    separator, batch = tg.GuidedIVA(PAIR, **SMALL), scene()[0].expand(3, -1, -1)
    with pytest.raises(tg.InputError, match="relative"):
        separator(batch, DOA, lengths=torch.ones(3))
    with pytest.raises(tg.InputError, match=r"torch\.tensor\(doa\)"):
        separator(batch, torch.utils.data.default_collate([DOA] * 3))


@pytest.mark.parametrize("offset", [[0, 0, 0], [3, 2, 1.2]])
def test_positions_as_columns_warn(offset):
    positions = array_of(3).positions + torch.tensor(offset)
    assert "one column per microphone" in doubts(tg.MicArray, positions.T)[0] and not doubts(tg.MicArray, positions)


def test_a_state_dict_of_another_array_warns_and_loads():
    separator, other = tg.GuidedIVA(PAIR), tg.GuidedIVA(tg.MicArray(PAIR.positions.flip(0)))
    assert not doubts(separator.load_state_dict, tg.GuidedIVA(PAIR).state_dict())
    assert "another array" in doubts(separator.load_state_dict, other.state_dict())[0]
    assert torch.equal(separator.positions, other.positions)


@pytest.mark.parametrize("doa", [[], [70], [10, 130, 250]])
def test_talkers_are_counted(doa):
    mixture = spoken(FOUR, doa, 5)[0] if doa else torch.randn(4, 5 * RATE)
    assert tg.localize(mixture, FOUR, RATE).azimuth.tolist() == pytest.approx(doa, abs=4)
    assert tg.localize(0 * mixture, FOUR, RATE).azimuth.shape == (0,)


def test_the_edge_of_the_padding_does_not_invert_a_channel():
    noise = torch.randn(40, 4, 32_000) * (torch.arange(32_000) < 20_000)
    assert polarity(noise, 16_000).min() == 1
