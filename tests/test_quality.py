"""Quality on real speech in measured rooms."""

import numpy as np
import pytest
from evaluate import METHODS, respeaker_errors
from support.scenes import scenes

pytestmark = pytest.mark.usefixtures("data")


def run(method, group):
    results = [METHODS[method](scene) for scene in scenes(group)]
    sdr, sir = (np.mean([getattr(result, name).mean() for result in results]) for name in ("sdr", "sir"))
    return sdr, sir, sum(not result.in_order for result in results)


def test_the_papers_preset():
    (_, guided_sir, wrong), (_, blind_sir, _) = run("paper", "pair"), run("paper-blind", "pair")
    assert wrong <= 1 and guided_sir >= blind_sir - 2


@pytest.mark.parametrize(("group", "least_sdr"), [("pair", 7.2), ("array", 8.8), ("crowd", 6.8), ("head", 11.6)])
def test_the_default_with_exact_rough_and_single_directions(group, least_sdr):
    sdr, _, wrong = run("default", group)
    assert sdr >= least_sdr and wrong == 0
    rough, _, wrong = run("10-degrees-off", group)
    assert rough >= sdr - 0.5 and wrong == 0
    if group in ("pair", "array"):
        single, _, wrong = run("one-direction", group)
        assert single >= sdr - 1 and wrong == 0


@pytest.mark.parametrize(("group", "least_sdr"), [("pair", 7.8), ("array", 8.8), ("crowd", 6.8), ("head", 12.4)])
def test_nmf(group, least_sdr):
    sdr, _, wrong = run("nmf", group)
    assert sdr >= least_sdr and wrong == 0


def test_localize_on_the_respeaker_recordings():
    assert sum(error <= 10 for error in respeaker_errors().values()) >= 8
