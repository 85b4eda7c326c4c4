"""Finding and following talkers from the localiser's votes, as the sound arrives.

Each talker is a Kalman filter of azimuth and speed. Votes that no talker explains pile up, and a clear pile is a
new one.
"""

from collections import deque
from dataclasses import dataclass, field

import numpy as np
import torch

from torchgiva.spatial.shape import Shape
from torchgiva.spatial.steering import angle_between
from torchgiva.spatial.votes import GRID_STEP, unmirrored

_GRID = np.arange(0, 360, GRID_STEP)
_BACKGROUND_STEPS, _MOST_BACKGROUND = 32, 0.004  # a vote counts by how far it stands above the usual one
_MOST_EVIDENCE = 8.0  # of one vote, so that a click is no talker
_SPREAD, _GATE = 4.0, 9.0  # degrees: of a talker's votes, and how far from the expected place they are sought
_CLAIM = 16.0  # degrees within which a vote cannot be a new talker's
_HEARD = 4.0  # evidence in one step, from which a talker is taken to speak
_PILE_SECONDS, _STRENGTH_SECONDS = 1.5, 10.0
_BIRTH, _ABOVE_CLUTTER, _SHARE_OF_LOUDEST = 22.0, 5.0, 0.1  # what a pile needs. Reflections stay below the last.
_MOST_AT_ONCE = 18.0  # that a pile gains in one step, so that it takes two
_TAKEOVER = 0.9  # of a talker's strength, which a pile needs to take their output
_ACCELERATION, _COASTING_SECONDS = 12.0, 3.0  # in degrees/s², and how long a silent talker keeps walking
_WALKING = 3.0  # degrees per second. Whoever sat still is not expected elsewhere, while an output is free.
_WALK, _FURTHEST_WALK = 12.0, 45.0  # degrees for each second of silence, and in all, that a talker may have moved


@dataclass
class Talker:
    state: np.ndarray  # degrees, and degrees per second
    covariance: np.ndarray = field(default_factory=lambda: np.diag([9.0, 100.0]))
    pile: float = 0.0  # their evidence, as a pile of unexplained votes would count it
    strength: float = 0.0  # the same over a longer time
    silence: float = 0.0  # seconds
    pace: float = 0.0  # their speed when they were last heard

    def predict(self, seconds: float) -> None:
        motion, push = np.array([[1, seconds], [0, np.exp(-seconds / _COASTING_SECONDS)]]), np.array([seconds / 2, 1])
        self.state, self.silence = motion @ self.state, self.silence + seconds
        if self.covariance[0, 0] < _GATE**2:
            self.covariance = (
                motion @ self.covariance @ motion.T + np.outer(push, push) * _ACCELERATION**2 * seconds / 4
            )

    def hear(self, offsets: np.ndarray, evidence: np.ndarray) -> float:
        """Move toward the votes that lie `offsets` degrees from here, and return their evidence."""
        near = evidence * (abs(offsets) < _GATE + 0.5 * self.covariance[0, 0] ** 0.5)
        if near.sum() < _HEARD:
            return float(near.sum())
        middle = offsets[(np.exp(-0.5 * ((offsets[:, None] - offsets) / _SPREAD) ** 2) @ near * (near > 0)).argmax()]
        near = near * np.exp(-0.5 * ((offsets - middle) / _SPREAD) ** 2)
        gain = self.covariance[0] / (self.covariance[0, 0] + 2 + 8 * _SPREAD**2 / near.sum())
        self.state = self.state + gain * (near @ offsets / near.sum())
        self.covariance, self.silence = self.covariance - np.outer(gain, self.covariance[0]), 0.0
        self.pace += 0.3 * (self.state[1] - self.pace)
        return float(near.sum())


