"""What each revision of the method does. The stages read these switches, and never a revision's number.

To change a result, add a switch with the old behaviour as its default, and a revision that sets it.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Revision:
    """The defaults are the first revision."""

    new_settings: tuple[str, ...] = ()  # that the revision before did not know
    defaults: Mapping[str, Any] = field(default_factory=dict)  # where they differ from those of `Settings`
    array_defaults: Mapping[str, Any] = field(default_factory=dict)  # and for more than two microphones

    double_precision_wpe: bool = True
    incremental_wpe: bool = False
    finds_distances: bool = False  # of the talkers, for a wide array
    corrects_steering: bool = False  # for a dominant talker and a wide array, from the recording
    early_pair_fade: bool = False  # the prior ends sooner with two microphones
    short_clip_floor: float = 0.0  # `Floors.short_clip`, for frames that do not overlap
    reduces_channels: bool = False  # above eight
    checks_wide_pairs: bool = False  # whose delays are measured first
    keeps_given_direction: bool = False  # from being taken for another talker's
    single_direction_sweeps: int = 1  # per iteration, where an array has up to three other talkers to find
    moving_block_seconds: float = 4.0
    rests_when_settled: bool = False  # a stream then fits its filters half as often
    measures_delays: bool = False  # of the talkers, from the sound. The geometry only says who is who.
    most_fading_iterations: int | None = None  # any more come first, under the whole prior. Free ones would overfit.
    steady_leaks: bool = False  # `Floors.steady_leaks`
    doubts_delays: bool = False  # where a blind call finds fewer places than talkers, as of two in one direction
    quiet_background: bool = False  # beside a lone talker's activity, or else the background may take their voice
    pair_iterations_by_turns: int = 20  # the default in a meeting on two microphones

    auto_postfilter: bool = False
    offline_weights: str = "offline-1.npz"
    causal_weights: str = "causal-1.npz"
    refits: bool = False  # a linear filter to the post-filter's output, for its phase
    skips_pauses: bool = False  # in a meeting, the post-filter mutes a speaker's clear pauses without its network


_FIRST = Revision(defaults={"n_iter": 30, "overlap": 0.75})
_SECOND = replace(
    _FIRST,
    new_settings=("revision", "postfilter", "max_attenuation", "learn_postfilter"),
    defaults={},
    double_precision_wpe=False,
    finds_distances=True,
    corrects_steering=True,
    early_pair_fade=True,
    short_clip_floor=2e-3,
    reduces_channels=True,
    moving_block_seconds=2.5,
    auto_postfilter=True,
)
_THIRD = replace(
    _SECOND,
    new_settings=("beam", "dereverb_window", "dereverb_overlap", "dereverb_iterations", "postfilter_target"),
    array_defaults={"n_iter": 10},
    offline_weights="offline-2.npz",
    causal_weights="causal-2.npz",
    incremental_wpe=True,
    refits=True,
    checks_wide_pairs=True,
    keeps_given_direction=True,
    single_direction_sweeps=2,
    moving_block_seconds=2.0,
    rests_when_settled=True,
)
_FOURTH = replace(
    _THIRD,
    new_settings=(),
    checks_wide_pairs=False,
    measures_delays=True,
    most_fading_iterations=20,
    steady_leaks=True,
)
_FIFTH = replace(_FOURTH, doubts_delays=True, quiet_background=True, pair_iterations_by_turns=10, skips_pauses=True)
REVISIONS = dict(enumerate((_FIRST, _SECOND, _THIRD, _FOURTH, _FIFTH), 1))
LATEST = max(REVISIONS)
LATER_SETTINGS = tuple(name for number in REVISIONS if number > 2 for name in REVISIONS[number].new_settings)


def earliest_with(setting_names: Iterable[str]) -> int:
    """The first revision that knew all of these settings."""
    names = set(setting_names)
    return max((number for number, revision in REVISIONS.items() if names & set(revision.new_settings)), default=1)
