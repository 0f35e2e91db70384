"""Measuring, once, that the places where plans end do last."""

from __future__ import annotations

import math

import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.safety.certify.scenarios.settling import FIRST_WINDOW
from pcbf_gym.safety.design.discrete.sampling import BUDGET, Sampler

_WINDOWS = (FIRST_WINDOW, 4 * FIRST_WINDOW, 16 * FIRST_WINDOW, 64 * FIRST_WINDOW)
_RUN_ON, _LEAST_RUN = 4, 2_000  # a path that has settled is run on to this many times its steps, or so far
_SHRINK = 0.1  # of an ellipsoid, along a direction in which the policy failed
_PASSES_A_STATE, _MOST_TRIALS = 32, 4_000
# States are tried this far beyond an ellipsoid. If the safe states are convex and end inside it, 2% of the
# trials or more then fail. Many states need a wider shell, since few trials point in any one direction.
_SHELL, _SHELL_BY_ROOT_OF_STATES = 1.5, 0.53
_OPEN_REACH = 3.0  # an ellipsoid starts this many times as wide as the samples, along a state with no bound


def first_window(sampler: Sampler, states: Array, policy: int, most_steps: int) -> int | None:
    """The shortest with which the policy does not mislead, if any."""
    for window in _WINDOWS:
        sampler.rollout.settling.first_window = window
        if not misleads(sampler, states, policy, most_steps + 4 * window, BUDGET / 2):
            return window
    return None


def misleads(sampler: Sampler, states: Array, policy: int, most_steps: int, budget: float) -> bool:
    """Whether a path from one of the states settles, and fails when it is run on."""
    limit = sampler.work + budget
    for state in states:
        if (outcome := sampler.outcome(state, policy, most_steps)).arrives:
            sampler.after(state, policy, max(_RUN_ON * outcome.steps, _LEAST_RUN))
            if sampler.rollout.cost > 0:
                return True
        if sampler.work > limit:
            break
    return False


def find_region(
    sampler: Sampler, policy: int, centre: Array, watched: Mask, safe: Array, most_steps: int
) -> None:
    """Give the policy an ellipsoid to which it returns safely from well outside, if the budget finds one.

    A plan that enters it has arrived, long before its path would settle.
    """
    region = sampler.rollout.regions[policy].reshape(-1, len(centre))
    count, rng, limit = int(watched.sum()), np.random.default_rng(0), sampler.work + 2 * BUDGET
    shell = max(_SHELL, _SHELL_BY_ROOT_OF_STATES * math.sqrt(count))
    axes = np.diag(_widest(sampler, centre, safe)[watched]) * math.sqrt(count) / shell
    region[0], region[1:], passes = centre, 0.0, 0
    for _ in range(_MOST_TRIALS):
        if not passes:
            region[1 : 1 + count, watched] = np.linalg.inv(axes)
        direction = rng.normal(size=count)
        direction /= np.linalg.norm(direction)
        state = centre.copy()
        state[watched] += shell * axes @ direction
        if sampler.outcome(state, policy, most_steps).arrives:
            passes += 1
        else:
            axes, passes = axes - _SHRINK * np.outer(axes @ direction, direction), 0
        if passes == _PASSES_A_STATE * count:
            return
        if sampler.work > limit:
            break
    region[:] = np.nan


def _widest(sampler: Sampler, centre: Array, safe: Array) -> Array:
    scaling = sampler.scaling
    to_bound = np.minimum(
        scaling.bounds.high[: len(centre)] - centre, centre - scaling.bounds.low[: len(centre)]
    )
    sampled = _OPEN_REACH * np.maximum(np.abs(safe - centre).max(axis=0), scaling.state_scale)
    return np.where(to_bound > 0, np.minimum(to_bound, sampled), sampled)
