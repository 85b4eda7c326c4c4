"""Quality on real speech in measured rooms."""

import re
from functools import partial
from itertools import islice

import numpy as np
import pytest
from evaluate import METHODS, ours, respeaker_errors
from helpers import RATE, ROOT, slow
from support.evaluation import field_scores as scores
from support.evaluation.field_evaluation import live, offline, summary
from support.evaluation.field_scenes import field_scenes
from support.evaluation.recordings import by_directions, mean_sdr, recordings
from support.evaluation.scenes import scenes

import torchgiva as tg

pytestmark = pytest.mark.usefixtures("data")


def run(method, group):
    results = [method(scene) for scene in scenes(group)]
    sdr, sir = (np.mean([getattr(result, name).mean() for result in results]) for name in ("sdr", "sir"))
    return sdr, sir, sum(not result.in_order for result in results)


@pytest.mark.slow
def test_the_papers_preset():
    (_, guided_sir, wrong), (_, blind_sir, _) = (run(METHODS[name], "pair") for name in ("paper", "paper-blind"))
    assert wrong <= 1 and guided_sir >= blind_sir - 2


@pytest.mark.parametrize(
    ("group", "least_sdr"), [slow("pair", 9.5), slow("array", 13.4), slow("crowd", 10.1), ("head", 15)]
)
def test_the_linear_stage_with_exact_and_rough_directions(group, least_sdr):
    for error in (0, 10):
        sdr, _, wrong = run(partial(ours, postfilter="off", error=error), group)
        assert sdr >= least_sdr - error / 20 and wrong == 0


@pytest.mark.parametrize(("method", "least_sdr"), [("nmf", 12.4), ("one-direction", 14)])
def test_other_ways(method, least_sdr):
    sdr, _, wrong = run(METHODS[method], "head")
    assert sdr >= least_sdr and wrong == 0


@pytest.mark.slow
@pytest.mark.parametrize("group", ["pair", "array"])
def test_a_single_direction_is_nearly_as_good_as_all(group):
    both = run(METHODS["default"], group)[0]
    single, _, wrong = run(METHODS["one-direction"], group)
    assert single >= both - 1 and wrong == 0


def stated(page, title, section=""):
    """The cells after the first, in the first row from `section` on that starts with `title`."""
    text = (ROOT / page).read_text()
    return re.search(rf"^\| {title}[^|]*\|(.*)\|$", text[text.index(section) :], re.MULTILINE)[1].split("|")


@pytest.mark.slow
@pytest.mark.parametrize("group", ["pair", "array", "noisy", "meeting"])
@pytest.mark.parametrize(("method", "column"), [("default", 1), ("linear", 4), ("peer", 5)])
def test_the_manual_claims_what_is_measured(group, method, column):
    measured = summary(method, group, list(field_scenes(group))).split("|")[0]
    claimed = stated("docs/quality.md", f"`{group}`", "## The default")[column]
    assert float(measured) == pytest.approx(float(claimed), abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("group", "column"), [("pair", 0), ("array", 1), ("noisy", 2)])
def test_the_manual_claims_what_a_stream_reaches(group, column):
    measured = summary("live", group, list(field_scenes(group))).split("|")[0]
    assert float(measured) == pytest.approx(float(stated("docs/quality.md", "32 ms late")[column]), abs=0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchgiva.InputWarning")
@pytest.mark.parametrize(
    ("title", "prefix"),
    [("AIRA, in an anechoic", "aira-chamber"), ("AIRA, in a noisy", "aira-lab"), ("SiSEC", "sisec")],
)
def test_the_readme_claims_what_real_recordings_give(title, prefix):
    chosen = [one for one in recordings() if one.name.startswith(prefix) and one.n_talkers > 1]
    found = [tg.separate(one.mixture, RATE).waveform for one in chosen]
    alone = [mean_sdr(one, tracks, False) for one, tracks in zip(chosen, found, strict=True)]
    guided, longer = (np.array([by_directions(one, n_iter=n_iter) for one in chosen]) for n_iter in (None, 100))
    assert [len(tracks) for tracks in found] == [one.n_talkers for one in chosen] and (longer > guided - 1).all()
    assert [np.mean(alone), guided.mean()] == pytest.approx(list(map(float, stated("README.md", title)[1:3])), abs=0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchgiva.InputWarning")
def test_one_real_talker_is_counted_once():
    alone = [one for one in recordings() if one.n_talkers == 1]
    assert [len({name for name, _, _ in tg.find_turns(one.mixture, RATE)}) for one in alone] == [1] * 6


@pytest.mark.filterwarnings("error::torchgiva.InputWarning")
@pytest.mark.parametrize(
    ("group", "least_gain"), [("noisy", 9), slow("solo", 5), ("uneven", 15), ("short", 8), slow("many", 7)]
)
def test_the_default_in_the_field(group, least_gain):
    gains = [
        scores.sdr(scene, offline(scene).numpy()) - scores.sdr(scene, scores.microphone(scene))
        for scene in islice(field_scenes(group), 4)
    ]
    assert np.mean(gains) >= least_gain and min(gains) > 0


@pytest.mark.parametrize("group", ["absent", slow("dominant")])
def test_a_talker_keeps_their_own_output(group):
    for scene in islice(field_scenes(group), 4):
        linear, filtered = offline(scene, postfilter="off").numpy(), offline(scene).numpy()
        assert scores.level(scene, linear) > -3 and not scores.is_harmed(scene, scores.sdr(scene, filtered))
        assert group == "dominant" or scores.leak(scene, filtered) < -40


def test_localize_on_the_respeaker_recordings():
    assert sum(error <= 10 for error in respeaker_errors().values()) >= 8


def test_a_stream_and_its_look_ahead():
    settled, some = slice(3 * RATE, None), list(islice(field_scenes("pair"), 2))
    quick, late = (
        np.mean([scores.sdr(scene, live(scene, latency_seconds=seconds).numpy(), settled) for scene in some])
        for seconds in (0.032, 0.42)
    )
    assert 9 < quick < late - 0.1


@pytest.mark.slow
@pytest.mark.parametrize("group", ["array", "absent", "dominant"])
def test_a_stream_separates_and_does_no_harm(group):
    settled, some = slice(3 * RATE, None), list(islice(field_scenes(group), 4))
    sdrs = [scores.sdr(scene, live(scene).numpy(), settled) for scene in some]
    assert np.mean(sdrs) >= 9
    assert not any(scores.is_harmed(scene, sdr, settled) for scene, sdr in zip(some, sdrs, strict=True))


@pytest.mark.slow
def test_moving_talkers():
    walks = list(field_scenes("moving"))
    # Measuring the delays, which a wrong geometry needs, costs walkers 0.15 dB against revision 3's 11.6.
    for method, least_sdr in ((offline, 11.5), (live, 8)):
        assert np.mean([scores.sdr(scene, method(scene).numpy()) for scene in walks]) >= least_sdr


@pytest.mark.slow
def test_a_talker_whom_refinement_leaves_is_not_taken_for_another():
    scene = list(field_scenes("solo-accents"))[11]  # an echo draws the direction 15° away
    assert scores.sdr(scene, offline(scene).numpy()) > scores.sdr(scene, scores.microphone(scene))