class Tracker:
    """`talkers[k]` is the one on output k, or None while it is unused."""

    def __init__(self, n_outputs: int, shape: Shape) -> None:
        self.talkers: list[Talker | None] = [None] * n_outputs
        self._front, self._allowed = shape.front, unmirrored(shape, torch.from_numpy(_GRID)).numpy()
        self._pile, self._usual = np.zeros(len(_GRID)), deque[np.ndarray](maxlen=_BACKGROUND_STEPS)

    @property
    def azimuths(self) -> list[float]:
        """NaN for an unused output."""
        return [np.nan if talker is None else float(talker.state[0] % 360) for talker in self.talkers]

    def stand_ins(self) -> list[float]:
        """`azimuths`, with each unused output aimed as far from the others as the array can tell."""
        known = [azimuth for azimuth in self.azimuths if not np.isnan(azimuth)]
        choices = np.arange(0, 360, 30.0)
        if self._front is not None:
            choices = (np.degrees(np.arctan2(self._front[1], self._front[0])) + np.arange(-75, 76, 30)) % 360
        for output in (k for k, talker in enumerate(self.talkers) if talker is None):
            room = abs(angle_between(choices[:, None], np.array(known))).min(1, initial=360)
            known.insert(output, float(choices[room.argmax()]))
        return known

    def _welcome(self) -> int | None:
        """Give the highest pile an output if it is clear enough, and return that."""
        best = int(self._pile.argmax())
        height, azimuth = self._pile[best], _GRID[best]
        present = {k: talker for k, talker in enumerate(self.talkers) if talker is not None}
        loudest = max((talker.pile for talker in present.values()), default=0)
        if height < max(_BIRTH + _ABOVE_CLUTTER * np.median(self._pile[self._allowed]), _SHARE_OF_LOUDEST * loudest):
            return None
        walked = {
            k: abs(angle_between(azimuth, talker.state[0])) / min(_WALK * (talker.silence + 1), _FURTHEST_WALK)
            for k, talker in present.items()
            if talker.silence > 0.5 and (abs(talker.pace) > _WALKING or None not in self.talkers)
        }
        output: int | None = min(walked, key=walked.__getitem__, default=None)
        if output is not None and walked[output] < 1:
            self.talkers[output] = Talker(
                np.array([azimuth, 0]), pile=height, strength=present[output].strength + height
            )
            output = None  # it is not a new talker
        else:
            output = (
                self.talkers.index(None) if None in self.talkers else min(present, key=lambda k: present[k].strength)
            )
            if output in present and height < _TAKEOVER * present[output].strength:
                return None
            self.talkers[output] = Talker(np.array([azimuth, 0]), pile=height, strength=height)
        self._pile *= abs(angle_between(_GRID, azimuth)) > _CLAIM
        return output

    def step(self, places: np.ndarray, weights: np.ndarray, seconds: float) -> int | None:
        """Take the votes of the last `seconds`, as `cast_votes` gives them. Returns the output of a new talker."""
        if not weights.any():  # digital silence says nothing of anyone
            return None
        self._usual.append(weights)
        usual = min(float(np.median(np.concatenate(self._usual))), _MOST_BACKGROUND) + 1e-9
        azimuths, evidence = _GRID[places], (weights / usual - 2).clip(0, _MOST_EVIDENCE)
        present = [talker for talker in self.talkers if talker is not None]
        for talker in present:
            talker.predict(seconds)
        offsets = angle_between(azimuths, np.array([talker.state[0] for talker in present])[:, None])
        nearest, fading = abs(offsets).min(0, initial=360), np.exp(-seconds / _PILE_SECONDS)
        for talker, offset in zip(present, offsets, strict=True):
            heard = talker.hear(offset, evidence * (abs(offset) <= nearest))
            talker.pile = talker.pile * fading + heard
            talker.strength = talker.strength * np.exp(-seconds / _STRENGTH_SECONDS) + heard
        reach = np.array([_CLAIM if talker.silence < 1 else _GATE for talker in present])[:, None]
        unexplained = evidence * ~(abs(offsets) < reach).any(0)
        gained = np.exp(-0.5 * (angle_between(_GRID[:, None], azimuths) / _SPREAD) ** 2) @ unexplained
        self._pile = self._pile * fading + gained.clip(max=_MOST_AT_ONCE)
        return self._welcome()
