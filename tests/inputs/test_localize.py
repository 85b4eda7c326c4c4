import pytest
import torch
from helpers import PAIR, RATE, SMALL, array_of, degenerate_inputs, error_db, scene

import torchgiva as tg
from torchgiva.spatial.locate import azimuth_text


@pytest.mark.parametrize(
    ("mics", "doa", "elevation"),
    [
        (PAIR, [40, 125], 0),
        (tg.MicArray([[0, 0], [0, 0.05], [0, 0.1]]), [30, 320], 0),
        (array_of(4), [10, 130, 260], 40),
        (array_of(16), [100, 358], 0),
    ],
)
def test_finds_talkers_by_rising_azimuth(device, mics, doa, elevation):
    found = tg.localize(scene(mics, doa, 2 * RATE, elevation=elevation)[0].to(device), mics, RATE, len(doa))
    assert found.azimuth.tolist() == pytest.approx(doa, abs=2)
    assert ((found.std > 0) & (found.std < 10)).all()


def test_level_batch_and_padding_do_not_matter():
    mixture = scene()[0]
    batch = torch.randn(2, 3, 2, RATE + 999)
    batch[1, 2, :, :RATE] = 1e-6 * mixture
    alone, together = tg.localize(mixture, PAIR, RATE, 2), tg.localize(batch, PAIR, RATE, 2, lengths=[999, 9999, RATE])
    assert together.azimuth.shape == together.std.shape == (2, 3, 2)
    torch.testing.assert_close([values[1, 2] for values in together], list(alone), atol=0.05, rtol=0)


def test_a_talker_who_is_not_there_is_uncertain():
    found = tg.localize(scene(array_of(4), [100])[0], array_of(4), RATE, 2)
    assert found.std.min() < 5 and found.std.max() > 45
    cases, batch = degenerate_inputs(4)
    found = tg.localize(batch, array_of(4), RATE, 2)
    assert torch.stack(found).isfinite().all() and (found.std[cases.index("silence")] >= 90).all()


def test_the_result_guides_the_separator():
    mixture, images = scene(n_samples=2 * RATE)
    found = tg.localize(mixture, PAIR, RATE, 2)
    assert error_db(tg.GuidedIVA(PAIR, **SMALL)(mixture, found.azimuth, doa_std=found.std), images) < -12


def test_an_azimuth_never_reads_as_a_whole_turn():
    texts = [azimuth_text(359.98, 1), azimuth_text(359.6), azimuth_text(359.6, 1), azimuth_text(-30)]
    assert texts == ["0.0°", "0°", "359.6°", "-30°"]
