"""The policies that end a plan, and the test that one has arrived."""

from __future__ import annotations

import bisect
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.simulated.twin.twin import Twin

# From rest to a few times the motion under random play, which is about one.
MOTION_LEVELS: list[float] = np.geomspace(1e-3, 4.0, 37).tolist()


class Policy(Protocol):
    def __call__(self, twin: Twin) -> Array: ...


@dataclass(frozen=True)
class Constant:
    action: Array

    def __call__(self, twin: Twin) -> Array:
        return self.action

    def __str__(self) -> str:
        return f"the constant action [{', '.join(f'{entry:.3g}' for entry in self.action)}]"


@dataclass(frozen=True)
class Damper:
    """Each of MuJoCo's actuators pushes against its own speed, which only takes energy out."""

    gains: Array

    def __call__(self, twin: Twin) -> Array:
        return twin.actions.nearest(self.gains * twin.data.actuator_velocity)

    def __str__(self) -> str:
        return "damping of the actuators"


@dataclass(frozen=True)
class Regulator:
    """Linear feedback on the observation. Before the twin's first step there is none, and it rests."""

    gain: Array
    offset: Array
    manner: str

    def __call__(self, twin: Twin) -> Array:
        if twin.observation is None:
            return twin.actions.rest
        return twin.actions.nearest(np.nan_to_num(self.gain @ twin.flat(twin.observation) + self.offset))

    def __str__(self) -> str:
        return f"an LQR that brakes {self.manner}"


@dataclass(frozen=True)
class Backup:
    """One of the user's."""

    number: int

    def __call__(self, twin: Twin) -> Array:
        assert twin.plant.backups is not None
        action = twin.actions.as_vector(twin.plant.backups[self.number](twin.sim), f"The action of {self}")
        if np.isnan(action).any():
            raise ValueError(f"The action of {self} has a NaN: {action}. It must act at every state.")
        return twin.actions.nearest(action)

    def __str__(self) -> str:
        return f"backups[{self.number}]"


class SettledRegion(NamedTuple):
    """States so calm that, under a tail, no constraint will rise by as much as the room that it has left.

    `rises` has a row for each of the first `MOTION_LEVELS`: a bound on how far each constraint yet rises
    from a state that moves no more. It held in these `rollouts` and `steps`: it is measured, not proved.
    """

    rises: Array
    rollouts: int
    steps: int

    def contains(self, values: Array, motion: float) -> bool:
        if not motion <= MOTION_LEVELS[len(self.rises) - 1]:
            return False
        rise = self.rises[bisect.bisect_left(MOTION_LEVELS, motion)]
        if motion < MOTION_LEVELS[0]:  # so that a state at rest on its limit has settled
            rise = rise * (motion / MOTION_LEVELS[0])
        return max((values + rise).tolist()) <= 0


class Tail(NamedTuple):
    """One that `topples` mostly ends the episode. With no `region`, only an episode's end will do."""

    policy: Policy
    region: SettledRegion | None = None
    topples: bool = False


class MotionMeter:
    """A state's motion is the length of its change over this step or the last, whichever is longer.

    Two steps, because a swing is still for a moment at each end. Each entry is scaled by its weight.
    """

    def __init__(self, weights: Array, first_state: Array) -> None:
        self._weights, self._state, self._last_change = weights, first_state, np.inf

    def after(self, state: Array) -> float:
        step = (state - self._state) * self._weights
        change = float(step.dot(step)) ** 0.5
        motion = max(change, self._last_change)
        self._state, self._last_change = state, change
        return motion
