"""A desk's unused inputs change no track, and are looked at only once."""

from collections import Counter

import pytest
import torch
from helpers import RATE, error_db, in_turns, write_audio
from room_sounds import hiss, in_room
from support.simulation.rooms import circle

import torchgiva as tg
from torchgiva.inputs.channel_survey import used_inputs
from torchgiva.io.audio import AudioFile
from torchgiva.recorders.timeline import Sound, Timeline

LIVE, LENGTH = [2, 9, 20], 14 * RATE + 300  # the last frame is not whole
HUM = 1e-3 * sum(torch.sin(2 * torch.pi * 50 * k * torch.arange(LENGTH) / RATE) for k in range(1, 30))
UNUSED = {
    "zeros": lambda: torch.zeros(32, LENGTH),
    "hiss": lambda: hiss(32, LENGTH),
    "hum": lambda: HUM + hiss(32, LENGTH),
}


def array():
    dry = in_turns([(0, 0.5, 4.0), (1, 4.4, 7.6), (0, 8.0, 11.0), (1, 10.5, 13.5)], 15)
    return in_room(dry, circle(3, 0.05)).sum(0)[:, :LENGTH] + hiss(3, LENGTH)


def desk(live, kind):
    return UNUSED[kind]().index_copy(0, torch.tensor(LIVE), live)


@pytest.mark.parametrize("kind", UNUSED)
def test_the_tracks_are_those_of_the_live_inputs_alone(kind):
    alone = tg.separate(live := array(), RATE)
    with pytest.warns(tg.InputWarning, match="were left out") as caught:
        found = tg.separate(desk(live, kind), RATE)
    assert len(caught) == 1 and len(found.names) == 2 and found.ref_mic == [LIVE[mic] for mic in alone.ref_mic]
    assert error_db(found.waveform, alone.waveform) < -60


def test_a_microphone_that_hears_only_the_noise_is_used():
    noise = 3e-3 * torch.randn(LENGTH)
    inputs = desk(array() + noise, "hiss")
    inputs[5] += noise.roll(7)
    timeline = Timeline(Sound.of(inputs, RATE))
    assert timeline.busy == LIVE and used_inputs(timeline) == sorted([5, *LIVE])


def test_an_unused_input_is_not_decoded_again_and_again(tmp_path, cli, monkeypatch):
    decoded, read = Counter(), AudioFile.read

    def counting(file, start, stop, channels):
        samples = read(file, start, stop, channels)
        decoded.update(dict.fromkeys(torch.arange(32)[channels].tolist(), samples.shape[1]))
        return samples

    monkeypatch.setattr(AudioFile, "read", counting)
    assert cli("separate", write_audio(tmp_path / "a.wav", desk(array(), "hiss")), "-o", tmp_path)[0] == 0
    assert LENGTH <= decoded[0] < 2 * LENGTH < decoded[LIVE[0]]
