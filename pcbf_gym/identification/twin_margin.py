"""Measures the margin that a `SimulatedPlant` needs for noise, or for a twin that differs."""

from __future__ import annotations

import contextlib
import itertools
from numbers import Integral
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from tqdm import tqdm

from pcbf_gym.arrays import Array
from pcbf_gym.identification.quiet import without_filter_warnings
from pcbf_gym.learning.calibration import Calibration, confidence_bound
from pcbf_gym.safety import Status
from pcbf_gym.shield import PCBFShield
from pcbf_gym.simulated import SimulatedPlant
from pcbf_gym.simulated.hostile import drive, trials_for

_DEFAULT_STEPS, _LEAST_STEPS, _ROUNDS = 20_000, 100, 5
_FULL_ROUND = 1000  # steps. A shorter round has so few agents that it may pass without pressing on a limit
_SAFETY_FACTOR = 1.5  # on the worst that was seen, since training takes many more steps than this


class Round(NamedTuple):
    """`needs` has a row for each step: the margin that each constraint would have needed there."""

    needs: Array
    violations: int
    safe_steps: int


def with_measured_margin(
    env: gym.Env[Any, Any],
    plant: SimulatedPlant,
    steps: int | None,
    rng: np.random.Generator,
    progress: bool | None,
) -> SimulatedPlant:
    """Hostile rounds behind the shield, each with a margin from those before, until one stays within it."""
    steps = _DEFAULT_STEPS if steps is None else steps
    if not isinstance(steps, Integral) or steps < _LEAST_STEPS:
        raise ValueError(f"steps must be a whole number, at least {_LEAST_STEPS}, not {steps!r}.")
    length = min(max(steps // _ROUNDS, _FULL_ROUND), steps // 2)
    margin, rounds, most_rounds = np.zeros(1), list[Round](), steps // length
    with (
        without_filter_warnings(),
        tqdm(total=steps, unit=" steps", disable=None if progress is None else not progress) as bar,
    ):
        for number in range(most_rounds):
            rounds.append(latest := _round(PCBFShield(env, plant._with_margin(margin)), length, rng))
            bar.update(length)
            beyond = int((latest.needs > margin).any(axis=1).sum())
            if not latest.safe_steps:
                raise ValueError(
                    f"No state was safe with a margin of {np.round(margin, 4).tolist()}, which is what the "
                    "twin's error calls for. Make the twin more like the environment."
                )
            if number and not beyond:
                break
            margin = np.maximum(margin, _SAFETY_FACTOR * latest.needs.max(axis=0))
    unfinished = "The last round went beyond its margin, so the wider one is untested. Give more steps."
    calibration = Calibration(
        method="calibrate",
        steps=length * len(rounds),
        violations=sum(each.violations for each in rounds),
        held_out_steps=length,
        held_out_beyond=beyond,
        confidence_bound=confidence_bound(beyond, length, 1 / (most_rounds - 1)),
        room_lost=tuple(margin.tolist()),
        notes=(unfinished,) * bool(beyond),
    )
    return plant._with_margin(margin, calibration)


def _round(shield: Any, steps: int, rng: np.random.Generator) -> Round:
    needs, violations, safe_steps, was_safe = [], 0, 0, False
    with contextlib.closing(shield.safety):
        for move in itertools.islice(drive(shield, shield.plant, rng, trials_for(steps)), steps):
            is_safe = move.info["shield_status"] == Status.SAFE.value
            was_safe = is_safe or (was_safe and not move.is_first)
            # Errors add up along a plan, which shows in how deep the state gets into the margin.
            depth = (move.values + shield.plant.margin) * was_safe
            needs.append(np.maximum(np.abs(move.values - shield.safety.predicted), depth))
            violations += bool(move.values.max() > 0)
            safe_steps += is_safe
    return Round(np.array(needs), violations, safe_steps)
