"""What a `SimulatedPlant` costs a step, in steps of its twin and in processor time."""

import itertools
import math
import time
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from pcbf_gym.shield import PCBFShield
from pcbf_gym.simulated.hostile import drive, trials_for

_STEPS = 2000


class TwinTiming(NamedTuple):
    """`seconds` are those of the shielded steps, and `bare_seconds` those of the environment within them."""

    build_seconds: float
    steps: int
    corrections: int
    twin_steps: int
    seconds: float
    bare_seconds: float


class _Timed(gym.Wrapper[Any, Any, Any, Any]):
    seconds = 0.0

    def step(self, action: Any) -> Any:
        began = time.process_time()
        outcome = self.env.step(action)
        self.seconds += time.process_time() - began
        return outcome


def time_twin(env_id: str, length: float) -> TwinTiming:
    bare, began = _Timed(gym.make(env_id)), time.process_time()
    shield: Any = PCBFShield(bare)
    build_seconds, steps = time.process_time() - began, math.ceil(_STEPS * length)
    with _Timed(shield) as whole:
        moves = itertools.islice(
            drive(whole, shield.plant, np.random.default_rng(0), trials_for(steps)), steps
        )
        corrections = sum(move.info["shield_intervened"] for move in moves)
    return TwinTiming(
        build_seconds, steps, corrections, shield.safety.twin_steps, whole.seconds, bare.seconds
    )
